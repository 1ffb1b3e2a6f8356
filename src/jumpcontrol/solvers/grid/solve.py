"""`method=grid`: find the domain, refine until the answer stops changing, and say how much error is left."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from jumpcontrol.errors import DivergedError, InputError
from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor
from jumpcontrol.networks.tables import TableCritic
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.grid.domain import Domain
from jumpcontrol.solvers.grid.iteration import GridSolution, value_gap
from jumpcontrol.solvers.grid.scheme.equation import Equation
from jumpcontrol.solvers.grid.settings import GridSettings
from jumpcontrol.solvers.grid.size import FEWEST, FEWEST_STEPS, finest_size, grid_refusal, mark_count
from jumpcontrol.solvers.grid.tabulate import table_actor, table_critic

__all__ = ["GridAnswer", "coarse_answer", "grid_refusal", "solve_on_grid"]

_REFINE = "raise method.max_nodes, or use method=generator"
# For each measure: its limit, what it means, and what to try. All are relative and squared.
_CHECKS = {
    "grid_widening": (
        1e-4,
        "the value still changes by {:.1e} when the grid's domain is widened",
        "it may be infinite, so check that the discount exceeds the reward's growth, or give state_bounds",
    ),
    "grid_refinement": (1e-3, "refining the grid leaves an error of about {:.1e} in the value", _REFINE),
    "grid_action": (1e-2, "refining the grid leaves an error of about {:.1e} in the action", _REFINE),
}
# How much finer each grid is along every axis, by the number of axes that are refined.
_RATIO = (1.0, 2.0, 1.6, 1.4, 1.3)
_PATH_POINTS = 2048
# A switch of the action moves by a cell at each refinement. This share of the points may lie at one.
_AT_SWITCH = 0.05


@dataclass(frozen=True)
class GridAnswer:
    """`critic.self_check` holds the grid's `measures` of its own error, their `limits`, and its `advice`.

    Attributes:
        t, x: `[N,1]` and `[N,d]`, the start states and a sample of those that the policy leads to.
        iterations: of policy improvement, on all grids together.
        history: a row for each refinement.
    """

    actor: Actor
    critic: TableCritic
    t: Tensor
    x: Tensor
    iterations: int
    history: list[dict[str, float]]

    @property
    def advice(self) -> str:
        """Empty if the answer passed the grid's own checks."""
        return self.critic.self_check["advice"]


def solve_on_grid(
    system: System,
    region: Region,
    gamma: float,
    settings: GridSettings | None = None,
    progress: Callable[[str, int, int], object] | None = None,
) -> GridAnswer:
    """The answer in double precision on the CPU. `progress` is called with a stage, its step and its steps."""
    settings, report = settings or GridSettings(), progress or (lambda stage, done, total: None)
    if refusal := grid_refusal(system, settings, gamma):
        raise InputError(refusal)
    with np.errstate(all="ignore"):
        report("finding the domain", 0, 0)
        domain = Domain(_equation(system, region, gamma), settings)
        domain.find(min(settings.tolerance * (1 if len(domain.continuous) < 2 else 100), 1e-5))
        solution, occupancy = domain.solution, domain.solution.occupancy()
        equation, plan, paths = domain.equation, domain.plan(occupancy), solution.sample(occupancy, _PATH_POINTS)
        watched, sizes = np.concatenate([equation.starts, paths]), _sizes(solution, settings)
        iterations, history, ratio = domain.iterations, [], _RATIO[len(solution.mesh.moving)]
        errors = dict.fromkeys(("value", "action"), math.inf if sizes else solution.change**2)
        changes: dict[str, list[float]] = {"value": [], "action": []}
        for level, size in enumerate(sizes):
            report("refining the grid", level, len(sizes))
            coarser, marks = solution, mark_count(equation, len(sizes) - 1 - level)
            solution = GridSolution(equation, domain.mesh(plan, size), marks, coarser)
            solution.polish(
                watched, max(settings.tolerance, min(errors["value"], 1e-3 if level > 1 else 1e-5)) ** 0.5 / 50
            )
            iterations += solution.iterations
            if level:
                for name, change in _changes(coarser, solution, paths).items():
                    changes[name].append(change)
                    errors[name] = _error_left(changes[name], ratio)
                errors["value"] = max(errors["value"], solution.change**2)
            history.append(_row(solution, iterations, errors))
            if errors["value"] <= settings.tolerance and errors["action"] <= 100 * settings.tolerance:
                break
        measures = {"grid_widening": domain.gap, "grid_refinement": errors["value"], "grid_action": errors["action"]}
        return _answer(
            solution, watched, _self_check(measures), iterations, history or [_row(solution, iterations, errors)]
        )


