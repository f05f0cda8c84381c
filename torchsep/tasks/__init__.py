"""The work of each command, from files to files. Those over a corpus are the runner's tasks."""
