"""The dearest price of a 90-110 call spread when volatility lies in [10%, 20%]: 11.20 in the literature."""

import math
from typing import ClassVar

import numpy as np
import torch

from benchmarks.cases import line
from jumpcontrol import Problem


class Case(Problem):
    limits: ClassVar = {"value": 1e-5, "action": 1e-2}

    def __init__(self):
        super().__init__(
            initial_state=[100.0],
            action_dim=1,
            discount=0.0,
            horizon=1.0,
            initial_spread=8.0,
            action_bounds=(0.1, 0.2),
            state_bounds=(0.0, math.inf),
        )

    def drift(self, t, x, u):
        return torch.zeros_like(x)

    def diffusion(self, t, x, u):
        return x * u

    def reward(self, t, x, u):
        return torch.zeros_like(x[:, 0])

    def terminal_reward(self, x):
        return (x[:, 0] - 90).clamp(0, 20)

    def states(self, n):
        return 0.8 * torch.rand(n, 1), 100 + 8 * torch.randn(n, 1).clamp(-2, 2)

    def exact(self, t, x):
        grid = np.linspace(20, 260, 1201)
        return line.read(
            grid,
            line.solve(
                grid,
                np.linspace(0.1, 0.2, 3),
                lambda x, u: 0 * x,
                lambda x, u: (x * u) ** 2,
                lambda x, u: 0 * x,
                0.0,
                terminal=lambda x: np.clip(x - 90, 0, 20),
                horizon=1.0,
            ),
            t,
            x,
        )
