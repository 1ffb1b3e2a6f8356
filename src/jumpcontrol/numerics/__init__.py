"""Paths, the generator and the scales of a problem."""
