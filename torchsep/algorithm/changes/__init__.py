"""Rigs that change part of the way through a recording: outages, gain steps and dropped samples."""
