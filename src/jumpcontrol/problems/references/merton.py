"""Merton's problem: the closed form without entropy, and the Gibbs policy of a value function with it."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from jumpcontrol.problems.merton import Merton
from jumpcontrol.problems.references.policies import Gibbs
from jumpcontrol.problems.references.reference import Reference

# curve(y, k) is the k-th derivative of V in y = log x.
ValueCurve = Callable[[np.ndarray, int], np.ndarray]

_UNBOUNDED_SHARE = 1e9


def optimal_share(market: Merton) -> tuple[float, float] | None:
    """u* and h in V = h xᵖ/p, or None if the value is not finite."""
    p, alpha, rate, excess = market.power, market.jump_size, market.jump_rate, market.mu - market.r

    def marginal_growth(u: float) -> float:
        return excess + (p - 1) * market.sigma**2 * u + rate * alpha * ((1 + alpha * u) ** (p - 1) - 1)

    low, high = np.clip([market.action_low.item(), market.action_high.item()], -_UNBOUNDED_SHARE, _UNBOUNDED_SHARE)
    if marginal_growth(low) > 0 > marginal_growth(high):
        u = brentq(marginal_growth, low, high, xtol=1e-14, maxiter=500)
    else:
        u = low if marginal_growth(low) <= 0 else high
    growth = p * (market.r + excess * u) + p * (p - 1) * (market.sigma * u) ** 2 / 2
    growth += rate * ((1 + alpha * u) ** p - 1 - p * alpha * u)
    if growth >= market.discount or abs(u) >= _UNBOUNDED_SHARE:
        return None
    return float(u), float(1 / (market.discount - growth))


def has_gibbs_policy(market: Merton) -> bool:
    """With entropy the value is finite only if actions are bounded: a ruined investor still earns entropy."""
    return math.isfinite((market.action_high - market.action_low).item()) and optimal_share(market) is not None


def merton_reference(market: Merton) -> Reference | None:
    solution = optimal_share(market)
    if solution is None:
        return None
    (share, h), p = solution, market.power
    return Reference.closed_form(lambda t, x: h * x**p / p, lambda t, x: torch.full_like(x, share))


def log_wealth_motion(market: Merton, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The drift between jumps, half the variance and the jump of log wealth under the share `u`."""
    half_variance = (market.sigma * u) ** 2 / 2
    drift = market.r + (market.mu - market.r - market.jump_rate * market.jump_size) * u - half_variance
    return drift, half_variance, np.log1p(market.jump_size * u)


def gibbs_policy(market: Merton, gamma: float, curve: ValueCurve, y: np.ndarray) -> Gibbs:
    """π(u | x) ∝ exp(𝓛ᵘV(x) / γ) at the log wealths `y [B]`."""
    value, slope, curvature = (curve(y, order) for order in range(3))

    def energy(u: Tensor) -> Tensor:
        drift, half_variance, jump = log_wealth_motion(market, u.numpy())
        generated = drift * slope + half_variance * curvature + market.jump_rate * (curve(y + jump, 0) - value)
        return torch.from_numpy(generated / gamma)

    return Gibbs(energy, market.action_low.expand(len(y)), market.action_high.expand(len(y)))


def gibbs_reference(market: Merton, gamma: float, curve: ValueCurve) -> Reference:
    return Reference(
        lambda t, x: torch.from_numpy(curve(x.log().numpy(), 0)),
        lambda t, x: gibbs_policy(market, gamma, curve, x[:, 0].log().numpy()),
    )
