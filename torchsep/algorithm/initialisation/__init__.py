"""Initialisation, the first estimate of the sources: how many, where, and in which points."""
