"""Problems whose answer is a formula, or an ordinary differential equation."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from benchmarks.random_problems.base import POSITIVE, RandomProblem, stored
from jumpcontrol import CompoundPoisson, PoissonJumps


def backwards(slope, final, horizon):
    """The solution of dy/dτ = slope(y), as a function of the time left τ."""
    return solve_ivp(lambda _, y: slope(y), (0, horizon), final, "LSODA", dense_output=True, rtol=1e-10, atol=1e-12).sol


class Saver(RandomProblem):
    """Merton's investor with strong risk aversion and crashes, who picks a share and an amount to consume."""

    window = 10.0

    def __init__(self, draws):
        self.aversion, self.rate, self.premium = (
            draws.number(3.0, 8.0),
            draws.number(0.01, 0.04),
            draws.number(0.04, 0.08),
        )
        self.sigma, self.crash, self.crashes = draws.number(0.15, 0.3), draws.number(0.1, 0.3), draws.number(0.02, 0.1)
        wealth = draws.number(1.0, 1000.0)
        super().__init__(
            initial_state=[wealth],
            action_dim=2,
            discount=draws.number(0.02, 0.1),
            stationary=True,
            state_bounds=POSITIVE,
            action_bounds=([-1.0, 0.0], [2.0, math.inf]),
            initial_spread=0.2 * wealth,
            jumps=PoissonJumps([[-self.crash]], [self.crashes], compensated=False),
        )

    def drift(self, t, x, u):
        return x * (self.rate + self.premium * u[:, :1]) - u[:, 1:]

    def diffusion(self, t, x, u):
        return self.sigma * x * u[:, :1]

    def jump(self, t, x, u, z):
        return x * u[:, :1] * z

    def reward(self, t, x, u):
        return u[:, 1] ** (1 - self.aversion) / (1 - self.aversion)

    def exact(self, t, x):
        g, loss = self.aversion, self.crashes * self.crash
        share = brentq(lambda a: self.premium - g * self.sigma**2 * a - loss * (1 - a * self.crash) ** -g, -1, 2)
        growth = (1 - g) * (self.rate + self.premium * share - g * (self.sigma * share) ** 2 / 2)
        eaten = (self.discount - growth - self.crashes * ((1 - share * self.crash) ** (1 - g) - 1)) / g
        return eaten**-g * x[:, 0] ** (1 - g) / (1 - g), torch.cat([share + 0 * x, eaten * x], 1)


class Timing(RandomProblem):
    """Kim and Omberg's investor, whose Sharpe ratio s reverts to a mean. V = w^(1−g)/(1−g) exp(As² + Bs + C)."""

    def __init__(self, draws):
        self.aversion, self.pull, self.mean = draws.number(2.0, 6.0), draws.number(0.3, 1.5), draws.number(0.2, 0.5)
        self.sigma, self.wobble, self.link = draws.number(0.15, 0.3), draws.number(0.15, 0.4), draws.number(-0.9, 0.3)
        super().__init__(
            initial_state=[1.0, self.mean],
            action_dim=1,
            discount=0.0,
            horizon=draws.number(1.0, 4.0),
            state_bounds=([0.0, -math.inf], math.inf),
            initial_spread=[0.15, 0.15],
        )

    def drift(self, t, x, u):
        return torch.stack([x[:, 0] * u[:, 0] * self.sigma * x[:, 1], self.pull * (self.mean - x[:, 1])], 1)

    def diffusion(self, t, x, u):
        wealth = (self.sigma * x[:, :1] * u) * x.new_tensor([1.0, 0.0])
        ratio = self.wobble * x.new_tensor([self.link, math.sqrt(1 - self.link**2)])
        return torch.stack([wealth, ratio.expand_as(wealth)], 1)

    def reward(self, t, x, u):
        return torch.zeros_like(x[:, 0])

    def terminal_reward(self, x):
        return x[:, 0] ** (1 - self.aversion) / (1 - self.aversion)

    @stored
    def exponents(self):
        k, v, hedge, pull = (
            (1 - self.aversion) / (2 * self.aversion),
            self.wobble**2,
            self.link * self.wobble,
            self.pull,
        )

        def slope(y):
            a, b, _ = y
            tilt = 1 + 2 * hedge * a
            return [
                k * tilt**2 - 2 * pull * a + 2 * v * a**2,
                2 * k * tilt * hedge * b + pull * (2 * self.mean * a - b) + 2 * v * a * b,
                k * (hedge * b) ** 2 + pull * self.mean * b + v * (a + b**2 / 2),
            ]

        return backwards(slope, [0, 0, 0], self.horizon)

    def exact(self, t, x):
        (a, b, c), s = torch.from_numpy(self.exponents()(self.horizon - t[:, 0].numpy())), x[:, 1]
        share = (s + self.link * self.wobble * (2 * a * s + b)) / (self.aversion * self.sigma)
        return self.terminal_reward(x) * (a * s**2 + b * s + c).exp(), share[:, None]


