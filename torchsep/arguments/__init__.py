"""A caller's arguments, checked and turned into what the algorithm takes."""
