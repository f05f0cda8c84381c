"""What loops over the three steps: a batch of clips, a stream, and a meeting."""
