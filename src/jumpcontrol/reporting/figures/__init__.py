"""Figures. They are plain `Figure` objects: no pyplot state and no window."""

from jumpcontrol.reporting.figures.policy import policy_figure
from jumpcontrol.reporting.figures.run import run_figures

__all__ = ["policy_figure", "run_figures"]
