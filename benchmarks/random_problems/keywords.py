"""A problem for each kind of boundary, state, action and criterion. Each takes any number of states."""

import itertools
import math

import numpy as np
import torch
from scipy.integrate import solve_bvp
from scipy.linalg import solve_continuous_are
from scipy.special import gamma, iv

from benchmarks.random_problems.base import POSITIVE, RandomProblem, stored
from benchmarks.random_problems.sums import Sum, Thrust, Wells
from jumpcontrol import PoissonJumps


class Ball(RandomProblem):
    """dX = (push·X + u) dt + σ dW at the cost |u|²/2, until X leaves the unit ball."""

    window = 0.5

    def __init__(self, draws, discount):
        self.sigma = draws.number(0.7, 1.1) / draws.dim**0.25
        start = draws.rotation()[0] * draws.number(0.1, 0.4)
        super().__init__(
            initial_state=start,
            action_dim=draws.dim,
            discount=discount,
            stationary=True,
            boundary="exit",
            initial_spread=0.4 / math.sqrt(draws.dim),
        )

    def inside(self, x):
        return 1 - x.square().sum(1)

    def drift(self, t, x, u):
        return self.push * x + u

    def diffusion(self, t, x, u):
        return torch.full_like(x, self.sigma)

    def reward(self, t, x, u):
        return self.wage - u.square().sum(1) / 2

    def keep(self, before, after):
        return torch.where(self.inside(after)[:, None] > 0, after, before)

    def exact(self, t, x):
        radius = x.norm(dim=1).clamp_min(1e-9)
        value, slope = torch.from_numpy(np.asarray(self.profile()(radius.numpy())))
        return value, (slope / radius)[:, None] * x


class Survival(Ball):
    """Earn a wage while inside, against an outward drift. The value solves an equation in the radius."""

    def __init__(self, draws):
        self.wage, self.push = draws.number(0.7, 2.0), draws.number(0.1, 0.6)
        super().__init__(draws, draws.number(0.3, 1.0))

    @stored
    def profile(self):
        def slope(r, y):
            rest = self.discount * y[0] - self.wage - self.push * r * y[1] - y[1] ** 2 / 2
            return np.array([y[1], 2 * rest / self.sigma**2])

        r, singular = np.linspace(0, 1, 200), np.diag([0.0, 1.0 - self.state_dim])
        guess = np.array([1 - r**2, -2 * r])
        run = solve_bvp(slope, lambda a, b: np.array([a[1], b[0]]), r, guess, S=singular, tol=1e-7, max_nodes=10**5)
        assert run.success
        return run.sol


class Escape(Ball):
    """Pay for the time until the exit, with no discount. By Cole and Hopf, exp(V/σ²) is a Bessel function."""

    push = 0.0

    def __init__(self, draws):
        self.wage = -draws.number(0.7, 3.0)
        super().__init__(draws, 0.0)

    def profile(self):
        order, k, variance = self.state_dim / 2 - 1, math.sqrt(-2 * self.wage) / self.sigma**2, self.sigma**2

        def log_psi(r):
            return np.log(gamma(order + 1) * iv(order, k * r) / (k * r / 2) ** order)

        return lambda r: [variance * (log_psi(r) - log_psi(1)), variance * k * iv(order + 1, k * r) / iv(order, k * r)]


class Dividends(Sum):
    """Pay dividends out of one reserve until ruin, which a claim can cause from any level."""

    span, reach, nodes, edges, window = (0.0, 40.0), (0.0, 8.0), 2001, ("exit", "reflect"), 5.0

    def __init__(self, draws):
        claims = -draws.each(0.5, 1.5), draws.each(0.2, 0.6)
        self.premium, self.satiety = draws.each(1.2, 2.0), draws.number(0.3, 0.8)
        start, bounds = draws.each(2.0, 4.0), {"state_bounds": POSITIVE, "action_bounds": POSITIVE, "boundary": "exit"}
        discount = draws.number(0.05, 0.2)
        super().__init__(
            start, draws.each(0.6, 1.4), None, claims, discount=discount, initial_spread=start / 2, **bounds
        )

    def speed(self, y, u):
        return self.premium - u + 0 * y

    def income(self, y, u):
        return 0 * y - torch.expm1(-self.satiety * u) / self.satiety


