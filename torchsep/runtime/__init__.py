"""Devices and their memory, precision, compiling and limits. Nothing here knows of audio."""
