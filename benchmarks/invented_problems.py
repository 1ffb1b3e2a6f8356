"""Moved to tests/support/known_problems.py."""

from support.known_problems import CASES, matrices, stated

__all__ = ["CASES", "matrices", "stated"]
