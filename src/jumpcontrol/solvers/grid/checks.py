"""The grid's estimates of its own error."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from jumpcontrol.networks.base import Actor
from jumpcontrol.solvers.grid.iteration import GridSolution, value_gap

_REFINE = "raise method.max_nodes, or use method=generator"
# For each measure: its limit, and what to say past it. All but the last are relative and squared.
_CHECKS = {
    "grid_widening": (
        1e-4,
        "the value still changes by {:.1e} (relative, squared) when the grid is widened, so it may be infinite: "
        "check that the discount exceeds the reward's growth, or give state_bounds",
    ),
    "grid_refinement": (1e-3, "the grid leaves an error of about {:.1e} (relative, squared) in the value: " + _REFINE),
    "grid_action": (1e-2, "the grid leaves an error of about {:.1e} (relative, squared) in the action: " + _REFINE),
    "grid_policy_kl": (
        1e-2,
        "the grid's table of the policy is at a KL divergence of {:.2g} from the best one: use method=generator",
    ),
}
# A switch of the action moves by a cell at each refinement. This share of the start states may lie at one.
_AT_SWITCH = 0.05
# This share of the paths may come so near the grid's edge that the value is not meant to be right there.
_AT_EDGE = 0.02
# Of two actions, neither is wrong if one loses less than this share of the Hamiltonian's usual terms.
_INDIFFERENT = 1e-4
# Actions of more than this many of their scales all mean the same: as fast as possible.
_UNLIMITED = 1e4
_DIVERGENCE_POINTS = 64


@dataclass
class Refinement:
    """The errors left in the last of a sequence of grids, each finer by `ratio` along every axis.

    Attributes:
        paths: `[P,D]`, points to compare the grids at beside the start states.
        action: the error of all actions; `felt_action` leaves out those that make no difference to the value.
    """

    ratio: float
    paths: Array
    value: float = math.inf
    action: float = math.inf
    felt_action: float = math.inf
    changes: list[tuple[float, float, float]] = field(default_factory=list)

    def add(self, coarse: GridSolution, fine: GridSolution) -> None:
        self.changes.append((self._value_change(coarse, fine), *_action_changes(coarse, fine)))
        value, self.action, self.felt_action = map(self._left, zip(*self.changes, strict=True))
        self.value = max(value, fine.change**2)

    @property
    def excess(self) -> float:
        """The larger error, over its limit."""
        return max(self.value / _CHECKS["grid_refinement"][0], self.felt_action / _CHECKS["grid_action"][0])

    def _value_change(self, coarse: GridSolution, fine: GridSolution) -> float:
        starts = len(fine.equation.starts)
        points = np.concatenate([fine.equation.starts, self.paths])
        before, after = coarse.value_at(points), fine.value_at(points)
        usual = np.append(np.arange(starts), starts + _without_largest(np.abs(after - before)[starts:], _AT_EDGE))
        return max(value_gap(before[some], after[some], coarse.level, fine.level) for some in (slice(starts), usual))

    def _left(self, changes: tuple[float, ...]) -> float:
        """The sum of the changes still to come, if they shrink as the last two did, but by an order from 1 to 1½."""
        shrinks = math.sqrt(changes[-2] / (changes[-1] + 1e-300)) if len(changes) > 1 else self.ratio
        return changes[-1] / (min(max(shrinks, self.ratio), self.ratio**1.5) - 1) ** 2


def table_divergence(solution: GridSolution, actor: Actor) -> float:
    """KL(Gibbs policy ‖ the actor's), on average over nodes near the start states."""
    gibbs, mesh = solution.gibbs, solution.mesh
    assert gibbs is not None
    nodes = solution.nearest_free[mesh.nearest(solution.equation.starts[:_DIVERGENCE_POINTS])]
    t, x, u = (torch.from_numpy(part) for part in (mesh.t[nodes], mesh.x[nodes], gibbs.actions[:, nodes]))
    log_density, chances = actor(t, x, solution.equation.system).log_prob(u)[..., 0].numpy(), gibbs.chances[:, nodes]
    return abs(float(np.mean(gibbs.entropy[nodes] + np.where(chances > 1e-9, chances * log_density, 0).sum(0))))


def self_check(measures: dict[str, float]) -> dict[str, Any]:
    """The measures with their limits, and advice on the first that is past its own. A NaN is past any."""
    limits = {name: _CHECKS[name][0] for name in measures}
    advice = (_CHECKS[name][1].format(value) for name, value in measures.items() if not value <= limits[name])
    return {"measures": measures, "limits": limits, "advice": next(advice, "")}


def _action_changes(coarse: GridSolution, fine: GridSolution) -> tuple[float, float]:
    """Relative and squared, at the start states where the policy goes on: all changes, and those that cost."""
    equation, nodes = fine.equation, fine.mesh.nearest(fine.equation.starts)
    going_on = ~(fine.stops | fine.links.fixed)[nodes]
    if not going_on.any() or not len(equation.neutral):
        return 0.0, 0.0
    points, nodes = equation.starts[going_on], nodes[going_on]
    before, after = (solution.mesh.interpolate(solution.action, points) for solution in (coarse, fine))
    reach = _UNLIMITED * equation.action_scale
    before, after = (action.clip(equation.neutral - reach, equation.neutral + reach) for action in (before, after))
    difference = ((after - before) ** 2).sum(1) / (
        (after**2).sum() + 1e-4 * len(after) * (equation.action_scale**2).sum()
    )
    felt = np.ones(len(nodes), bool)
    if equation.gamma == 0:
        pair = np.stack([fine.action[nodes], fine.action_of(coarse, fine.mesh.points[nodes])])
        own, other = fine.chain.hamiltonian(nodes, pair)
        reward = equation.scalar(equation.system.reward, fine.mesh.t[nodes], fine.mesh.x[nodes], pair[0])
        usual = np.abs(reward) + fine.contrast()[nodes] / equation.region.duration
        felt = ~(np.abs(own - other) < _INDIFFERENT * usual)
    counted = _without_largest(difference, _AT_SWITCH)
    return float(difference[counted].sum()), float((difference * felt)[counted].sum())


def _without_largest(values: Array, share: float) -> Array:
    return np.argsort(values)[: math.ceil(len(values) * (1 - share))]
