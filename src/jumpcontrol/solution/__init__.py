"""The trained result: evaluate it, save it, load it, export it."""

from jumpcontrol.solution.coverage import ExtrapolationWarning
from jumpcontrol.solution.solution import Solution, load

__all__ = ["ExtrapolationWarning", "Solution", "load"]
