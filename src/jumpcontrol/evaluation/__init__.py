"""Judging and showing a trained policy."""
