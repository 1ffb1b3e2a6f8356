"""The 100-dimensional HJB of Han, Jentzen and E (frankhan91/DeepBSDE, equation.py and configs/hjb_lq_d100.json).

dX = 2u dt + sqrt(2) dW from X = 0; minimise E[int_0^1 |u|^2 dt + log((1 + |X_1|^2) / 2)]; the cost there is 4.5901.
Truth: Cole-Hopf, cost = -log E[2 / (1 + |Y|^2)] with Y ~ N(x, 2(1 - t) I), written as one Laplace integral.
"""

import math
from typing import ClassVar

import torch

from jumpcontrol import Problem

D = 100


class Case(Problem):
    limits: ClassVar = {"value": 1e-5, "action": 1e-2}

    def __init__(self):
        super().__init__(initial_state=[0.0] * D, action_dim=D, discount=0.0, horizon=1.0)

    def drift(self, t, x, u):
        return 2 * u

    def diffusion(self, t, x, u):
        return torch.full_like(x, math.sqrt(2))

    def reward(self, t, x, u):
        return -u.square().sum(-1)

    def terminal_reward(self, x):
        return math.log(2) - torch.log1p(x.square().sum(-1))

    def exact(self, t, x, step=0.1):
        t, x = t.double(), x.double()
        s = torch.arange(-35, 4.5, step, dtype=torch.float64).exp()
        widen = 1 + 4 * (1 - t) * s
        weight = step * s * torch.exp(-s - D / 2 * widen.log() - s * x.square().sum(-1, keepdim=True) / widen)
        total = weight.sum(-1)
        return torch.log(2 * total), -2 * x * ((weight * s / widen).sum(-1) / total)[:, None]

    def states(self, n):
        """Brownian paths from the origin, which is where Deep BSDE trains (the control moves them by about 1%)."""
        rng = torch.Generator().manual_seed(0)
        t = torch.rand(n, 1, generator=rng, dtype=torch.float64)
        return t, (2 * t).sqrt() * torch.randn(n, D, generator=rng, dtype=torch.float64)
