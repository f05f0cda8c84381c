"""The command line: a file for each command. `--help` imports no torch."""
