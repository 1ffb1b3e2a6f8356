"""The look that all figures share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

# Told apart with any colour vision. Their number is also how many coordinates a panel shows.
COLOURS = ("#3C9BD9", "#E69F00", "#009E73")
REFERENCE: dict[str, Any] = {"color": "#222222", "linestyle": (0, (4, 3)), "linewidth": 1.0, "zorder": 3}
# A curve that varies by less than this share of its size is drawn as flat, not magnified.
_LEAST_SPAN = 0.1


def panels(rows: int, columns: int, title: str) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. The title is literal text, whatever characters it holds."""
    figure = Figure(figsize=(max(4.0 * columns, 5.5), 2.9 * rows + 0.6), dpi=120, layout="constrained")
    if title:
        figure.suptitle(title, parse_math=False, usetex=False, fontsize=12)
    for axes in figure.subplots(rows, columns, squeeze=False).flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e6e6", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=9)
        axes.locator_params(nbins=6)
    return figure, figure.axes


def label(axes: Axes, title: str, x: str) -> None:
    axes.set_title(title, loc="left", fontsize=10.5)
    axes.set_xlabel(x, fontsize=9.5)


def draw_curves(axes: Axes, x: Tensor, learned: Tensor, exact: Tensor | None) -> None:
    """The first columns of `learned [K,c]` in colour, and of `exact` dashed over them."""
    for column, colour in zip(range(learned.shape[1]), COLOURS, strict=False):
        axes.plot(x, learned[:, column], color=colour, linewidth=2.0)
        if exact is not None:
            axes.plot(x, exact[:, column], **REFERENCE)
    low, high = axes.get_ylim()
    lacking = _LEAST_SPAN * max(abs(low), abs(high)) - (high - low)
    if lacking > 0:
        axes.set_ylim(low - lacking / 2, high + lacking / 2)


def legend(figure: Figure, curves: int, has_reference: bool, *others: Any) -> None:
    """One legend under all panels."""
    names = ["learned"] if curves == 1 else [f"learned, coordinate {i + 1}" for i in range(curves)]
    handles = [Line2D([], [], color=c, linewidth=2, label=n) for c, n in zip(COLOURS, names, strict=False)]
    handles += [Line2D([], [], label="reference", **REFERENCE)] if has_reference else []
    handles += others
    columns = min(len(handles), int(figure.get_figwidth() / 1.8))
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
