"""The grid's answer as the reference of any problem that is small enough."""

import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.system import System
from jumpcontrol.networks.answer import Answer
from jumpcontrol.numerics.scales import find_region
from jumpcontrol.problems.references.policies import Gibbs
from jumpcontrol.problems.references.reference import Reference
from jumpcontrol.solvers.grid.settings import GridSettings
from jumpcontrol.solvers.grid.solve import solve_on_grid

# A reference has to be better than what it measures (relative, squared).
_TOLERANCE = 1e-9


def grid_reference(problem: Problem, gamma: float) -> Reference:
    """Raises `InputError` if the problem is too large, or if the answer fails the grid's own checks."""
    system = System(problem, torch.float64)
    found = solve_on_grid(system, find_region(system, gamma), gamma, GridSettings(tolerance=_TOLERANCE))
    if found.advice:
        raise InputError(f"the grid's answer is too rough to be a reference: {found.advice}")
    answer = Answer(system, found.actor, found.critic)
    low, high = system.actions.low, system.actions.high
    if gamma == 0 or system.actions.choices is not None or len(low) != 1 or (high - low).isinf():
        return Reference(answer.value, answer.policy)

    def policy(t: Tensor, x: Tensor) -> Gibbs:
        """A bounded scalar action has its density drawn, and its divergence integrated, on nodes of its own."""
        law = answer.policy(t, x)
        return Gibbs(lambda u: law.log_prob(u[..., None])[..., 0], low.expand(len(x)), high.expand(len(x)))

    return Reference(answer.value, policy)
