"""The policy and the value as functions of the state. No reference is needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from jumpcontrol.model.randomness import normal, stream
from jumpcontrol.model.states import StateSpace
from jumpcontrol.model.system import System
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.sampled_paths import sample_paths
from jumpcontrol.problems.references.reference import Reference
from jumpcontrol.reporting.comparison import Candidate, in_double_precision
from jumpcontrol.reporting.figures.style import COLOURS, SHOWN, STOPPING, draw_curves, label, legend, panels

_POINTS = 121
_MAP_POINTS = 61
_DRAWS = 64
_STEPS = 32


def regime_of(states: StateSpace) -> tuple[int, list[int]] | None:
    """The first integer coordinate with few enough values for a line each, and those, if there is another to vary."""
    for i in states.integers if len(states.low) > 1 else ():
        if states.high[i] - states.low[i] < len(COLOURS):
            return i, list(range(int(states.low[i]), int(states.high[i]) + 1))
    return None


@torch.no_grad()
def policy_figure(
    system: System,
    actor: Actor,
    critic: Critic,
    region: Region,
    t: float = 0.0,
    reference: Reference | None = None,
    title: str = "",
) -> Figure:
    """Control and value along the first state coordinates, the others held at the region's centre.

    Regimes are lines, and where it is best to stop is shaded. Two states, or one and a horizon, also get maps. A
    stochastic policy is drawn as its mean and its central 80%. In a game, agent 1 is drawn.
    """
    system, actor, critic = in_double_precision(system, actor, critic)
    exact = None if reference is None else Candidate.of_reference(system, reference)
    return _Sections(system, Answer(system, actor, critic), exact, region.to("cpu", torch.float64), t).figure(title)


@dataclass
class _Sections:
    system: System
    answer: Answer
    exact: Candidate | None
    region: Region
    t: float

    def __post_init__(self) -> None:
        system = self.system
        self.learned, self.regime = Candidate.of_answer(system, self.answer), regime_of(system.states)
        self.varied = [i for i in range(system.state_dim) if self.regime is None or i != self.regime[0]]
        self.has_map = len(self.varied) + (system.horizon is not None and len(self.varied) == 1) == 2
        # A panel holds several actions unless its colours are taken by regimes, or it has a map beside it.
        actions = list(range(min(system.action_dim, SHOWN)))
        apart = self.regime is not None or self.has_map
        self.rows = [*([[i] for i in actions] if apart else [actions] if actions else []), None]
        start = system.initial_state[None]
        self.stochastic = bool(actions) and not self.answer.policy(start[:, :1] * 0, start).deterministic
        self.shaded = False

    def figure(self, title: str) -> Figure:
        varied, rows = self.varied[:SHOWN], len(self.rows)
        columns = len(varied) + self.has_map
        figure, all_axes = panels(*((rows, columns) if columns > 1 else (1, rows)), title, colour_bar=self.has_map)
        for column, i in enumerate(varied):
            self._section(all_axes[column::columns], i)
        if self.has_map:
            self._maps(all_axes[columns - 1 :: columns])
        bands = [Patch(color=COLOURS[0], alpha=0.15, label="80% of the draws")] if self.stochastic else []
        legend(figure, self.exact is not None, *bands, *[Patch(label="stop", **STOPPING)] * self.shaded)
        return figure

    def _section(self, all_axes: list[Axes], i: int) -> None:
        """Every tensor is `[L,K,·]`, for L regimes and K points."""
        states, along = self.system.states, self._range(i, _POINTS, self._shown)
        x = self.region.centre.repeat(1 if self.regime is None else len(self.regime[1]), len(along), 1)
        x[..., i], names = along, []
        if self.regime is not None:
            x[..., self.regime[0]] = x.new_tensor(self.regime[1])[:, None]
            names = [f"{states.names[self.regime[0]]} = {level}" for level in self.regime[1]]
        t = torch.full_like(x[..., :1], self.t)
        action, value, stops = self._evaluate(self.learned, t, x)
        exact = None if self.exact is None else self._evaluate(self.exact, t, x)
        band = self._central_range(t, x).masked_fill(action.isnan(), torch.nan) if self.stochastic else None
        style = {"marker": "o", "markersize": 3.5, "linewidth": 1.0} if i in states.integers else {}
        for axes, row in zip(all_axes, self.rows, strict=True):

            def curves(values: Tensor, row: list[int] | None = row) -> Tensor:
                return values[..., row or [0]].transpose(0, 1).flatten(1)

            if band is not None and row is not None:
                for low, high, colour in zip(curves(band[0]).T, curves(band[1]).T, COLOURS, strict=False):
                    axes.fill_between(along.numpy(), low.numpy(), high.numpy(), color=colour, alpha=0.15, linewidth=0)
            known = None if exact is None else curves(exact[row is None])
            labels = names or [self.system.actions.names[j] for j in row or []]
            least = 1e-4 * float(self.region.action_scale[row].min()) if row else 0.0
            draw_curves(axes, along, curves(action if row else value), known, labels, least, **style)
            for line, colour in zip(stops, COLOURS if names else [STOPPING["color"]], strict=False):
                if bool(line.any()):
                    shade: dict[str, Any] = STOPPING | {"color": colour, "transform": axes.get_xaxis_transform()}
                    axes.fill_between(along.numpy(), 0, 1, where=line.tolist(), **shade)
            if i in states.integers:
                axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            label(axes, self._heading(row) + self._when, states.names[i])

    def _maps(self, all_axes: list[Axes]) -> None:
        """Over the two states, or over time and the one state, in the initial regime."""
        names, last = self.system.states.names, self.varied[-1]
        up = self._range(last, _MAP_POINTS, self._shown if len(self.varied) == 2 else self._visited)
        if len(self.varied) == 2:
            across, name, detail = (
                self._range(self.varied[0], _MAP_POINTS, self._shown),
                names[self.varied[0]],
                self._when,
            )
        else:
            across, name, detail = torch.linspace(0, self.system.horizon or 0, _MAP_POINTS + 1)[:-1].to(up), "time", ""
        x = self.region.centre.repeat(len(up), len(across), 1)
        t = torch.full_like(x[..., :1], self.t)
        x[..., last] = up[:, None]
        (x[..., self.varied[0]] if len(self.varied) == 2 else t[..., 0]).copy_(across)
        if self.regime is not None:
            detail += f", {names[self.regime[0]]} = {self.region.centre[self.regime[0]]:g}"
        action, value, stops = self._evaluate(self.learned, t, x)
        for axes, row in zip(all_axes, self.rows, strict=True):
            values = action[..., row[0]] if row else value[..., 0]
            axes.grid(False)
            mesh = axes.pcolormesh(
                across.numpy(), up.numpy(), values.numpy(), cmap="viridis", shading="nearest", rasterized=True
            )
            bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), ticks=MaxNLocator(5))
            bar.ax.tick_params(labelsize=9)
            if bool(stops.any()):
                axes.contourf(
                    across.numpy(), up.numpy(), stops.double().numpy(), [0.5, 1.5], colors="#d0d0d0", alpha=0.75
                )
                axes.contour(
                    across.numpy(), up.numpy(), stops.double().numpy(), [0.5], colors="#222222", linewidths=1.0
                )
            label(axes, self._heading(row) + detail, name, names[last])

    def _evaluate(self, candidate: Candidate, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The action, the value and whether to stop. Outside the domain they are NaN, as an action is at a stop."""
        shape, t, x = x.shape[:2], t.flatten(0, 1), x.flatten(0, 1)
        outside = self.system.states.outside(x)[:, None]
        x = torch.where(outside, self.region.centre, x)
        stops = torch.zeros_like(outside) if candidate.stops is None else candidate.stops(t, x)[:, None] & ~outside
        self.shaded |= candidate is self.learned and bool(stops.any())
        action = candidate.action(t, x).masked_fill(outside | stops, torch.nan)
        value = candidate.value(t, x).masked_fill(outside, torch.nan)
        return action.unflatten(0, shape), value.unflatten(0, shape), stops.reshape(shape)

    def _central_range(self, t: Tensor, x: Tensor) -> Tensor:
        """The 10% and 90% quantiles of the actions, `[2,L,K,n·m]`."""
        shape, t, x = x.shape[:2], t.flatten(0, 1), x.flatten(0, 1)
        # Each coordinate gets the same even quantiles of noise, in an order of its own.
        order = normal((_DRAWS, 1, len(self.system.actions.low)), stream(0, "figure"), x).argsort(0)
        noise, policy = torch.special.ndtri((order + 0.5) / _DRAWS).to(x), self.answer.policy(t, x)
        draws = torch.cat([policy.act(part.expand(-1, len(x), -1)) for part in noise.split(16)]).sort(0).values
        ends = (torch.lerp(draws[int(k)], draws[int(k) + 1], k % 1) for k in (0.1 * _DRAWS - 0.5, 0.9 * _DRAWS - 0.5))
        return torch.stack([self.system.admissible(t, x, end) for end in ends]).unflatten(1, shape)

    def _range(self, i: int, count: int, sample: Tensor) -> Tensor:
        """Where nearly all of the sample lies, out to any face nearby that paths reach."""
        states = self.system.states
        left, right = (
            sample[:, i]
            .nan_to_num(torch.nan, torch.nan, torch.nan)
            .nanquantile(sample.new_tensor([0.005, 0.995]))
            .tolist()
        )
        low, high, near = float(states.low[i]), float(states.high[i]), (right - left) / 3
        lower, upper = (bool(face[i]) for face in states.faces(None))
        left = low if states.wrapped[i] or (not lower and left - low < near) else left
        right = high if states.wrapped[i] or (not upper and high - right < near) else right
        if states.has_inside:
            left, right = max(left - near / 3, low), min(right + near / 3, high)
        points = torch.linspace(left, right, count, dtype=torch.float64)
        return points.round().unique() if i in states.integers else points

    @property
    def _shown(self) -> Tensor:
        """Where paths go later says nothing of the present, if time matters."""
        return self._starts if self.region.time_span > 0 else self._visited

    @cached_property
    def _visited(self) -> Tensor:
        """The starts, and where the policy takes some of them, by the horizon or within a few time scales."""
        system, region = self.system, self.region
        grid = 0.0, system.horizon or min(region.duration, 5 * region.time_scale), _STEPS
        paths = sample_paths(system, self.learned.behaviour, self._starts[:100], *grid, 0, range(0, _STEPS + 1, 4))
        return torch.cat([self._starts, paths.states[paths.alive]])

    def _heading(self, row: list[int] | None) -> str:
        system, name = self.system, "Value" if row is None else "Mean control" if self.stochastic else "Control"
        if system.agents > 1:
            return f"{name} of agent 1"
        if row is None:
            return "Relative value" if system.criterion.average else name
        own = system.actions.names[row[0]]
        return name if len(row) > 1 or own == "action" else f"{name}: {own}"

    @property
    def _when(self) -> str:
        return f" at t = {self.t:g}" if self.region.time_span > 0 else ""

    @cached_property
    def _starts(self) -> Tensor:
        return self.region.sample(1000, stream(0, "figure"))