class Reinsurance(RandomProblem):
    """Keep a share of exponential claims, under exponential utility of the reserve. V = −exp(−ax)/rate."""

    def __init__(self, draws):
        self.aversion, self.claims = draws.number(0.5, 1.5), draws.number(0.5, 3.0)
        self.size, self.loading = draws.number(0.15, 0.35) / self.aversion, draws.number(1.2, 1.5)
        law = torch.distributions.Exponential(torch.tensor(1 / self.size, dtype=torch.float64))
        super().__init__(
            initial_state=[draws.number(1.0, 3.0)],
            action_dim=1,
            discount=draws.number(0.2, 0.6),
            stationary=True,
            action_bounds=(0.0, 1.0),
            jumps=CompoundPoisson(self.claims, law, compensated=False),
            initial_spread=0.5,
        )

    def drift(self, t, x, u):
        return self.claims * self.size * (self.loading * u - 0.05)

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.1)

    def jump(self, t, x, u, z):
        return -u * z

    def reward(self, t, x, u):
        return -torch.exp(-self.aversion * x[:, 0])

    def exact(self, t, x):
        a, risk = self.aversion, self.aversion * self.size
        share = min((1 - self.loading**-0.5) / risk, 1.0)
        gain = self.claims * (risk * (self.loading * share - 0.05) + 1 - 1 / (1 - risk * share))
        return -torch.exp(-a * x[:, 0]) / (self.discount + gain - (0.1 * a) ** 2 / 2), share + 0 * x


class Liquidation(RandomProblem):
    """Sell a block without noise, under a power cost of speed and a heavy penalty on the rest. V = −c(t)|x|ᵖ."""

    def __init__(self, draws):
        self.power, horizon, block = draws.number(1.5, 2.5), draws.number(0.5, 5.0), draws.number(1.0, 1e5)
        self.risk = draws.number(0.3, 3.0) / horizon**self.power
        self.penalty = draws.number(20.0, 300.0) * horizon ** (1 - self.power)
        super().__init__(
            initial_state=[block], action_dim=1, discount=0.0, horizon=horizon, initial_spread=0.02 * block
        )

    def drift(self, t, x, u):
        return -u

    def reward(self, t, x, u):
        return -(u.abs() ** self.power + self.risk * x.abs() ** self.power)[:, 0]

    def terminal_reward(self, x):
        return -self.penalty * x[:, 0].abs() ** self.power

    @stored
    def cost(self):
        p = self.power
        return backwards(lambda c: self.risk - (p - 1) * np.abs(c) ** (p / (p - 1)), [self.penalty], self.horizon)

    def exact(self, t, x):
        c = torch.from_numpy(self.cost()(self.horizon - t[:, 0].numpy())).T
        return -(c * x.abs() ** self.power)[:, 0], c ** (1 / (self.power - 1)) * x


