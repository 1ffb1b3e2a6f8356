"""A firm's capital is lost whole in a default, a jump that lands exactly on the bound."""

import math

import numpy as np
import torch

from jumpcontrol import PoissonJumps, Problem


class Case(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[1.0],
            action_dim=1,
            discount=0.2,
            stationary=True,
            state_bounds=(0.0, math.inf),
            jumps=PoissonJumps(marks=[[-1.0]], rates=[0.3], compensated=False),
        )

    def drift(self, t, x, u):
        return x * u

    def diffusion(self, t, x, u):
        return 0.2 * x

    def jump(self, t, x, u, z):
        return x * z

    def reward(self, t, x, u):
        return x[:, 0].sqrt() * (1 - 4 * u[:, 0] ** 2)

    def states(self, n):
        return torch.zeros(n, 1), 0.7 + 0.8 * torch.rand(n, 1)

    def exact(self, t, x):
        a = min(np.roots([1 / 64, -0.505, 1]))
        return a * x[:, 0].sqrt(), torch.full_like(x, a / 16)
