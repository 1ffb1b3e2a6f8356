"""Steering brings on jumps (after Cheridito, Dupret and Hainaut): N(0, I) jumps arrive at the rate 2|u|²."""

import torch
from torch.distributions import Normal

from jumpcontrol import CompoundPoisson, Problem, solve


class ControlledIntensity(Problem):
    def __init__(self, dim=10):
        super().__init__(
            initial_state=[1.0] * dim,
            action_dim=dim,
            discount=0.0,
            horizon=1.0,
            jumps=CompoundPoisson(rate=2.0, law=Normal(torch.zeros(dim), 1.0), compensated=False),
        )

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.3)

    def jump(self, t, x, u, z):
        return z

    def jump_intensity(self, t, x, u):
        return u.square().sum(-1)

    def reward(self, t, x, u):
        return -u.square().sum(-1)

    def terminal_reward(self, x):
        return -x.square().sum(-1) / 4


if __name__ == "__main__":
    solution = solve(ControlledIntensity(), gamma=0.0)
    state = [1.0] * 10
    print("status:", solution.status)
    for time in (0.0, 0.5, 1.0):
        print(f"value at t = {time}:", solution.value(time, state).item())
    print("control at t = 0:", solution.action(0.0, state))
