"""The separation algorithm: `prepare`, `estimate` and `restore`, and their parts.

Within the estimate of clips, every tensor has exactly one leading batch axis.
"""
