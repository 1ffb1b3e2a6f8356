"""A control that also scales the noise (Zhou, Han and Lu): dXᵢ = uᵢ dt + √2 (1 + 0.1 xᵢuᵢ) dWᵢ."""

import math

from jumpcontrol import Problem, solve

K = (math.sqrt(5) - 1) / 2


class ControlledDiffusion(Problem):
    def __init__(self, dim=5):
        super().__init__(initial_state=[0.3] * dim, action_dim=dim, discount=1.0, stationary=True)

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return math.sqrt(2) * (1 + 0.1 * x * u)

    def reward(self, t, x, u):
        return -(1.44 * K**2 * x**2 / (1 + 0.02 * K * x**2) + K * x**2 + u**2 - 2 * K).sum(-1)


if __name__ == "__main__":
    solution = solve(ControlledDiffusion(), gamma=0.0)
    state = [0.3] * 5
    print("status:", solution.status)
    print("value:", solution.value(0.0, state).item())
    print("control:", solution.action(0.0, state))
