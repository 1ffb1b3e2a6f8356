"""Investing the share a of wealth, and consuming it at the rate c, in a market with lognormal jumps:

dY/Y = (0.02 + 0.012 a − c) dt + a dW + a (e^Z − 1) dN, with reward (cY)^0.7 / 0.7.
"""

import math

import torch
from torch.distributions import Normal

from jumpcontrol import CompoundPoisson, Problem, solve


class Consumption(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[1.0],
            action_dim=2,
            discount=0.045,
            stationary=True,
            state_bounds=(0.0, math.inf),
            action_bounds=(0.0, 1.0),
            jumps=CompoundPoisson(rate=0.45, law=Normal(0.25, 0.2), compensated=False),
        )

    def drift(self, t, x, u):
        share, consumption = u[:, :1], u[:, 1:]
        return x * (0.02 + 0.012 * share - consumption)

    def diffusion(self, t, x, u):
        return x * u[:, :1]

    def jump(self, t, x, u, z):
        return x * u[:, :1] * torch.expm1(z)

    def reward(self, t, x, u):
        return (u[:, 1] * x[:, 0]) ** 0.7 / 0.7


if __name__ == "__main__":
    solution = solve(Consumption(), gamma=0.0)
    share, consumption = solution.action(0.0, [1.0]).flatten().tolist()
    print("status:", solution.status)
    print(f"risky share {share:.4f}, consumption rate {consumption:.5f}")
    print("value of one unit of wealth:", solution.value(0.0, [1.0]).item())
