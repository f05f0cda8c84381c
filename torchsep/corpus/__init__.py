"""Dealing, batching, resuming and ranks, for any task that turns a recording into files."""
