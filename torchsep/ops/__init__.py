"""Stateless tensor functions on real planes, with the small axes first and (freq, frame) last."""
