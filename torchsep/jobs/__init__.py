"""Dealing, resuming and ranks, for any task that turns recordings into files."""
