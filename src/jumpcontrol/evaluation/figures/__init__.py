"""Figures. They are plain `Figure` objects: no pyplot state and no window."""

from jumpcontrol.evaluation.figures.policy import policy_figure
from jumpcontrol.evaluation.figures.run import run_figures

__all__ = ["policy_figure", "run_figures"]
