"""When shareholders should default (Leland).

Source: matthieugomez/EconPDEs.jl, examples/corporate_finance/leland.jl and pull request 22.
dy = 0.1 y dW; maximise E int_0^tau e^(-0.02 t) (y - 0.04) dt over the stopping time tau.
Truth: the closed form; the firm defaults below 0.024384.
"""

import math

import torch

from jumpcontrol import Problem

R, SIGMA, COUPON = 0.02, 0.1, 0.04
POWER = 0.5 - math.sqrt(0.25 + 2 * R / SIGMA**2)
THRESHOLD = COUPON * POWER / (POWER - 1)


class Case(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[0.05],
            action_dim=0,
            discount=R,
            stationary=True,
            initial_spread=0.025,
            state_bounds=(0.0, math.inf),
            stopping=True,
        )

    def drift(self, t, x, u):
        return torch.zeros_like(x)

    def diffusion(self, t, x, u):
        return SIGMA * x

    def reward(self, t, x, u):
        return x[:, 0] - COUPON

    def stopping_reward(self, t, x):
        return torch.zeros_like(x[:, 0])

    @staticmethod
    def exact(t, x):
        y = x[:, 0].clamp(min=THRESHOLD)
        return (y - COUPON + (COUPON - THRESHOLD) * (y / THRESHOLD) ** POWER) / R, None

    @staticmethod
    def states(n):
        return torch.zeros(n, 1).double(), torch.linspace(0.015, 0.1, n).double()[:, None]
