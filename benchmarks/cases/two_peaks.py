"""A small reward nearby and a large one past a valley: the best policy crosses."""

import numpy as np
import torch

from benchmarks.cases import line
from jumpcontrol import Problem


class Case(Problem):
    def __init__(self):
        super().__init__(initial_state=[0.0], action_dim=1, discount=0.1, stationary=True)

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.2)

    def reward(self, t, x, u):
        return torch.exp(-2 * x[:, 0] ** 2) + 3 * torch.exp(-2 * (x[:, 0] - 4) ** 2) - 0.5 * u[:, 0] ** 2

    def states(self, n):
        return torch.zeros(n, 1), 0.2 * torch.randn(n, 1)

    def exact(self, t, x):
        grid = np.linspace(-4, 8, 2401)
        return line.read(
            grid,
            line.solve(
                grid,
                np.linspace(-4, 4, 321),
                lambda x, u: u + 0 * x,
                lambda x, u: 0.04 + 0 * x,
                lambda x, u: np.exp(-2 * x * x) + 3 * np.exp(-2 * (x - 4) ** 2) - 0.5 * u * u,
                0.1,
            ),
            t,
            x,
        )
