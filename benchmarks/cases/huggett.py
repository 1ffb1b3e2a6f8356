"""Saving with two income levels and no borrowing.

Source: matthieugomez/EconPDEs.jl, examples/consumption_saving/consumption_saving_two_income.jl, with the limit at 0.
da = (y + 0.03 a - c) dt, a >= 0; y flips between 0.5 and 1.5 at the rate 0.2; maximise E int e^(-0.04 t) (-1/c) dt.
Truth: upwind differences on a stretched grid, checked by refinement.
"""

import functools
import math

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import spsolve

from jumpcontrol import PoissonJumps, Problem

R, RHO, FLIP, INCOME = 0.03, 0.04, 0.2, np.array([0.5, 1.5])


@functools.cache
def grid_solution(n):
    a = 80 * np.linspace(0, 1, n) ** 2
    h, cash = np.diff(a), INCOME[:, None] + R * a
    switch = sp.kron([[-FLIP, FLIP], [FLIP, -FLIP]], sp.eye(n))
    v, none = -1 / (RHO * cash), np.zeros((2, 1))
    for _ in range(300):
        wish = np.maximum(np.diff(v) / h, 1e-12) ** -0.5
        save, spend = np.c_[np.maximum(cash[:, :-1] - wish, 0), none], np.c_[none, np.maximum(wish - cash[:, 1:], 0)]
        spend[save > 0] = 0
        c, up, down = cash - save + spend, (save / np.r_[h, 1]).ravel(), (spend / np.r_[1, h]).ravel()
        system = sp.diags([RHO + up + down, -up[:-1], -down[1:]], [0, 1, -1]) - switch
        old, v = v, spsolve(system.tocsc(), (-1 / c).ravel()).reshape(2, n)
        if abs(v / old - 1).max() < 1e-9:
            return a, v, c
    raise RuntimeError("no fixed point")


class Case(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[2.0, 0.0],
            action_dim=1,
            discount=RHO,
            stationary=True,
            initial_spread=[2.0, 0.0],
            state_bounds=([0.0, 0], [math.inf, 1]),
            boundary="constrain",
            integer_states=[1],
            action_bounds=(0.0, math.inf),
            jumps=PoissonJumps(marks=[[1.0]], rates=[FLIP], compensated=False),
        )

    def drift(self, t, x, u):
        return torch.stack([0.5 + x[:, 1] + R * x[:, 0] - u[:, 0], torch.zeros_like(x[:, 0])], -1)

    def jump(self, t, x, u, z):
        return torch.stack([torch.zeros_like(x[:, 0]), 1 - 2 * x[:, 1]], -1)

    def reward(self, t, x, u):
        return -1 / u[:, 0]

    @staticmethod
    def exact(t, x):
        a, v, c = grid_solution(16000)
        wealth, high = x[:, 0].numpy(), x[:, 1].numpy() > 0.5

        def read(f):
            return torch.tensor(np.where(high, np.interp(wealth, a, f[1]), np.interp(wealth, a, f[0])))

        return read(v), read(c)[:, None]

    @staticmethod
    def states(n):
        return torch.zeros(n, 1).double(), torch.tensor(np.c_[np.linspace(0, 6, n), np.arange(n) % 2])
