"""Renamed to `declaration.Declaration`."""

from jumpcontrol.solution.declaration import Declaration

Outline = Declaration
