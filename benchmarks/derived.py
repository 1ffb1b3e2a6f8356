"""Seeded problems whose reward is derived from a generic value, so that the answer is exact in any dimension.

The value is a quadratic plus a small random network, and the drift is linear plus another. The state's share of the
reward is whatever makes that value solve the HJB equation. No form of either is known to the solver.
"""

import math

import numpy as np
import torch
from scipy.linalg import solve_continuous_are

from benchmarks.random_problems.base import Draws, RandomProblem
from jumpcontrol import PoissonJumps

# Seeds below this guided development.
FRESH = 1002
_UNITS = 12


def derived_problem(seed: int, states: int | None = None) -> "Derived":
    """With 4 to 50 states, unless their number is given."""
    draws = Draws(seed, 1)
    drawn = round(draws.number(4, 50))
    draws.dim = states or drawn
    problem = Derived(draws)
    problem.name = f"derived_{seed}" + (f"_{states}" if states else "")
    return problem


class Derived(RandomProblem):
    """In y = x / unit: dy = (Ay + C tanh(Dy) + Bu) dt + s(y) S dW + jumps, and

    V = −(1 + swing·t)·yᵀPy/2 + Σ aᵢ tanh(wᵢ·y + bᵢ + ωᵢt), where P solves the Riccati equation of the linear part.
    """

    def __init__(self, draws, **keywords):
        d, root = draws.dim, math.sqrt(draws.dim)
        m, discount = max(2, round(d * draws.number(0.5, 1.0))), draws.number(0.1, 1.0)
        horizon = draws.number(1.0, 3.0) if draws.chance() else None
        self.A, self.B = draws.number(0.4, 1.0) * draws.normal(d, d) / root, draws.normal(d, m) / math.sqrt(m)
        self.C, self.D = 0.7 * draws.normal(d, d) / root, 1.5 * draws.normal(d, d) / root
        self.S, self.tilt = draws.number(0.2, 0.6) * draws.normal(d, d) / root, draws.normal(d) / root
        self.cost, self.unit = draws.each(0.3, 1.5, m), draws.each(0.2, 5.0)
        shifted = self.A.numpy() - discount / 2 * np.eye(d)
        self.P = torch.tensor(solve_continuous_are(shifted, self.B.numpy(), np.eye(d), np.diag(self.cost.numpy())))
        self.w, self.b = 1.2 * draws.normal(d, _UNITS) / root, 0.7 * draws.normal(_UNITS)
        # The network's slope is about half of the quadratic's.
        self.a = 0.5 * (self.P.norm() / math.sqrt(_UNITS)) * draws.signs()[:1] * draws.normal(_UNITS)
        self.omega = draws.normal(_UNITS) * (0.7 / horizon if horizon else 0)
        self.swing = draws.number(-0.3, 0.3) / horizon if horizon else 0.0
        self.leaps, self.rates = 0.5 * draws.normal(3, d), draws.each(0.1, 0.6, 3)
        # Without a horizon, bounded actions could not hold an unstable drift.
        self.most = draws.number(1.0, 2.5) if draws.chance() and horizon else math.inf
        self.kind = ", ".join(["horizon" if horizon else "discounted"] + ["bounded"] * (self.most < math.inf))
        super().__init__(
            **{
                "initial_state": self.unit * 0.7 * draws.normal(d),
                "initial_spread": self.unit * draws.number(0.3, 0.7),
                "action_dim": m,
                "action_bounds": (-self.most, self.most),
                "discount": discount,
                "horizon": horizon,
                "stationary": horizon is None,
                "jumps": PoissonJumps(self.unit * self.leaps, self.rates, compensated=False),
            }
            | keywords
        )
        self.rate = discount

    def drift(self, t, x, u):
        return self.unit * (self._passive(x / self.unit) + u @ self.B.T)

    def diffusion(self, t, x, u):
        return self._loudness(x / self.unit)[:, None, None] * (self.unit[:, None] * self.S)

    def jump(self, t, x, u, z):
        return z

    def reward(self, t, x, u):
        y = x / self.unit
        hidden, factor = torch.tanh(y @ self.w + self.b + self.omega * t), 1 + self.swing * t[:, 0]
        first, value, slope = self.a * (1 - hidden**2), self._value(t, y), self._slope(t, y)
        ageing = first @ self.omega - self.swing * ((y @ self.P) * y).sum(1) / 2
        trace = (-2 * hidden * first) @ (self.S.T @ self.w).square().sum(0) - factor * (
            self.S.T @ self.P @ self.S
        ).trace()
        jumping = self.rates @ (self._value(t, y + self.leaps[:, None]) - value)
        best = self._best(t, x, slope)
        steering = (slope * (self._passive(y) + best @ self.B.T)).sum(1) - best.square() @ self.cost / 2
        generated = ageing + steering + self._loudness(y) ** 2 * trace / 2 + jumping
        return self._rate(t, x) * value - generated - u.square() @ self.cost / 2

    def terminal_reward(self, x):
        return self._value(torch.full_like(x[:, :1], self.horizon or 0), x / self.unit)

    def exact(self, t, x):
        t, x = t.double(), x.double()
        return self._value(t, x / self.unit), self._best(t, x, self._slope(t, x / self.unit))

    def _rate(self, t, x):
        return self.rate

    def _best(self, t, x, slope):
        return (slope @ self.B / self.cost).clamp(-self.most, self.most)

    def _passive(self, y):
        return y @ self.A.T + torch.tanh(y @ self.D.T) @ self.C.T

    def _loudness(self, y):
        return 1 + 0.4 * torch.tanh(y @ self.tilt)

    def _value(self, t, y):
        quadratic = (1 + self.swing * t[:, 0]) * ((y @ self.P) * y).sum(-1) / 2
        return torch.tanh(y @ self.w + self.b + self.omega * t) @ self.a - quadratic

    def _slope(self, t, y):
        hidden = torch.tanh(y @ self.w + self.b + self.omega * t)
        return (self.a * (1 - hidden**2)) @ self.w.T - (1 + self.swing * t) * (y @ self.P)
