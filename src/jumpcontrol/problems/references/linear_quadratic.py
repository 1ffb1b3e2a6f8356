"""References for the linear-quadratic problems, from their Riccati solutions."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jumpcontrol.problems.linear_quadratic import LinearQuadratic, dense
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.lq_time_dependent import ConvergentLQ, TimeDependentLQ
from jumpcontrol.problems.references.policies import Control, Gaussian, OptimalPolicy
from jumpcontrol.problems.references.reference import Reference
from jumpcontrol.problems.references.riccati import (
    Curve,
    Quadratic,
    Schedule,
    solve_backward,
    solve_periodic,
    solve_stationary,
)

# After this many e-foldings a convergent coefficient has reached its limit in double precision.
_SETTLED = 36.0


class _Instant(NamedTuple):
    """V = xᵀHx + 2hᵀx + g and u = gain·x + shift + factor·noise, at one time."""

    H: Tensor
    h: Tensor
    g: float
    gain: Tensor
    shift: Tensor
    factor: Tensor


def linear_quadratic_reference(problem: LQ | TimeDependentLQ | LinearQuadratic, gamma: float) -> Reference | None:
    if isinstance(problem, LinearQuadratic) and not problem.has_riccati_solution:
        return None
    beta, schedule = problem.discount, problem.matrices
    limit = schedule(math.inf if isinstance(problem, ConvergentLQ) else 0.0)
    if isinstance(problem, LinearQuadratic) and problem.horizon is not None:
        final = Quadratic.pure(-dense(problem.terminal))
        curve = solve_backward(lambda t: limit, beta, gamma, problem.horizon, final)
        return None if curve is None else riccati_reference(lambda t: limit, curve, gamma)
    if problem.period is not None:
        curve = solve_periodic(schedule, beta, gamma, problem.period)
        return None if curve is None else riccati_reference(schedule, curve, gamma)
    root = solve_stationary(limit, beta, gamma)
    if root is None:
        return None
    if isinstance(problem, ConvergentLQ):
        curve = solve_backward(schedule, beta, gamma, _SETTLED / problem.decay, root)
        return None if curve is None else riccati_reference(schedule, curve, gamma)
    return riccati_reference(lambda t: limit, lambda t: root, gamma, stationary=True)


def riccati_reference(schedule: Schedule, curve: Curve, gamma: float, stationary: bool = False) -> Reference:
    """The value and policy that belong to a solution `curve` of the Riccati equations."""
    states, actions = schedule(0.0).B.shape

    @lru_cache(maxsize=max(1, 4096 // (states * actions)))
    def at(t: float) -> _Instant:
        c, v = schedule(t), curve(t)
        inverse = np.linalg.inv(c.R)
        gain, shift = inverse @ (c.B.T @ v.H - c.N.T), inverse @ c.B.T @ v.h
        factor = math.sqrt(gamma / 2) * np.linalg.cholesky(inverse)
        H, h, *policy = map(torch.from_numpy, (v.H, v.h, gain, shift, factor))
        return _Instant(H, h, v.g, *policy)

    def by_time(t: Tensor) -> Iterator[tuple[Tensor | slice, _Instant]]:
        times = [0.0] if stationary else t.unique().tolist()
        for time in times:
            yield slice(None) if len(times) == 1 else t[:, 0] == time, at(time)

    def value(t: Tensor, x: Tensor) -> Tensor:
        values = x.new_empty(len(x), 1)
        for rows, now in by_time(t):
            values[rows] = ((x[rows] @ now.H + 2 * now.h) * x[rows]).sum(-1, keepdim=True) + now.g
        return values

    def policy(t: Tensor, x: Tensor) -> OptimalPolicy:
        u, factors = x.new_empty(len(x), actions), []
        for rows, now in by_time(t):
            u[rows] = torch.addmm(now.shift, x[rows], now.gain.T)
            factors.append(now.factor)
        if gamma == 0:
            return Control(u)
        if all(torch.equal(factor, factors[0]) for factor in factors[1:]):
            return Gaussian(u, factors[0])
        return Gaussian(u, torch.stack(factors)[t[:, 0].unique(return_inverse=True)[1]])

    return Reference(value, policy)
