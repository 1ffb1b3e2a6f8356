"""Sums of independent one-state problems, seen in rotated coordinates.

With y = Mx, each yᵢ has its own action, noise, jumps and reward, so the value is ΣVᵢ(yᵢ), and each Vᵢ comes from a
fine line. In x every state moves every other. With one state, the sum is the one-state problem itself.
"""

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline, RectBivariateSpline

from benchmarks.cases import line
from benchmarks.random_problems.base import SWITCHING, RandomProblem, stored
from jumpcontrol import PoissonJumps

# Stands for a discount of 0 under the long-run mean, to which βV tends.
_VANISHING = 1e-5


class Sum(RandomProblem):
    """A subclass gives `speed(y, u)`, `income(y, u)` and, with a horizon, `payoff(y)`, coordinate by coordinate.

    Attributes:
        span, reach: the ranges of y and of u that the line covers, with `nodes` and `levels` points.
        edges, paid: as in `line.solve`.
    """

    span, reach, nodes, levels = (-6.0, 6.0), (-6.0, 6.0), 1201, 241
    edges, paid = ("reflect", "reflect"), (0.0, 0.0)

    def __init__(self, start, noise, mixing=None, jumps=None, **keywords):
        """`jumps` is (sizes [d], rates [d])."""
        self.mixing = torch.eye(len(start)).double() if mixing is None else mixing
        self.unmixing, self.noise, self.leaps = self.mixing.inverse().contiguous(), noise, jumps
        self.is_mixed = mixing is not None
        self.is_average, self.has_choices = "average_reward" in keywords, "action_choices" in keywords
        law = jumps and PoissonJumps((self.unmixing * jumps[0]).T, jumps[1], compensated=False)
        keywords = {"stationary": "horizon" not in keywords, "initial_state": self.unmixing @ start} | keywords
        super().__init__(action_dim=len(start), jumps=law, **keywords)

    def volatility(self, y, u):
        return self.noise + 0 * y

    def payoff(self, y):
        return 0 * y

    def drift(self, t, x, u):
        return self.speed(x @ self.mixing.T, u) @ self.unmixing.T

    def diffusion(self, t, x, u):
        own = self.volatility(x @ self.mixing.T, u)
        return self.unmixing * own[:, None] if self.is_mixed else own

    def jump(self, t, x, u, z):
        return z

    def reward(self, t, x, u):
        return self.income(x @ self.mixing.T, u).sum(-1)

    def exact(self, t, x):
        y, (grid, solutions, fits) = x.double() @ self.mixing.T, self.lines()
        y = y % (2 * math.pi) if self.edges[0] == "wrap" else y.clamp(*self.span)
        times = [t[:, 0].double().numpy()] if self.horizon else []
        value = sum(fit(*times, y[:, i].numpy(), **({"grid": False} if times else {})) for i, fit in enumerate(fits))
        action = torch.cat([line.read(grid, each, t, y[:, i, None])[1] for i, each in enumerate(solutions)], 1)
        return torch.from_numpy(value), action.round() if self.has_choices and not self.gamma else action

    def mean_reward(self):
        """The long-run mean, for a problem that maximises it."""
        return _VANISHING * float(self.exact(torch.zeros(1, 1), self.initial_state[None])[0])

    @stored
    def lines(self):
        """The grid, each coordinate's solution on it, and a smooth fit to each value."""
        nodes = self.nodes // 2 if self.horizon else self.nodes
        low, high = (0.5 if edge in ("reflect", "wrap") else 0.0 for edge in self.edges)
        grid = self.span[0] + (np.arange(nodes) + low) * (self.span[1] - self.span[0]) / (nodes - 1 + low + high)
        actions, y = np.linspace(*self.reach, self.levels), torch.from_numpy(grid)[:, None, None]
        u, shape = torch.from_numpy(actions)[:, None], (nodes, self.levels, self.state_dim)
        tables = [part.expand(shape) for part in (self.speed(y, u), self.volatility(y, u) ** 2, self.income(y, u))]
        final = self.payoff(y[:, 0]).expand(nodes, self.state_dim).numpy()
        solutions = [
            line.solve(
                grid,
                actions,
                *(lambda y, u, table=table[..., i]: table.numpy() for table in tables),
                _VANISHING if self.is_average else self.discount,
                [(float(self.leaps[1][i]), grid + float(self.leaps[0][i]))] if self.leaps else [],
                lambda y, i=i: final[:, i],
                self.horizon,
                steps=80,
                edges=self.edges,
                paid=self.paid,
                gamma=self.gamma,
                choices=self.has_choices,
            )
            for i in range(self.state_dim)
        ]
        fits = [RectBivariateSpline(t, grid, v) if self.horizon else CubicSpline(grid, v[0]) for t, v, _ in solutions]
        return grid, solutions, fits


def rotation(draws):
    return draws.rotation() if draws.dim > 1 else None


def some_jumps(draws):
    return draws.each(0.3, 1.0) * draws.signs(), draws.each(0.2, 1.5)


class Wells(Sum):
    """Pull a particle in a double well towards a target, perhaps over the barrier."""

    span, reach, window = (-4.0, 4.0), (-8.0, 8.0), 2.0

    def __init__(self, draws, jumps=False, **keywords):
        self.depth, self.target, self.cost = draws.each(0.3, 1.5), draws.each(-1.2, 1.2), draws.each(0.3, 1.5)
        keywords = {"discount": draws.number(0.1, 1.0), "initial_spread": draws.number(0.3, 0.6)} | keywords
        leaps = some_jumps(draws) if jumps else None
        super().__init__(draws.each(-1.0, 1.0), draws.each(0.3, 0.8), rotation(draws), leaps, **keywords)

    def speed(self, y, u):
        return self.depth * (y - y**3) + u

    def income(self, y, u):
        return -((y - self.target) ** 2) - self.cost * u**2


