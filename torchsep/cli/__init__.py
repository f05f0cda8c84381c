"""The command line: the arguments in `parser`, and a file for each command with its task."""
