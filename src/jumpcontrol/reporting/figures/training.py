"""Figures of how training went."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from torch import Tensor

from jumpcontrol.reporting.figures.style import COLOURS, label, panels

History = Sequence[Mapping[str, float]]


def learning_figure(history: History, title: str) -> Figure:
    figure, all_axes = panels(1, 2, title)
    _draw_history(all_axes[0], history, "critic_loss", "Critic loss")
    _draw_history(all_axes[1], history, "actor_loss", "Actor loss")
    return figure


def agents_figure(control_errors: Tensor, value_errors: Tensor, history: History, title: str) -> Figure:
    """Each agent's errors, and the critics' loss."""
    figure, all_axes = panels(1, 3, title)
    for axes, errors, heading in (
        (all_axes[0], control_errors, "(a) Relative squared error of the control"),
        (all_axes[1], value_errors, "(b) Relative squared error of the value"),
    ):
        axes.bar(range(1, len(errors) + 1), errors.nan_to_num(np.nan, np.nan).numpy(), color=COLOURS[0])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlim(0.4, len(errors) + 0.6)
        axes.yaxis.set_major_formatter("{x:.2g}")
        label(axes, heading, "agent")
    _draw_history(all_axes[2], history, "critic_loss", "(c) Critic loss")
    return figure


def _draw_history(axes: Axes, history: History, key: str, heading: str) -> None:
    points = np.array([(row["iteration"], row[key]) for row in history if key in row], float).reshape(-1, 2)
    points = points[np.isfinite(points[:, 1])]
    axes.plot(*points.T, color=COLOURS[0], marker="." if len(points) < 20 else "", linewidth=1.4)
    _choose_scale(axes, points[:, 1])
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    label(axes, heading, "iteration")


def _choose_scale(axes: Axes, values: np.ndarray) -> None:
    """Logarithmic if the sizes span a decade; on both sides of zero for a loss that can be negative."""
    sizes = np.abs(values[values != 0])
    if len(sizes) == 0 or sizes.max() < 10 * np.quantile(sizes, 0.1):
        return
    if values.min() >= 0:
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(np.quantile(sizes, 0.1))))
        axes.locator_params(axis="y", numticks=8)
        axes.autoscale_view()
    # Typeset powers of ten take longer than all the rest of the figure.
    axes.yaxis.set_major_formatter("{x:.0e}")
