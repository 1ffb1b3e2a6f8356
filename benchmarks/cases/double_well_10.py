"""Nusken and Richter's double well, as set in facebookresearch/SOC-matching (experiment_settings/settings.py).

dX_i = (u_i - 4 k_i X_i (X_i^2 - 1)) dt + dW_i from 0, d = 10; minimise E[int_0^1 |u|^2/2 dt + sum n_i (X_i^2 - 1)^2],
(k, n) = (5, 3) for three coordinates, (1, 1) for seven. Truth: Cole-Hopf in each coordinate, by finite differences.
"""

import functools
from typing import ClassVar

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline
from scipy.sparse import diags, identity
from scipy.sparse.linalg import splu

from jumpcontrol import Problem


@functools.cache
def table(depth, penalty, cells):
    """log E exp(-terminal cost) over (time left, x), by Crank-Nicolson steps that start small."""
    y = np.linspace(-2.5, 2.5, cells + 1)
    h, well = y[1] - y[0], (y**2 - 1) ** 2
    up, down = np.exp(-depth * np.diff(well)) / (2 * h * h), np.exp(depth * np.diff(well)) / (2 * h * h)
    chain = diags([down, -np.r_[up, 0] - np.r_[0, down], up], [-1, 0, 1], format="csc")
    left, one = np.linspace(0, 1, cells // 2 + 1) ** 2, identity(cells + 1, format="csc")
    rows = [np.exp(-penalty * well)]
    for dt in np.diff(left):
        rows.append(splu(one - dt / 2 * chain).solve(rows[-1] + dt / 2 * (chain @ rows[-1])))
    return RectBivariateSpline(left, y, np.log(np.maximum(rows, 1e-300)))


class Case(Problem):
    limits: ClassVar = {"action": 2e-2}

    depths, penalties = [5.0] * 3 + [1.0] * 7, [3.0] * 3 + [1.0] * 7

    def __init__(self):
        super().__init__(initial_state=[0.0] * len(self.depths), action_dim=len(self.depths), discount=0.0, horizon=1.0)

    def drift(self, t, x, u):
        return u - 4 * x.new_tensor(self.depths) * x * (x**2 - 1)

    def diffusion(self, t, x, u):
        return torch.ones_like(x)

    def reward(self, t, x, u):
        return -u.square().sum(-1) / 2

    def terminal_reward(self, x):
        return -(x.new_tensor(self.penalties) * (x**2 - 1) ** 2).sum(-1)

    def exact(self, t, x, cells=1000):
        left, y = 1 - t[:, 0].double().numpy(), x.double().numpy()
        fits = [table(k, n, cells) for k, n in zip(self.depths, self.penalties, strict=True)]
        value = sum(f.ev(left, y[:, i]) for i, f in enumerate(fits))
        return torch.tensor(value), torch.tensor(np.stack([f.ev(left, y[:, i], dy=1) for i, f in enumerate(fits)], 1))

    def states(self, n):
        """Optimal paths from the origin, each stopped at a random time."""
        rng = torch.Generator().manual_seed(0)
        end = torch.rand(n, 1, generator=rng, dtype=torch.float64)
        x, h = torch.zeros(n, len(self.depths), dtype=torch.float64), end / 100
        for k in range(100):
            x = (
                x
                + self.drift(k * h, x, self.exact(k * h, x)[1]) * h
                + h.sqrt() * torch.randn(x.shape, generator=rng, dtype=x.dtype)
            )
        return end, x
