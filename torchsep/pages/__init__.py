"""HTML: the reports, and the players of a notebook."""
