"""Quoting a bid and an ask with inventory risk (Cartea, Jaimungal and Penalva).

Source: JJJerome/mbt_gym, notebooks/Test_2_-_replicate_CJP_2015_-_closed-form_solution_for_value_function.ipynb.
Inventory q moves by +1 or -1 at the rates 140 exp(-1.5 depth); each fill earns its depth; the costs are
0.01 q^2 per unit of time and 0.001 q^2 at T = 1. Truth: exp(1.5 V) solves a linear ODE on the integers.
"""

import numpy as np
import torch

from jumpcontrol import PoissonJumps, Problem

RATE, KAPPA, PHI, ALPHA, LIMIT = 140.0, 1.5, 0.01, 0.001, 100


class Case(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[0.0],
            action_dim=2,
            discount=0.0,
            horizon=1.0,
            initial_spread=5.0,
            jumps=PoissonJumps(marks=[[1.0], [-1.0]], rates=[RATE, RATE], compensated=False),
        )

    def drift(self, t, x, u):
        return torch.zeros_like(x)

    def jump(self, t, x, u, z):
        return z

    def jump_intensity(self, t, x, u):
        return torch.exp(-KAPPA * u)

    def reward(self, t, x, u):
        return RATE * (u * torch.exp(-KAPPA * u)).sum(-1) - PHI * x[:, 0] ** 2

    def terminal_reward(self, x):
        return -ALPHA * x[:, 0] ** 2

    @staticmethod
    def exact(t, x):
        q = np.arange(-LIMIT, LIMIT + 1)
        growth, modes = np.linalg.eigh(RATE / np.e * (abs(q[:, None] - q) == 1) - np.diag(PHI * KAPPA * q**2))
        w = (np.exp((1 - t.numpy()) * growth) * (np.exp(-ALPHA * KAPPA * q**2) @ modes)) @ modes.T
        i = x[:, 0].round().long().numpy() + LIMIT
        here, up, down = (np.log(w[np.arange(len(i)), i + d]) / KAPPA for d in (0, 1, -1))
        return torch.tensor(here), torch.tensor(np.c_[here - up, here - down] + 1 / KAPPA)

    @staticmethod
    def states(n):
        r = np.random.default_rng(0)
        return torch.tensor(r.uniform(0, 0.95, (n, 1))), torch.tensor(r.integers(-10, 11, (n, 1))).double()
