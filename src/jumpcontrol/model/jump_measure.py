"""Moved to `System`."""

from jumpcontrol.model.system import System

jump_nodes, compensator = System.jump_nodes, System.compensator
