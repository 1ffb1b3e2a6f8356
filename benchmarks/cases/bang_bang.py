"""Steer a Brownian motion to 0 at bounded speed, at no cost: the control is a sign."""

from typing import ClassVar

import numpy as np
import torch

from benchmarks.cases import line
from jumpcontrol import Problem


class Case(Problem):
    limits: ClassVar = {"action": 2e-2}

    def __init__(self):
        super().__init__(
            initial_state=[0.5],
            action_dim=1,
            discount=0.5,
            stationary=True,
            action_bounds=(-1.0, 1.0),
            initial_spread=1.0,
        )

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.ones_like(x)

    def reward(self, t, x, u):
        return -(x[:, 0] ** 2)

    def states(self, n):
        return torch.zeros(n, 1), 0.5 + torch.randn(n, 1).clamp(-2, 2)

    def exact(self, t, x):
        grid = np.linspace(-12, 12, 2401)
        truth = line.solve(
            grid, np.linspace(-1, 1, 3), lambda x, u: u + 0 * x, lambda x, u: 1 + 0 * x, lambda x, u: -x * x, 0.5
        )
        return line.read(grid, truth, t, x)[0], -x.sign()
