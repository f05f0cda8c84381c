"""Separate clips and streams. Within the estimate, every tensor has one leading batch axis."""
