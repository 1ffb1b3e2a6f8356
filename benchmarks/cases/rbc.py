"""Stochastic growth with mean-reverting productivity.

Source: chandlerlester/Radio_Free_Julia, Moll_Code/Section15-General_Continuous_Time_Models/
HJB_Implicit_RBC_Diffusion/RBC_Diffusion.jl (a port of Moll's HACT code); its reflecting grid edges are dropped.
dk = (z k^0.3 - 0.05 k - c) dt, d log z = -theta log z dt + sigma dW; maximise E int e^(-0.05 t) (-1/c) dt.
Truth: policy iteration on a Chebyshev grid in (log k, log z), checked by refinement.
"""

import functools
import math

import numpy as np
import torch
from numpy.polynomial import chebyshev as cheb

from jumpcontrol import Problem

RHO, ALPHA, DELTA = 0.05, 0.3, 0.05
THETA = -math.log(0.9)
SIGMA = math.sqrt(2 * THETA * 0.07)
K_LO, K_HI, Y_MAX = math.log(0.25), math.log(80.0), 1.4


def basis(s, n, order, half_width):
    return cheb.chebval(s, cheb.chebder(np.eye(n), order)).T / half_width**order


def design(logk, y, nk, ny, dk=0, dy=0):
    half = (K_HI - K_LO) / 2
    a, b = basis((logk - K_LO) / half - 1, nk, dk, half), basis(y / Y_MAX, ny, dy, Y_MAX)
    return (a[:, :, None] * b[:, None, :]).reshape(len(y), -1)


@functools.cache
def coefficients(nk, ny):
    logk, y = np.meshgrid(K_LO + (cheb.chebpts2(nk) + 1) * (K_HI - K_LO) / 2, Y_MAX * cheb.chebpts2(ny), indexing="ij")
    logk, y = logk.ravel(), y.ravel()
    k = np.exp(logk)
    output = np.exp(y) * k**ALPHA
    at = functools.partial(design, logk, y, nk, ny)
    fixed = RHO * at() + THETA * y[:, None] * at(0, 1) - SIGMA**2 / 2 * at(0, 2)
    slope, c = at(1, 0) / k[:, None], 0.85 * output
    for _ in range(50):
        w = np.linalg.solve(fixed - (output - DELTA * k - c)[:, None] * slope, -1 / c)
        old, c = c, (slope @ w) ** -0.5
        if abs(c / old - 1).max() < 1e-6:
            return w
    raise RuntimeError("no fixed point")


class Case(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[5.0, 1.0],
            action_dim=1,
            discount=RHO,
            stationary=True,
            initial_spread=[2.5, 0.2],
            state_bounds=(0.0, math.inf),
            action_bounds=(0.0, math.inf),
        )

    def drift(self, t, x, u):
        k, z = x[:, 0], x[:, 1]
        return torch.stack([z * k**ALPHA - DELTA * k - u[:, 0], z * (SIGMA**2 / 2 - THETA * z.log())], -1)

    def diffusion(self, t, x, u):
        return x * x.new_tensor([0.0, SIGMA])

    def reward(self, t, x, u):
        return -1 / u[:, 0]

    @staticmethod
    def exact(t, x, size=(28, 18)):
        k, z = x.numpy().T
        w = coefficients(*size)
        slope = design(np.log(k), np.log(z), *size, 1, 0) @ w / k
        return torch.tensor(design(np.log(k), np.log(z), *size) @ w), torch.tensor(slope**-0.5)[:, None]

    @staticmethod
    def states(n):
        r = np.random.default_rng(0)
        return torch.zeros(n, 1).double(), torch.tensor(np.c_[r.uniform(1.5, 10, n), r.uniform(0.8, 1.25, n)])
