"""`method=grid`: find the domain, refine until the answer stops changing, and say how much error is left."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from jumpcontrol.errors import DivergedError, InputError
from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor
from jumpcontrol.networks.tables import TableCritic
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.grid.checks import Refinement, self_check, table_divergence
from jumpcontrol.solvers.grid.domain import Domain
from jumpcontrol.solvers.grid.iteration import GridSolution, value_gap
from jumpcontrol.solvers.grid.scheme.equation import Equation
from jumpcontrol.solvers.grid.scheme.mesh import Mesh
from jumpcontrol.solvers.grid.settings import GridSettings
from jumpcontrol.solvers.grid.size import FEWEST, FEWEST_STEPS, finest_size, grid_refusal, mark_count, size_refusal
from jumpcontrol.solvers.grid.tabulate import table_actor, table_critic

# How much finer each grid is along every axis, by the number of axes that are refined.
_RATIO = (1.0, 2.0, 1.6, 1.4, 1.3)
# A finer grid whose value falls by more than this (relative, squared) has lost its way to some reward.
_RELAPSE = 1e-2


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
        solution, plan, sizes = domain.solution, domain.plan(), _sizes(domain.solution, settings)
        errors = Refinement(_RATIO[len(solution.mesh.moving)], plan.paths)
        watched, iterations, history = np.concatenate([domain.equation.starts, plan.paths]), domain.iterations, []
        if not sizes:
            errors.value, errors.action, errors.felt_action = solution.change**2, 0.0, 0.0
            history.append(_row(solution, iterations, errors))
        spare = [size * sizes[-1] / sizes[-2] for size in sizes[-1:] if settings.max_nodes is None]
        for level, size in enumerate(sizes + spare):
            mesh = domain.mesh(plan, size)
            # One grid past the usual size is worth its time if it may decide the verdict.
            if level == len(sizes) and (not 1 < errors.excess < 10 or size_refusal(mesh.shape, mesh.timed, settings)):
                break
            report("refining the grid", level, max(len(sizes), level + 1))
            # Iterating far below the error of the grid itself is wasted.
            precision = max(settings.tolerance, min(errors.value, 1e-3 if level > 1 else 1e-5)) ** 0.5 / 50
            marks = mark_count(domain.equation, len(sizes) - 1 - level)
            coarser, solution = solution, _refined(solution, mesh, marks, watched, precision)
            iterations += solution.iterations
            if level:
                errors.add(coarser, solution)
            history.append(_row(solution, iterations, errors))
            if errors.value <= settings.tolerance and errors.action <= 100 * settings.tolerance:
                break
        actor = table_actor(solution)
        measures = {"grid_widening": domain.gap, "grid_refinement": errors.value, "grid_action": errors.felt_action}
        if solution.gibbs is not None:
            measures["grid_policy_kl"] = table_divergence(solution, actor)
        t, x = map(torch.from_numpy, domain.equation.split(watched))
        return GridAnswer(actor, table_critic(solution, self_check(measures)), t, x, iterations, history)


def coarse_answer(system: System, region: Region, gamma: float) -> GridAnswer | None:
    """A quick, unchecked answer to a problem with one or two continuous states; None if there is none."""
    if int((~system.states.integer).sum()) > 2 or grid_refusal(system, gamma=gamma):
        return None
    try:
        with np.errstate(all="ignore"):
            domain = Domain(_equation(system, region, gamma), GridSettings())
            domain.find(math.inf)
            t, x = map(torch.from_numpy, domain.equation.split(domain.equation.starts))
            actor, critic = table_actor(domain.solution), table_critic(domain.solution, self_check({}))
            return GridAnswer(actor, critic, t, x, domain.iterations, [])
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


def _refined(coarser: GridSolution, mesh: Mesh, marks: int, watched: Array, precision: float) -> GridSolution:
    # The factors of one grid take as much memory as all the rest.
    coarser.evaluation = None
    solution = GridSolution(coarser.equation, mesh, marks, coarser)
    solution.polish(watched, precision)
    if not _has_relapsed(coarser, solution):
        return solution
    # The monotone scheme cannot lose its way. If the correction spoils its answer again, that answer stands.
    settled, monotone = solution.settle(precision), copy.copy(solution)
    solution.polish(watched, precision)
    if _has_relapsed(monotone, solution):
        settled = solution.settle(precision)
    solution.change = solution.change if settled else math.inf
    return solution


def _has_relapsed(earlier: GridSolution, later: GridSolution) -> bool:
    before, after = earlier.value_at(later.equation.starts), later.value_at(later.equation.starts)
    fell = later.level < earlier.level if later.level else after.mean() < before.mean()
    return fell and value_gap(after, before, later.level, earlier.level) > _RELAPSE


def _row(solution: GridSolution, iterations: int, errors: Refinement) -> dict[str, float]:
    value = solution.gain or float(solution.value_at(solution.equation.starts[:1])[0])
    changes = {"value_change": errors.value, "action_change": errors.action}
    row = {"iteration": iterations, "nodes": solution.mesh.size, "value": value} | changes
    return {name: number for name, number in row.items() if math.isfinite(number)}
