"""Harvesting a fish stock s at the rate q (Pindyck 1984): ds = (g s (1 − s) − q) dt + σ s dW."""

import math

from jumpcontrol import Problem, solve


class Fishery(Problem):
    def __init__(self, growth=0.5, volatility=0.1, cost=5.0, discount=0.05):
        super().__init__(
            initial_state=[0.6],
            action_dim=1,
            discount=discount,
            stationary=True,
            state_bounds=(0.0, math.inf),
            action_bounds=(0.0, math.inf),
        )
        self.growth, self.volatility, self.cost = growth, volatility, cost

    def drift(self, t, x, u):
        return self.growth * x * (1 - x) - u

    def diffusion(self, t, x, u):
        return self.volatility * x

    def reward(self, t, x, u):
        stock, harvest = x[:, 0], u[:, 0]
        return -1 / harvest - self.cost * harvest / stock**2


if __name__ == "__main__":
    solution = solve(Fishery(), gamma=0.0)
    print("status:", solution.status)
    for stock in (0.4, 0.6, 0.8):
        harvest, value = solution.action(0.0, [stock]).item(), solution.value(0.0, [stock]).item()
        print(f"stock {stock}: harvest {harvest:.4f}, value {value:.2f}")
