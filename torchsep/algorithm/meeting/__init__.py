"""People who take turns: the guided mixture model, a filter for each turn, and finding the turns."""
