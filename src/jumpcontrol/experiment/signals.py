"""Moved."""

from jumpcontrol.solvers.signals import Stopped, handled_by, stop_now

__all__ = ["Stopped", "handled_by", "stop_now"]
