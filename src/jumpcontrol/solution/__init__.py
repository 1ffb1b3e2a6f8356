"""The trained result: evaluate it, save it, load it, export it."""

from jumpcontrol.solution.coverage import ExtrapolationWarning
from jumpcontrol.solution.loading import load
from jumpcontrol.solution.solution import Solution

__all__ = ["ExtrapolationWarning", "Solution", "load"]
