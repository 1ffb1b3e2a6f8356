"""An insurer's dividends until ruin.

Source: JoschaDux/Optimal_Dividends_with_Bankruptcy, Optimal_Dividends_Backruptcy.py (its 100 years are
taken as infinite, and utility is shifted so that ruin is worth 0).
dX = (1.5 - d) dt + sqrt(2.5) dW until X = 0; maximise E int e^(-0.05 t) 10 (1 - e^(-0.1 d)) dt over d >= 0.
Truth: a boundary-value ODE, checked by moving its far end.
"""

import functools
import math

import numpy as np
import torch
from scipy.integrate import solve_bvp

from jumpcontrol import Problem

MU, VAR, RHO, AVERSION = 1.5, 2.5, 0.05, 0.1


def payout(slope):
    return np.maximum(-np.log(np.maximum(slope, 1e-12)) / AVERSION, 0)


@functools.cache
def curve(far):
    def ode(x, y):
        d = payout(y[1])
        return np.array([y[1], 2 / VAR * (RHO * y[0] + np.expm1(-AVERSION * d) / AVERSION - (MU - d) * y[1])])

    x = far * np.linspace(0, 1, 600) ** 2
    guess = np.array([25 * (1 - np.exp(-x)) + 80 * np.log1p(x / 100), 25 * np.exp(-x) + 80 / (100 + x)])
    run = solve_bvp(ode, lambda a, b: np.array([a[0], ode(far, b)[1]]), x, guess, tol=1e-7, max_nodes=100000)
    assert run.success
    return run.sol


class Case(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[5.0],
            action_dim=1,
            discount=RHO,
            stationary=True,
            initial_spread=2.5,
            action_bounds=(0.0, math.inf),
            state_bounds=(0.0, math.inf),
            boundary="exit",
        )

    def drift(self, t, x, u):
        return MU - u

    def diffusion(self, t, x, u):
        return torch.full_like(x, math.sqrt(VAR))

    def reward(self, t, x, u):
        return -torch.expm1(-AVERSION * u)[:, 0] / AVERSION

    @staticmethod
    def exact(t, x, far=60):
        value, slope = curve(far)(x[:, 0].numpy())
        return torch.tensor(value), torch.tensor(payout(slope))[:, None]

    @staticmethod
    def states(n):
        return torch.zeros(n, 1).double(), torch.linspace(0.25, 10, n).double()[:, None]
