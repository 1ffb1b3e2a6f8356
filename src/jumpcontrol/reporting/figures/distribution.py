"""The long-run distribution of the state under the policy, where it has one."""

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from jumpcontrol.model.randomness import stream
from jumpcontrol.model.system import System
from jumpcontrol.numerics.paths import Behaviour, Position, walk
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.speeds import AdaptiveStep
from jumpcontrol.reporting.figures.policy import regime_of
from jumpcontrol.reporting.figures.style import COLOURS, SHOWN, label, panels

_PATHS = 512
# Paths are recorded, and their common step is chosen anew, after this many steps.
_STRIDE = 8
# Each window holds as many records as all before it. The last must look like the one before.
_WINDOWS = (6, 6, 12, 24, 48, 96)
# The Kolmogorov distance that counts as alike. A Brownian motion, which never settles, stays at 0.08.
_SETTLED = 0.04
_BINS = 40


@torch.no_grad()
def long_run_sample(system: System, behaviour: Behaviour, region: Region, seed: int) -> Tensor | None:
    """`[N,d]`, or None if paths end, come to rest at one point, or do not settle within a thousand steps or so."""
    if system.states.can_exit or system.criterion.stopping or region.time_span > 0:
        return None
    generator = stream(seed, "distribution")
    rule = AdaptiveStep(system, region, behaviour, generator, size=0.2, fewest=1.0)
    position, earlier = Position.at(0.0, region.sample(_PATHS, generator)), None
    # Without a keyword that holds the state in, it often has no such law, and the search is cut short.
    for count in _WINDOWS if system.extensions else _WINDOWS[:-2]:
        records = []
        for _ in range(count):
            dt = float(rule(position.t, position.x).median())
            *_, (_, position) = walk(system, behaviour, position, _STRIDE, dt, generator)
            records.append(position.x)
        sample = torch.cat(records)
        if not bool(sample.isfinite().all()) or bool((sample.std(0) < 1e-2 * region.spread).all()):
            return None
        if earlier is not None and _distance(earlier, sample) < _SETTLED:
            return sample
        earlier = sample
    return None


def _distance(first: Tensor, second: Tensor) -> float:
    """The largest Kolmogorov distance between the marginals of two samples."""
    first, second = (sample.T.contiguous().sort(1).values for sample in (first, second))
    below = [torch.searchsorted(sample, second, right=True) / sample.shape[1] for sample in (first, second)]
    return float((below[0] - below[1]).abs().max())


def distribution_figure(system: System, sample: Tensor, title: str) -> Figure:
    """Histograms of the first coordinates. Those of regimes add up to the whole."""
    states, regime = system.states, regime_of(system.states)
    varied = [i for i in range(system.state_dim) if regime is None or i != regime[0]][:SHOWN]
    figure, all_axes = panels(1, len(varied), title)
    groups = {"": sample}
    if regime is not None:
        groups = {f"{states.names[regime[0]]} = {k}": sample[sample[:, regime[0]] == k] for k in regime[1]}
    for axes, i in zip(all_axes, varied, strict=True):
        left, right = sample[:, i].quantile(sample.new_tensor([0.002, 0.998])).tolist()
        if i in states.integers:
            edges = torch.arange(left // 1 - 0.5, right + 1.5, max(1, (right - left) // (2 * _BINS))).to(sample)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        else:
            edges = torch.linspace(left, max(right, left + 1e-6 * max(abs(left), 1)), _BINS + 1).to(sample)
            edges[0] = left
        for (name, group), colour in zip(groups.items(), COLOURS, strict=False):
            density = torch.histogram(group[:, i].contiguous(), edges).hist / (len(sample) * edges.diff())
            axes.stairs(density.numpy(), edges.numpy(), color=colour, alpha=0.2, fill=True)
            axes.stairs(density.numpy(), edges.numpy(), color=colour, linewidth=1.6, label=name)
        if regime is not None:
            for text in axes.legend(fontsize=8, frameon=False).get_texts():
                text.set_parse_math(False)
        label(axes, "Long-run distribution", states.names[i], "probability" if i in states.integers else "density")
    return figure
