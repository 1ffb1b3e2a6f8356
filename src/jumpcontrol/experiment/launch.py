"""Moved."""

from jumpcontrol.experiment.commands.launchers import launch

__all__ = ["launch"]
