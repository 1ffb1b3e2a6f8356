"""Torque-limited swing-up from Lutter's cFVI.

Source: milutter/value_iteration, value_iteration/pendulum.py and pendulum_experiment.py.
a'' = 14.715 sin a + 3u, |u| <= 2.5, a = 0 upright, start hanging at (pi, 0.01); discount -log(0.65)/5; running cost
(pi sin(a/2))^2 + 0.1 a'^2 + a log-cosine barrier in u.
Truth: semi-Lagrangian value iteration on the cylinder.
"""

import functools
import math
from typing import ClassVar

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from scipy.sparse import csr_matrix

from jumpcontrol import Problem

RATE, EDGE, FAST = -math.log(0.65) / 5, 2.501, 12.0
SLOPE = 12.5 / math.pi


def cost(a, w, u, lib=np):
    return (
        (math.pi * lib.sin(a / 2)) ** 2
        + 0.1 * w**2
        - 2 * SLOPE * EDGE / math.pi * lib.log(lib.cos(math.pi / 2 * u / EDGE))
    )


def advance(a, w, u, h):
    """One Runge-Kutta step at a fixed torque, with the discounted cost on the way."""

    def f(s, y):
        return np.stack([y[1], 14.715 * np.sin(y[0]) + 3 * u, math.exp(-RATE * s) * cost(y[0], y[1], u)])

    y = np.stack([a, w, 0 * a])
    k1 = f(0, y)
    k2 = f(h / 2, y + h / 2 * k1)
    k3 = f(h / 2, y + h / 2 * k2)
    k4 = f(h, y + h * k3)
    return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


@functools.cache
def table(cells, h=0.06):
    a, w = (
        g.ravel()
        for g in np.meshgrid(np.arange(cells) * 2 * math.pi / cells, np.linspace(-FAST, FAST, cells + 1), indexing="ij")
    )
    moves = []
    for u in np.linspace(-2.4, 2.4, 17):
        a1, w1, paid = advance(a, w, u, h)
        i, j = a1 / (2 * math.pi) * cells % cells, np.clip((w1 + FAST) / (2 * FAST) * cells, 0, cells - 1e-9)
        (p, i), (q, j) = np.modf(i), np.modf(j)
        corners = [(i + di) % cells * (cells + 1) + j + dj for di in (0, 1) for dj in (0, 1)]
        shares = math.exp(-RATE * h) * np.stack([(1 - p) * (1 - q), (1 - p) * q, p * (1 - q), p * q], 1)
        step = csr_matrix(
            (shares.ravel().astype("f4"), np.stack(corners, 1).ravel().astype("i4"), np.arange(0, 4 * a.size + 1, 4)),
            shape=(a.size, a.size),
        )
        moves.append((paid.astype("f4"), step))
    value = np.zeros(a.size, "f4")
    for _ in range(round(9 / h)):
        value = functools.reduce(np.minimum, (paid + step @ value for paid, step in moves))
    value = value.reshape(cells, cells + 1).astype(float)
    return np.vstack([value, value[:1]])


class Case(Problem):
    limits: ClassVar = {"value": 3e-3, "action": 1e-1}  # the torque switches, and the truth is itself a grid

    def __init__(self):
        super().__init__(
            initial_state=[math.pi, 0.01],
            action_dim=1,
            action_bounds=(-2.5, 2.5),
            discount=RATE,
            stationary=True,
            initial_spread=[1.8, 3.0],
            state_bounds=([0.0, -math.inf], [2 * math.pi, math.inf]),
            boundary="wrap",
        )

    def drift(self, t, x, u):
        return torch.stack([x[:, 1], 14.715 * x[:, 0].sin() + 3 * u[:, 0]], 1)

    def reward(self, t, x, u):
        return -cost(x[:, 0], x[:, 1], u[:, 0], torch)

    def exact(self, t, x, cells=512, h=0.06):
        grid, (a, w) = table(cells), x.double().numpy().T
        torques = np.linspace(-2.48, 2.48, 125)
        a1, w1, paid = advance(a[:, None] + 0 * torques, w[:, None] + 0 * torques, torques, h)
        where = [a1 / (2 * math.pi) * cells % cells, (w1 + FAST) / (2 * FAST) * cells]
        total = paid + math.exp(-RATE * h) * map_coordinates(grid, where, order=1, mode="nearest")
        return torch.tensor(-total.min(1)), torch.tensor(torques[total.argmin(1)])[:, None]

    def states(self, n):
        """Every angle, and speeds up to 5 either way."""
        box = torch.rand(n, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        return torch.zeros(n, 1, dtype=torch.float64), box * torch.tensor([2 * math.pi, 10.0]) - torch.tensor(
            [0.0, 5.0]
        )
