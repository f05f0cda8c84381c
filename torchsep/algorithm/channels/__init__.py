"""Examine, repair, select, level and dereverberate channels."""