class Workloads(Sum):
    """Serve queues whose noise has a common part. Idling at zero has a price."""

    span, reach, nodes = (0.0, 12.0), (0.0, 8.0), 1200

    def __init__(self, draws):
        self.arrivals, self.holding = draws.each(0.3, 1.0), draws.each(0.7, 2.0)
        self.paid, self.common = (-draws.number(0.1, 1.0), 0.0), draws.number(0.2, 0.7)
        keywords = {"state_bounds": POSITIVE, "action_bounds": POSITIVE, "boundary": "reflect", "initial_spread": 0.5}
        super().__init__(draws.each(0.5, 1.5), draws.each(0.6, 1.1), discount=draws.number(0.1, 0.6), **keywords)

    def speed(self, y, u):
        return self.arrivals - u + 0 * y

    def diffusion(self, t, x, u):
        """A sum has no cross derivatives, so correlation leaves its value as it is."""
        own = math.sqrt(1 - self.common**2) * torch.diag(self.noise)
        return torch.cat([own, self.common * self.noise[:, None]], 1).expand(len(x), -1, -1)

    def income(self, y, u):
        return -self.holding * y - u**2 / 2

    def reflection_reward(self, t, x):
        return torch.full_like(x, self.paid[0])


class Households(Sum):
    """Impatient households run their savings down to a borrowing limit, and stay on it."""

    span, reach, nodes, levels = (0.0, 8.0), (0.4, 3.4), 2401, 601
    edges, window = ("constrain", "constrain"), 10.0

    def __init__(self, draws):
        self.wage, self.aversion = (draws.each(0.7, 1.3) * 100).round() / 100, draws.each(1.5, 3.0)
        self.rate, start = draws.number(0.01, 0.03), draws.each(0.7, 2.0)
        keywords = {"state_bounds": POSITIVE, "action_bounds": POSITIVE, "boundary": "constrain"}
        super().__init__(start, 0 * start, discount=draws.number(0.08, 0.2), initial_spread=start / 2, **keywords)

    def speed(self, y, u):
        return self.wage + self.rate * y - u

    def income(self, y, u):
        return 0 * y + u ** (1 - self.aversion) / (1 - self.aversion)

    def keep(self, before, after):
        return after.clamp_min(0)


class Rotors(Sum):
    """A chain of angles, each rewarded for its alignment with the one before."""

    span, reach, nodes, edges = (0.0, 2 * math.pi), (-4.0, 4.0), 800, ("wrap", "wrap")

    def __init__(self, draws):
        self.spin, self.phase, self.cost = draws.each(-0.8, 0.8), draws.each(-3.0, 3.0), draws.each(0.4, 1.0)
        # Whole numbers with a whole inverse map the torus onto itself.
        differences = (torch.eye(draws.dim) - torch.eye(draws.dim + 1)[:-1, 1:]).double()
        start = draws.each(0.0, 2 * math.pi)
        super().__init__(
            start,
            draws.each(0.5, 0.9),
            differences,
            initial_state=start,
            discount=draws.number(0.2, 0.8),
            state_bounds=self.span,
            boundary="wrap",
            initial_spread=1.0,
        )

    def speed(self, y, u):
        return self.spin + u + 0 * y

    def income(self, y, u):
        return torch.cos(y - self.phase) - 1 - self.cost * u**2

    def keep(self, before, after):
        return after % (2 * math.pi)


class Switches(Thrust):
    """Each thruster is on or off, so that the actions are the corners of a cube."""

    reach, levels = (0.0, 1.0), 2

    def __init__(self, draws):
        super().__init__(draws, action_choices=list(itertools.product(self.reach, repeat=draws.dim)))

    def speed(self, y, u):
        return super().speed(y, 2 * u - 1)


class LongRun(Wells):
    def __init__(self, draws):
        super().__init__(draws, jumps=draws.chance(), discount=0.0, average_reward=True)

    @property
    def average(self):
        return self.mean_reward()


