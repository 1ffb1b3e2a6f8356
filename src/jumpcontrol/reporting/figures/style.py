"""The look that all figures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

# Told apart with any colour vision.
COLOURS = ("#3C9BD9", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#6B5B95")
# How many coordinates a figure shows.
SHOWN = 3
REFERENCE: dict[str, Any] = {"color": "#222222", "linestyle": (0, (4, 3)), "linewidth": 1.0, "zorder": 3}
STOPPING: dict[str, Any] = {"color": "#555555", "alpha": 0.18, "linewidth": 0}
# A curve that varies by less than this share of its size is drawn as flat, not magnified.
_LEAST_SPAN = 0.1
# In inches. Fixed margins draw twice as fast as a layout engine, and ticks switch to powers of ten to fit in them.
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _ABOVE, _BELOW, _TITLE, _LEGEND = 3.3, 2.2, 0.8, 0.2, 0.45, 0.55, 0.3, 0.3


def panels(rows: int, columns: int, title: str, colour_bar: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. Titles and labels are literal text, whatever characters they hold."""
    right, top = _RIGHT + 0.7 * colour_bar, _ABOVE + _TITLE * bool(title)
    wide = _WIDTH if columns > 1 else 1.4 * _WIDTH
    width = columns * (_LEFT + wide) + right
    height = rows * (_ABOVE + _HEIGHT + _BELOW) + top - _ABOVE + _LEGEND
    figure = Figure(figsize=(width, height), dpi=120)
    if title:
        figure.suptitle(title, y=1 - 0.1 / height, parse_math=False, usetex=False, fontsize=12)
    layout = {
        "left": _LEFT / width,
        "right": 1 - right / width,
        "bottom": (_BELOW + _LEGEND) / height,
        "top": 1 - top / height,
        "wspace": _LEFT / wide,
        "hspace": (_ABOVE + _BELOW) / _HEIGHT,
    }
    all_axes = list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=layout).flat)
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e6e6", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=9)
        axes.locator_params(nbins=5)
        axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    return figure, all_axes


def label(axes: Axes, title: str, x: str, y: str = "") -> None:
    # With their places given, matplotlib need not measure every tick to find them.
    axes.set_title(title, y=1.07, fontsize=10.5, loc="left", parse_math=False)
    axes.set_xlabel(x, fontsize=9.5, parse_math=False)
    axes.set_ylabel(y, fontsize=9.5, parse_math=False)
    axes.xaxis.set_label_coords(0.5, -0.14)
    axes.yaxis.set_label_coords(-0.55 * axes.figure.dpi / axes.bbox.width, 0.5)


def draw_curves(
    axes: Axes,
    x: Tensor,
    learned: Tensor,
    exact: Tensor | None,
    names: Sequence[str] = (),
    least: float = 0.0,
    **style: Any,
) -> None:
    """The columns of `learned [K,c]` in colour, and of `exact` dashed over them. Several get a legend of `names`.

    The axis spans at least `least`, so that rounding around 0 is not magnified.
    """
    lines, style = [], dict[str, Any](linewidth=2.0) | style
    for column, colour in zip(range(learned.shape[1]), COLOURS, strict=False):
        lines += axes.plot(x, learned[:, column], color=colour, **style)
        if exact is not None:
            axes.plot(x, exact[:, column], **REFERENCE)
    low, high = axes.get_ylim()
    lacking = max(_LEAST_SPAN * max(abs(low), abs(high)), least) - (high - low)
    if lacking > 0:
        axes.set_ylim(low - lacking / 2, high + lacking / 2)
    if len(lines) > 1 and names:
        key = axes.legend(lines, names[: len(lines)], fontsize=8, framealpha=0.8, edgecolor="none", handlelength=1.2)
        for text in key.get_texts():
            text.set_parse_math(False)


def legend(figure: Figure, has_reference: bool, *others: Any) -> None:
    """What the panels have in common, under them all."""
    computed = Line2D([], [], color=COLOURS[0], linewidth=2, label="computed")
    handles = [computed, Line2D([], [], label="reference", **REFERENCE), *others] if has_reference else list(others)
    if handles:
        figure.legend(handles=handles, loc="lower center", ncols=len(handles), frameon=False, fontsize=9)