def coarse_answer(system: System, region: Region, gamma: float) -> GridAnswer | None:
    """A quick, unchecked answer to a problem with one or two continuous states; None if there is none."""
    if int((~system.states.integer).sum()) > 2 or grid_refusal(system, gamma=gamma):
        return None
    try:
        with np.errstate(all="ignore"):
            domain = Domain(_equation(system, region, gamma), GridSettings())
            domain.find(math.inf)
            solution, unchecked = domain.solution, {"measures": {}, "limits": {}, "advice": ""}
            return _answer(solution, domain.equation.starts, unchecked, domain.iterations, [])
    except (InputError, DivergedError):
        return None


def _equation(system: System, region: Region, gamma: float) -> Equation:
    return Equation(System(system.problem, torch.float64), region.to("cpu", torch.float64), gamma)


def _sizes(coarse: GridSolution, settings: GridSettings) -> list[float]:
    """Nodes at each integer state, for each refinement. There are at least three, to tell the rate of convergence."""
    mesh, continuous = coarse.mesh, len(coarse.chain.space)
    if not mesh.moving:
        return []
    integers = [size for axis, size in zip(mesh.axes, mesh.shape, strict=True) if axis.kind == "integer"]
    finest, growth = finest_size(coarse.equation, integers, settings), _RATIO[len(mesh.moving)] ** len(mesh.moving)
    fewest = (1.5 * FEWEST[continuous]) ** continuous * FEWEST_STEPS**mesh.timed
    count = max(3, 1 + int(math.log(finest / fewest, growth)))
    return [finest / growth**k for k in reversed(range(count))]


def _changes(coarse: GridSolution, fine: GridSolution, paths: Array) -> dict[str, float]:
    """From one grid to the next, relative and squared."""
    starts, pair = fine.equation.starts, (coarse, fine)
    at_starts, on_paths = ([s.mesh.interpolate(s.value, points) for s in pair] for points in (starts, paths))
    # A few paths reach the grid's edge, where the value is not meant to be right.
    usual = _without_largest(np.abs(on_paths[0] - on_paths[1]), 0.02)
    levels = [s.gain for s in pair]
    value = value_gap(*at_starts, *levels)
    both = (np.concatenate([a, b[usual]]) for a, b in zip(at_starts, on_paths, strict=True))
    going_on = starts[~fine.stops[fine.mesh.nearest(starts)]]
    before, after = (s.mesh.interpolate(s.action, going_on) for s in pair)
    difference = ((after - before) ** 2).sum(1)
    size = (after**2).sum() + 1e-4 * len(after) * (fine.equation.action_scale**2).sum() + 1e-300
    action = difference[_without_largest(difference, _AT_SWITCH)].sum() / size
    return {"value": max(value, value_gap(*both, *levels)), "action": float(action)}


def _without_largest(values: Array, share: float) -> Array:
    return np.argsort(values)[: math.ceil(len(values) * (1 - share))]


def _error_left(changes: list[float], ratio: float) -> float:
    """The sum of the changes still to come, if they keep shrinking as they did, but by an order from 1 to 1½."""
    shrinks = math.sqrt(changes[-2] / (changes[-1] + 1e-300)) if len(changes) > 1 else ratio
    return changes[-1] / (min(max(shrinks, ratio), ratio**1.5) - 1) ** 2


def _row(solution: GridSolution, iterations: int, errors: dict[str, float]) -> dict[str, float]:
    start = solution.mesh.interpolate(solution.value, solution.equation.starts[:1])[0]
    row = {"iteration": iterations, "nodes": solution.mesh.size, "value": solution.gain or float(start)}
    return row | {f"{name}_change": error for name, error in errors.items() if math.isfinite(error)}


def _self_check(measures: dict[str, float]) -> dict[str, Any]:
    failed = [name for name, (limit, _, _) in _CHECKS.items() if not measures[name] <= limit]
    advice = [f"{_CHECKS[name][1].format(measures[name])} (relative, squared): {_CHECKS[name][2]}" for name in failed]
    limits = {name: limit for name, (limit, _, _) in _CHECKS.items()}
    return {"measures": measures, "limits": limits, "advice": advice[0] if advice else ""}


def _answer(
    solution: GridSolution, points: Array, self_check: dict[str, Any], iterations: int, history: list[dict[str, float]]
) -> GridAnswer:
    t, x = map(torch.from_numpy, solution.equation.split(points))
    return GridAnswer(table_actor(solution), table_critic(solution, self_check), t, x, iterations, history)
