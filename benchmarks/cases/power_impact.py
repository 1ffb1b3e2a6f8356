"""Selling 100,000 shares under square-root price impact (Almgren 2003), in shares, dollars and days.

Source: lakshmiDRIP/DROP, src/main/java/org/drip/sample/almgren2003/ContinuousTrajectoryConcaveImpact.java,
with lambda = 1e-5.
dx = -v dt; minimise int (eta |v|^1.5 + lambda sigma^2 x^2) dt. The source has no discount;
0.05 a day is added. Truth: the HJB as an ODE in log x; with no discount, cost ~ x^(5/3), v ~ x^(4/3).
"""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp

from jumpcontrol import Problem

ETA, RISK, RHO = 0.5 / math.sqrt(1e5), 1e-5, 0.05


def speed(x, cost):
    return (2 * np.maximum(RISK * x**2 - RHO * cost, 0) / ETA) ** (2 / 3)


class Case(Problem):
    def __init__(self):
        super().__init__(initial_state=[1e5], action_dim=1, discount=RHO, stationary=True, initial_spread=2e4)

    def drift(self, t, x, u):
        return -u

    def reward(self, t, x, u):
        return -ETA * u[:, 0].abs() ** 1.5 - RISK * x[:, 0] ** 2

    @staticmethod
    def exact(t, x):
        q = x[:, 0].numpy()

        def grow(s, y):
            return 1.5 * ETA * np.sqrt(speed(np.exp(s), np.exp(y))) * np.exp(s - y)

        path = solve_ivp(
            grow,
            (0, math.log(1e6)),
            [math.log(0.5 * RISK / RHO)],
            method="Radau",
            rtol=1e-10,
            atol=1e-10,
            dense_output=True,
        )
        cost = np.exp(path.sol(np.log(q))[0])
        return torch.tensor(-cost), torch.tensor(speed(q, cost))[:, None]

    @staticmethod
    def states(n):
        return torch.zeros(n, 1).double(), torch.linspace(5e3, 1e5, n).double()[:, None]
