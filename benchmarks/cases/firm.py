"""Investment with a quadratic adjustment cost.

Source: https://github.com/matthieugomez/EconPDEs.jl/issues/27, where a grid solver missed the closed form.
dk = (i - 0.1 k) dt; maximise int e^(-0.05 t) (0.2 k - i - i^2/2) dt. Truth: q = 4/3, i = 1/3, V = q k + i^2/0.1.
"""

import torch

from jumpcontrol import Problem


class Case(Problem):
    def __init__(self):
        super().__init__(initial_state=[2.5], action_dim=1, discount=0.05, stationary=True, initial_spread=1.2)

    def drift(self, t, x, u):
        return u - 0.1 * x

    def reward(self, t, x, u):
        return (0.2 * x - u - u**2 / 2)[:, 0]

    @staticmethod
    def exact(t, x):
        return 4 / 3 * x[:, 0] + 10 / 9, torch.full_like(x, 1 / 3)

    @staticmethod
    def states(n):
        return torch.zeros(n, 1).double(), torch.linspace(0, 5, n).double()[:, None]
