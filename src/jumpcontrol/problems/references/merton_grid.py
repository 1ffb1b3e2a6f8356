"""The entropy-regularised Merton equation βV = xᵖ/p + γ log ∫ exp(𝓛ᵘV / γ) du, solved on a grid.

V = (γ + xᵖ)·W(log x), where W is a cubic spline that levels off at both ends: V tends to a constant where
entropy dominates, and to a multiple of xᵖ where utility does. Policy iteration makes each step linear.
"""

import math

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from jumpcontrol.problems.merton import Merton
from jumpcontrol.problems.references.merton import ValueCurve, gibbs_policy, log_wealth_motion

_POINTS = 361
# The grid spans xᵖ/γ from e^(−_REACH) to e^(_REACH).
_REACH = 18.0
_MOST_STEPS = 50


def solve_on_grid(market: Merton, gamma: float) -> ValueCurve | None:
    """None if the iteration does not settle."""
    p = market.power
    y = math.log(gamma) / p + np.linspace(-_REACH, _REACH, _POINTS) / abs(p)
    knots = np.concatenate([[y[0]] * 3, y, [y[-1]] * 3])
    basis = BSpline(knots, np.eye(_POINTS + 2), 3)
    values, slopes, curvatures = (_weighted(basis, p, gamma, y, order) for order in range(3))
    level_ends = basis(y[[0, -1]], 1)
    coefficients = np.full(_POINTS + 2, 1 / (p * market.discount))
    for _ in range(_MOST_STEPS):
        policy = gibbs_policy(market, gamma, _curve(BSpline(knots, coefficients, 3), p, gamma), y)
        masses = policy.masses.numpy()
        drift, half_variance, jump = log_wealth_motion(market, policy.nodes.numpy())
        landings = BSpline.design_matrix((y + jump).clip(y[0], y[-1]).ravel(), knots, 3)
        weights = (masses * (gamma + np.exp(p * (y + jump)))).ravel()
        origins = np.tile(np.arange(_POINTS), len(masses))
        after_jump = (sparse.csr_array((weights, (origins, np.arange(len(weights))))) @ landings).toarray()
        generator = (
            (masses * drift).sum(0)[:, None] * slopes
            + (masses * half_variance).sum(0)[:, None] * curvatures
            + market.jump_rate * (after_jump - values)
        )
        reward = np.exp(p * y) / p - gamma * (masses * policy.log_density.numpy()).sum(0)
        size = gamma + np.exp(p * y)
        equations = np.vstack([(market.discount * values - generator) / size[:, None], level_ends])
        previous, coefficients = coefficients, np.linalg.solve(equations, np.append(reward / size, [0, 0]))
        if np.abs(coefficients - previous).max() < 1e-8 * np.abs(coefficients).max():
            return _curve(BSpline(knots, coefficients, 3), p, gamma)
    return None


def _curve(spline: BSpline, p: float, gamma: float) -> ValueCurve:
    return lambda y, order: _weighted(spline, p, gamma, y, order)


def _weighted(spline: BSpline, p: float, gamma: float, y: np.ndarray, order: int) -> np.ndarray:
    """A derivative of (γ + e^(py))·spline(y) by Leibniz's rule; the spline is constant past its ends."""
    inside = y.clip(spline.t[0], spline.t[-1])
    shape = y.shape + (1,) * (spline.c.ndim - 1)
    power, within = np.exp(p * y).reshape(shape), (inside == y).reshape(shape)
    parts = [spline(inside, k) * (within if k else 1) for k in range(order + 1)]
    return gamma * parts[-1] + power * sum(math.comb(order, k) * p ** (order - k) * w for k, w in enumerate(parts))