class Regimes(RandomProblem):
    """A regulator whose drift and target move through three regimes in a ring. The last coordinate is the regime."""

    def __init__(self, draws):
        d = draws.dim
        self.A, self.targets = 0.6 * draws.normal(3, d, d) / math.sqrt(d), draws.normal(3, d)
        self.costs, self.rate, self.sigma = draws.each(0.3, 2.0, 3), draws.number(0.2, 1.5), draws.number(0.2, 0.6)
        super().__init__(
            initial_state=[*draws.each(-1.0, 1.0).tolist(), 0.0],
            action_dim=d,
            discount=draws.number(0.1, 0.8),
            stationary=True,
            integer_states=[d],
            state_bounds=([-math.inf] * d + [0], [math.inf] * d + [2]),
            initial_spread=[0.5] * d + [0.0],
            jumps=PoissonJumps([[1.0]], [self.rate], compensated=False),
        )

    def drift(self, t, x, u):
        moved = (self.A[x[:, -1].round().long()] @ x[:, :-1, None])[..., 0] + u
        return torch.cat([moved, 0 * x[:, -1:]], 1)

    def diffusion(self, t, x, u):
        return torch.cat([torch.full_like(x[:, :-1], self.sigma), 0 * x[:, -1:]], 1)

    def jump(self, t, x, u, z):
        return torch.cat([0 * x[:, :-1], torch.where(x[:, -1:] > 1.5, -2 * z, z)], 1)

    def reward(self, t, x, u):
        regime = x[:, -1].round().long()
        return -(x[:, :-1] - self.targets[regime]).square().sum(1) - self.costs[regime] * u.square().sum(1)

    def states(self, n):
        t, x = super().states(n)
        return t, torch.cat([x[:, :-1], (torch.arange(n) % 3)[:, None]], 1)

    @stored
    def riccati(self):
        """V = −zᵀPz with z = (x, 1), by sweeps over the three coupled equations."""
        d = self.action_dim
        P, B = np.zeros((3, d + 1, d + 1)), np.eye(d + 1, d)
        for i in [2, 1, 0] * 300:
            A = np.pad(self.A[i].numpy(), (0, 1)) - (self.discount + self.rate) / 2 * np.eye(d + 1)
            miss = np.c_[np.eye(d), -self.targets[i].numpy()]
            Q = miss.T @ miss + self.rate * P[(i + 1) % 3]
            Q[d, d] += self.sigma**2 * np.trace(P[i, :d, :d])
            P[i] = solve_continuous_are(A, B, (Q + Q.T) / 2, float(self.costs[i]) * np.eye(d))
        return torch.from_numpy(P)

    def exact(self, t, x):
        regime, z = x[:, -1].round().long(), torch.cat([x[:, :-1], torch.ones_like(x[:, -1:])], 1)
        pull = (self.riccati()[regime] @ z[..., None])[..., 0]
        return -(z * pull).sum(1), -pull[:, :-1] / self.costs[regime, None]


class Basket(RandomProblem):
    """A perpetual American put on the geometric mean of correlated shares, which is itself lognormal."""

    def __init__(self, draws):
        common, own = draws.each(0.1, 0.25), draws.each(0.15, 0.35)
        self.loadings, self.strike = torch.cat([common[:, None], torch.diag(own)], 1), draws.number(1.0, 100.0)
        start = self.strike * draws.each(0.85, 1.15)
        super().__init__(
            initial_state=start,
            action_dim=0,
            discount=draws.number(0.04, 0.1),
            stationary=True,
            state_bounds=POSITIVE,
            stopping=True,
            initial_spread=0.2 * start,
        )

    def drift(self, t, x, u):
        return self.discount * x

    def diffusion(self, t, x, u):
        return x[..., None] * self.loadings

    def reward(self, t, x, u):
        return torch.zeros_like(x[:, 0])

    def stopping_reward(self, t, x):
        return (self.strike - x.log().mean(1).exp()).clamp_min(0)

    def exact(self, t, x):
        variance = float(self.loadings.mean(0).square().sum())
        trend = self.discount - float(self.loadings.square().sum(1).mean()) / 2
        power = -(trend + math.sqrt(trend**2 + 2 * variance * self.discount)) / variance
        threshold, mean = self.strike * power / (power - 1), x.log().mean(1).exp()
        return torch.where(
            mean > threshold, (self.strike - threshold) * (mean / threshold) ** power, self.strike - mean
        ), None