class JumpingWells(Wells):
    def __init__(self, draws):
        super().__init__(draws, jumps=True)


class SoftWells(Wells):
    """With gamma > 0, and a bounded action that makes the best policy far from Gaussian."""

    def __init__(self, draws):
        self.gamma, most = draws.number(0.05, 0.5), draws.number(1.0, 2.5)
        self.reach = (-most, most)
        super().__init__(draws, jumps=draws.chance(), action_bounds=self.reach)


class PatientWells(Wells):
    def __init__(self, draws):
        super().__init__(draws, jumps=draws.chance(), discount=draws.number(0.005, 0.03))


class Inventory(Sum):
    """Holding and backlog costs that meet in a kink; demand comes steadily and in lumps."""

    span = (-9.0, 7.0)

    def __init__(self, draws):
        self.holding, self.backlog = draws.each(0.5, 1.5), draws.each(1.5, 4.0)
        self.demand, self.cost = draws.each(0.2, 1.0), draws.each(0.4, 1.2)
        lumps = (-draws.each(0.3, 1.0), draws.each(0.2, 1.0)) if draws.chance() else None
        keywords = {"discount": draws.number(0.1, 0.8), "initial_spread": draws.number(0.4, 0.9)}
        super().__init__(draws.each(-1.0, 1.0), draws.each(0.3, 0.7), rotation(draws), lumps, **keywords)

    def speed(self, y, u):
        return u - self.demand

    def income(self, y, u):
        return -torch.maximum(self.holding * y, -self.backlog * y) - self.cost * u**2


class Bonus(Sum):
    """Effort raises an output that is paid for at the horizon, between a floor and a cap."""

    reach, levels = (-1.0, 4.0), 101

    def __init__(self, draws):
        self.cap, self.cost = draws.each(0.8, 2.0), draws.each(0.4, 1.0)
        keywords = {"discount": 0.0, "horizon": draws.number(0.7, 2.0), "initial_spread": draws.number(0.2, 0.5)}
        super().__init__(draws.each(-0.5, 0.5), draws.each(0.4, 0.8), rotation(draws), **keywords)

    def speed(self, y, u):
        return u + 0 * y

    def income(self, y, u):
        return 0 * y - self.cost * u**2

    def payoff(self, y):
        return torch.minimum(y.clamp_min(0), self.cap)

    def terminal_reward(self, x):
        return self.payoff(x @ self.mixing.T).sum(-1)


class Thrust(Sum):
    """Bounded thrust at no cost against a steady current: the control is a sign, and switches off the target."""

    limits = SWITCHING
    span, reach, levels, nodes = (-9.0, 9.0), (-1.0, 1.0), 3, 3601

    def __init__(self, draws, **keywords):
        self.power, self.current, self.target = draws.each(0.7, 1.5), draws.each(-0.3, 0.3), draws.each(-1.0, 1.0)
        keywords = keywords or {"action_bounds": self.reach}
        keywords |= {"discount": draws.number(0.2, 1.0), "initial_spread": draws.number(0.6, 1.0)}
        leaps = some_jumps(draws) if draws.chance(0.3) else None
        super().__init__(draws.each(-1.0, 1.0), draws.each(0.6, 1.1), rotation(draws), leaps, **keywords)

    def speed(self, y, u):
        return self.power * u + self.current - 0.1 * y

    def income(self, y, u):
        return 0 * u - (y - self.target) ** 2


class Peaks(Sum):
    """A small reward at the start and a larger one past a valley, in up to two of the coordinates."""

    span, reach, window = (-9.0, 9.0), (-5.0, 5.0), 5.0
    nodes = 1801

    def __init__(self, draws):
        self.far = draws.each(3.0, 5.0) * draws.signs()
        self.height, self.sharpness = draws.each(2.5, 4.0) * (torch.arange(draws.dim) < 2), draws.each(1.0, 2.5)
        start, discount = draws.each(-0.2, 0.2), draws.number(0.05, 0.15)
        super().__init__(start, draws.each(0.15, 0.35), rotation(draws), discount=discount)

    def speed(self, y, u):
        return u + 0 * y

    def income(self, y, u):
        near, far = (torch.exp(-self.sharpness * (y - peak) ** 2) for peak in (0, self.far))
        return near + self.height * far - u**2 / 2


class Growth(Sum):
    """Ramsey's model in one state, with a patient and risk-averse planner; without noise half of the time."""

    nodes, levels, window = 2401, 601, 30.0

    def __init__(self, draws):
        self.share, self.wear, self.aversion = draws.number(0.25, 0.4), draws.number(0.04, 0.1), draws.number(1.5, 5.0)
        discount, noise = draws.number(0.01, 0.05), draws.each(0.03, 0.1) * draws.chance()
        steady = (self.share / (discount + self.wear)) ** (1 / (1 - self.share))
        eaten = steady**self.share - self.wear * steady
        self.span, self.reach = (0.05 * steady, 3.5 * steady), (0.15 * eaten, 2.4 * eaten)
        self.edges = ("reflect", "reflect") if noise.any() else ("constrain", "constrain")
        self.paid = (-1e3 * eaten**-self.aversion, 0.0)
        start, bounds = steady * draws.each(0.4, 1.3), {"state_bounds": (0, math.inf), "action_bounds": (0, math.inf)}
        super().__init__(start, noise, discount=discount, initial_spread=0.25 * start, **bounds)

    def speed(self, y, u):
        return y**self.share - self.wear * y - u

    def volatility(self, y, u):
        return self.noise * y

    def income(self, y, u):
        return 0 * y + u ** (1 - self.aversion) / (1 - self.aversion)
