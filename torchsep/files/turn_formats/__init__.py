"""A parser for each format of turns. Each takes a file's text, and yields entries."""
