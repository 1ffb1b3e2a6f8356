"""Pricing a perishable stock of whole units (Gallego and van Ryzin).

Source: ASH1998/Dynamic-Pricing-Algorithms, README.md (Poisson buyers, exponential demand); the numbers are ours.
While n >= 1, a unit sells at the rate 100 e^(-p) and earns p; leftovers are worthless at T = 1.
Truth: V = log sum_{i <= n} (100 (1 - t)/e)^i / i!, and p = 1 + V(n) - V(n - 1).
"""

import math

import numpy as np
import torch

from jumpcontrol import PoissonJumps, Problem

RATE = 100.0


class Case(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[20.0],
            action_dim=1,
            discount=0.0,
            horizon=1.0,
            initial_spread=5.0,
            integer_states=[0],
            state_bounds=(0, 40),
            action_bounds=(0.0, math.inf),
            jumps=PoissonJumps(marks=[[-1.0]], rates=[RATE], compensated=False),
        )

    def drift(self, t, x, u):
        return torch.zeros_like(x)

    def jump(self, t, x, u, z):
        return z

    def jump_intensity(self, t, x, u):
        return torch.exp(-u[:, 0]) * (x[:, 0] > 0.5)

    def reward(self, t, x, u):
        return RATE * u[:, 0] * self.jump_intensity(t, x, u)

    @staticmethod
    def exact(t, x):
        i = torch.arange(60).double()
        table = torch.logcumsumexp(i * torch.log(RATE * (1 - t) / math.e) - torch.lgamma(i + 1), 1)
        n = x.round().long()
        return table.gather(1, n)[:, 0], 1 + table.gather(1, n) - table.gather(1, n - 1)

    @staticmethod
    def states(n):
        """Stock that runs down about evenly, give or take four units."""
        r = np.random.default_rng(0)
        t = r.uniform(0, 0.95, (n, 1))
        return torch.tensor(t), torch.tensor(np.maximum(np.round(20 * (1 - t) + r.uniform(-4, 4, (n, 1))), 1))