class Docking(RandomProblem):
    """Bring coupled masses to rest under a heavy terminal penalty; positions and speeds have unlike units."""

    def __init__(self, draws):
        masses = (draws.dim + 1) // 2
        springs, one = draws.normal(masses, masses) / math.sqrt(masses), torch.eye(masses).double()
        units = torch.cat([draws.each(10.0, 1000.0, masses), draws.each(0.1, 1.0, masses)])
        free = torch.cat([torch.cat([0 * one, one], 1), torch.cat([-springs @ springs.T, -0.1 * one], 1)])
        self.A, self.B = units[:, None] * free / units, units[:, None] * torch.cat([0 * one, one])
        self.penalty, self.noise = draws.number(30.0, 500.0) / units**2, units * 0.05 * draws.chance()
        super().__init__(
            initial_state=units * draws.normal(2 * masses),
            action_dim=masses,
            discount=0.0,
            horizon=draws.number(1.5, 4.0),
            initial_spread=0.1 * units,
        )

    def drift(self, t, x, u):
        return x @ self.A.T + u @ self.B.T

    def diffusion(self, t, x, u):
        return self.noise.expand_as(x)

    def reward(self, t, x, u):
        return -u.square().sum(1)

    def terminal_reward(self, x):
        return -(self.penalty * x**2).sum(1)

    @stored
    def riccati(self):
        A, B, d = self.A.numpy(), self.B.numpy(), self.state_dim

        def slope(y):
            P = y[:-1].reshape(d, d)
            return np.r_[(A.T @ P + P @ A - P @ B @ B.T @ P).ravel(), P.diagonal() @ self.noise.numpy() ** 2]

        return backwards(slope, np.r_[np.diag(self.penalty).ravel(), 0], self.horizon)

    def exact(self, t, x):
        y = torch.from_numpy(self.riccati()(self.horizon - t[:, 0].numpy())).T
        pull = (y[:, :-1].unflatten(1, (self.state_dim, -1)) @ x[..., None])[..., 0]
        return -(x * pull).sum(1) - y[:, -1], -pull @ self.B


class Targets(RandomProblem):
    """Steer towards any of several targets by the horizon. By Cole and Hopf, exp(V/σ²) is a Gaussian mixture."""

    def __init__(self, draws):
        self.sigma, self.pull = draws.number(0.6, 1.2), draws.number(0.1, 1.0)
        self.centres = draws.normal(3, draws.dim) * draws.number(1.5, 3.0) / math.sqrt(draws.dim)
        self.widths, self.odds = draws.each(0.6, 0.8, 3), draws.each(-1.0, 0.0, 3)
        start = 0.3 * draws.normal(draws.dim) / math.sqrt(draws.dim)
        super().__init__(initial_state=start, action_dim=draws.dim, discount=0.0, horizon=draws.number(0.7, 2.0))

    def drift(self, t, x, u):
        return u - self.pull * x

    def diffusion(self, t, x, u):
        return torch.full_like(x, self.sigma)

    def reward(self, t, x, u):
        return -u.square().sum(1) / 2

    def terminal_reward(self, x):
        distance = (x[:, None] - self.centres).square().sum(2)
        return self.sigma**2 * (self.odds - distance / (2 * self.widths**2)).logsumexp(1)

    def exact(self, t, x):
        kept = torch.exp(-self.pull * (self.horizon - t))
        variance = self.widths**2 + self.sigma**2 * (1 - kept**2) / (2 * self.pull)
        miss = (kept * x)[:, None] - self.centres
        logs = (
            self.odds + self.state_dim / 2 * (self.widths**2 / variance).log() - miss.square().sum(2) / (2 * variance)
        )
        slope = -kept * ((logs.softmax(1) / variance)[..., None] * miss).sum(1)
        return self.sigma**2 * logs.logsumexp(1), self.sigma**2 * slope
