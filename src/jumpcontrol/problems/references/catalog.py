"""Which reference belongs to which problem."""

from jumpcontrol.errors import InputError
from jumpcontrol.model.problem import Problem
from jumpcontrol.problems.catalog import BUILT_IN, describe
from jumpcontrol.problems.game import PortfolioGame
from jumpcontrol.problems.linear_quadratic import LinearQuadratic
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.lq_time_dependent import TimeDependentLQ
from jumpcontrol.problems.merton import Merton
from jumpcontrol.problems.references.grid import grid_reference
from jumpcontrol.problems.references.linear_quadratic import linear_quadratic_reference
from jumpcontrol.problems.references.merton import gibbs_reference, has_gibbs_policy, merton_reference
from jumpcontrol.problems.references.merton_pinn import PinnSettings, solve_with_pinn
from jumpcontrol.problems.references.nash import nash_reference
from jumpcontrol.problems.references.reference import Reference


def reference_for(problem: Problem, gamma: float, solver: str = "default") -> Reference | None:
    """The solution of an unchanged built-in problem, or None if none is known or the value is not finite.

    `solver="grid"` solves any small problem on a grid instead. `solver="pinn"` takes the paper's network in place
    of the grid for Merton's problem with entropy.
    """
    if solver not in ("default", "grid", "pinn"):
        raise InputError(f"the reference solver must be default, grid or pinn, got {solver!r}")
    if solver == "grid":
        return grid_reference(problem, gamma)
    description = describe(problem)
    if description is None:
        return None
    # A fresh copy is in double precision on the CPU, wherever the caller's has been moved.
    name, arguments = description
    problem = BUILT_IN[name](**arguments)
    if isinstance(problem, LQ | TimeDependentLQ | LinearQuadratic):
        return linear_quadratic_reference(problem, gamma)
    if isinstance(problem, PortfolioGame):
        return nash_reference(problem) if gamma == 0 else None
    assert isinstance(problem, Merton)
    if gamma == 0:
        return merton_reference(problem)
    if not has_gibbs_policy(problem):
        return None
    if solver == "pinn":
        return gibbs_reference(problem, gamma, solve_with_pinn(problem, gamma, PinnSettings()))
    return grid_reference(problem, gamma)
