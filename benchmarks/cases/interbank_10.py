"""Carmona, Fouque and Sun's inter-bank game for 10 banks, with the parameters of Min and Hu (mmin0/SigDFP, run.py).

With g_i = mean(X) - X_i: dX_i = (g_i + u_i) dt + 0.2 (0.2 dW_0 + sqrt(0.96) dW_i), X_i(0) uniform on (0, 1);
bank i minimises E[int_0^1 (u_i^2/2 - u_i g_i + 0.75 g_i^2) dt + g_i^2/2]. Truth: the closed-loop Riccati equation.
"""

import math

import torch
from scipy.integrate import solve_ivp

from jumpcontrol import Game


def gap(x):
    return x.mean(-1, keepdim=True) - x


class Case(Game):
    n, a, q, eps, c, sigma, rho = 10, 1.0, 1.0, 1.5, 1.0, 0.2, 0.2

    def __init__(self):
        super().__init__(
            agents=self.n, initial_state=[0.5] * self.n, initial_spread=0.29, action_dim=1, discount=0.0, horizon=1.0
        )

    def drift(self, t, x, u):
        return self.a * gap(x) + u

    def diffusion(self, t, x, u):
        own = math.sqrt(1 - self.rho**2) * torch.eye(self.n).to(x)
        return self.sigma * torch.cat([x.new_full((self.n, 1), self.rho), own], 1).expand(len(x), -1, -1)

    def reward(self, t, x, u):
        return self.q * u * gap(x) - u**2 / 2 - self.eps / 2 * gap(x) ** 2

    def terminal_reward(self, x):
        return -self.c / 2 * gap(x) ** 2

    def exact(self, t, x):
        def backwards(s, y):
            curvature = self.eps - self.q**2 - 2 * (self.a + self.q) * y[0] - (1 - self.n**-2) * y[0] ** 2
            return [curvature, self.sigma**2 * (1 - self.rho**2) * (1 - 1 / self.n) * y[0] / 2]

        flow = solve_ivp(backwards, (0, 1), [self.c, 0], rtol=1e-10, atol=1e-13, dense_output=True)
        eta, mu = torch.tensor(flow.sol(1 - t[:, 0].double().numpy()))[:, :, None]
        return -(eta / 2 * gap(x) ** 2 + mu), (self.q + (1 - 1 / self.n) * eta) * gap(x)

    def states(self, n):
        """Equilibrium paths from uniform starts, each stopped at a random time."""
        rng = torch.Generator().manual_seed(0)
        end = torch.rand(n, 1, generator=rng, dtype=torch.float64)
        x, h = torch.rand(n, self.n, generator=rng, dtype=torch.float64), end / 50
        for k in range(50):
            shock = self.diffusion(k * h, x, None) @ torch.randn(n, self.n + 1, 1, generator=rng, dtype=x.dtype)
            x = x + self.drift(k * h, x, self.exact(k * h, x)[1]) * h + h.sqrt() * shock[..., 0]
        return end, x
