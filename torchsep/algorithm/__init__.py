"""The separation algorithm: the start, the sources of bases, and the one outer loop.

Every tensor here has exactly one leading batch axis.
"""
