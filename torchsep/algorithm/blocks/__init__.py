"""Long recordings, in overlapping blocks."""
