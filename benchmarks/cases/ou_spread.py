"""Trading a mean-reverting spread with power utility (Jurek and Yang; the Kim-Omberg family).

Source: hudson-and-thames/arbitragelab, arbitragelab/stochastic_control_approach/ou_model_jurek.py (the model;
the library fits its parameters to data, so these are ours).
dS = -kappa S dt + sigma dB, dW = r W dt + u W (dS - r S dt); maximise E W_T^(1-g)/(1-g).
Truth: V = W^(1-g)/(1-g) exp(A S^2 + C), with A and C from a Riccati ODE.
"""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp

from jumpcontrol import Problem

KAPPA, SIGMA, R, G, T = 2.0, 0.2, 0.03, 4.0, 1.0


def loading(a):
    return (2 * a * SIGMA**2 - KAPPA - R) / (G * SIGMA**2)


def riccati(tau, y):
    a = y[0]
    return [
        -2 * KAPPA * a + 2 * SIGMA**2 * a**2 + (1 - G) * G * SIGMA**2 * loading(a) ** 2 / 2,
        (1 - G) * R + SIGMA**2 * a,
    ]


class Case(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[1.0, 0.0],
            action_dim=1,
            discount=0.0,
            horizon=T,
            initial_spread=[0.2, 0.1],
            state_bounds=([0.0, -math.inf], [math.inf, math.inf]),
        )

    def drift(self, t, x, u):
        w, s = x[:, 0], x[:, 1]
        return torch.stack([w * (R - (KAPPA + R) * s * u[:, 0]), -KAPPA * s], -1)

    def diffusion(self, t, x, u):
        return SIGMA * torch.stack([x[:, 0] * u[:, 0], torch.ones_like(x[:, 0])], -1)[:, :, None]

    def reward(self, t, x, u):
        return torch.zeros_like(x[:, 0])

    def terminal_reward(self, x):
        return x[:, 0] ** (1 - G) / (1 - G)

    @staticmethod
    def exact(t, x):
        path = solve_ivp(riccati, (0, T), [0, 0], rtol=1e-11, atol=1e-12, dense_output=True).sol
        a, c = torch.tensor(path(T - t[:, 0].numpy()))
        w, s = x.T
        return w ** (1 - G) / (1 - G) * (a * s**2 + c).exp(), (loading(a) * s)[:, None]

    @staticmethod
    def states(n):
        r = np.random.default_rng(0)
        return torch.tensor(r.uniform(0, 0.95, (n, 1))), torch.tensor(
            np.c_[r.uniform(0.8, 1.3, n), r.uniform(-0.2, 0.2, n)]
        )
