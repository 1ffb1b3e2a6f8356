"""Small problems for tests, each with an answer that owes nothing to the solver."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_continuous_are
from scipy.sparse import diags
from scipy.sparse.linalg import spsolve
from torch import Tensor

from benchmarks.outside_problems import Case
from jumpcontrol import CompoundPoisson, Game, Problem
from jumpcontrol.problems.linear_quadratic import LinearQuadratic
from jumpcontrol.problems.references.catalog import reference_for
from jumpcontrol.problems.references.reference import Reference

POSITIVE = (0.0, math.inf)


def stated(base: type[Problem], keywords: dict, **methods: Callable) -> Callable[[], Problem]:
    """A problem from its keywords and its coefficients as plain functions."""
    kind = type("Invented", (base,), {name: staticmethod(method) for name, method in methods.items()})
    return lambda: kind(**keywords)


def matrices(gamma: float, window: float, **arguments: object) -> Case:
    def problem() -> Problem:
        return LinearQuadratic(**arguments)

    return Case(problem, gamma, reference_for(problem(), gamma), window, 500)


def dense(states: int, actions: int, gamma: float) -> Case:
    """Random full matrices, with a drift that is unstable in several directions."""
    random = np.random.default_rng(states)

    def draw(rows: int, columns: int) -> np.ndarray:
        return random.normal(size=(rows, columns)) / math.sqrt(columns)

    q, r = draw(states, states), draw(actions, actions)
    return matrices(
        gamma,
        5.0,
        A=0.5 * draw(states, states),
        B=draw(states, actions),
        Q=q @ q.T + 0.3 * np.eye(states),
        R=r @ r.T + 0.3 * np.eye(actions),
        noise=0.3 * draw(states, states),
        initial_state=np.ones(states),
        discount=0.3,
    )


def far_target() -> Case:
    """The state starts at 0 and is wanted at 50, a hundred standard deviations away."""
    h = (math.sqrt(4.25) - 0.5) / 2
    problem = stated(
        Problem,
        {"initial_state": [0.0], "action_dim": 1, "discount": 0.5},
        drift=lambda t, x, u: u,
        diffusion=lambda t, x, u: 0.4 + 0 * x,
        reward=lambda t, x, u: -((x - 50) ** 2 + u**2)[:, 0],
    )
    answer = Reference.closed_form(lambda t, x: -h * (x - 50) ** 2 - h * 0.32, lambda t, x: -h * (x - 50))
    return Case(problem, 0.0, answer, 6.0, 300)


def tracking() -> Case:
    """Follow sin t, with no period declared. V = −h x² + 2 Im(c e^(it)) x + g(t)."""
    h = (math.sqrt(5) - 1) / 2
    c = 1 / (1 + h - 1j)

    def value(t: Tensor, x: Tensor) -> Tensor:
        wave = torch.exp(1j * t)
        g = -0.09 * h + (abs(c) ** 2 - 1) / 2 + ((1 - c**2) / 2 * wave**2 / (1 - 2j)).real
        return -h * x**2 + 2 * (c * wave).imag * x + g

    problem = stated(
        Problem,
        {"initial_state": [1.0], "action_dim": 1, "discount": 1.0},
        drift=lambda t, x, u: u,
        diffusion=lambda t, x, u: 0.3 + 0 * x,
        reward=lambda t, x, u: -((x - t.sin()) ** 2 + u**2)[:, 0],
    )
    return Case(
        problem,
        0.0,
        Reference.closed_form(value, lambda t, x: (c * torch.exp(1j * t)).imag - h * x),
        8.0,
        400,
    )


def amounts(power: float) -> Case:
    """Merton's consumption problem with both controls in money, not as shares of wealth."""
    share = 0.05 / (0.04 * (1 - power))
    rate = (0.1 - power * (0.03 + 0.05 * share / 2)) / (1 - power)
    problem = stated(
        Problem,
        {
            "initial_state": [100.0],
            "action_dim": 2,
            "discount": 0.1,
            "state_bounds": POSITIVE,
            "action_bounds": ([-math.inf, 0.0], math.inf),
        },
        drift=lambda t, x, u: 0.03 * x + 0.05 * u[:, :1] - u[:, 1:],
        diffusion=lambda t, x, u: 0.2 * u[:, :1],
        reward=lambda t, x, u: u[:, 1] ** power / power,
    )
    answer = Reference.closed_form(
        lambda t, x: rate ** (power - 1) * x**power / power, lambda t, x: x * x.new_tensor([share, rate])
    )
    return Case(problem, 0.0, answer, 20.0, 400)


def terminal_wealth() -> Case:
    """Merton with no running reward: only 2√x at T = 2."""
    problem = stated(
        Problem,
        {"initial_state": [1.0], "action_dim": 1, "discount": 0.0, "horizon": 2.0, "state_bounds": POSITIVE},
        drift=lambda t, x, u: x * (0.02 + 0.06 * u),
        diffusion=lambda t, x, u: 0.4 * x * u,
        reward=lambda t, x, u: 0 * x[:, 0],
        terminal_reward=lambda x: 2 * x[:, 0].sqrt(),
    )
    answer = Reference.closed_form(lambda t, x: 2 * x.sqrt() * torch.exp(0.02125 * (2 - t)), lambda t, x: 0.75 + 0 * x)
    return Case(problem, 0.0, answer, 2.0, 100)


def growth() -> Case:
    """Ramsey's model without noise. With risk aversion equal to capital's share, consumption is linear."""
    rate = (0.03 + 0.7 * 0.05) / 0.3
    problem = stated(
        Problem,
        {
            "initial_state": [1.0],
            "action_dim": 1,
            "discount": 0.03,
            "state_bounds": POSITIVE,
            "action_bounds": POSITIVE,
        },
        drift=lambda t, x, u: x**0.3 - 0.05 * x - u,
        reward=lambda t, x, u: u[:, 0] ** 0.7 / 0.7,
    )
    answer = Reference.closed_form(lambda t, x: rate**-0.3 * (x**0.7 / 0.7 + 1 / 0.03), lambda t, x: rate * x)
    return Case(problem, 0.0, answer, 60.0, 600)


def insurance() -> Case:
    """Keep a share u of exponential claims, under exponential utility. V = −e^(−x) / (β − growth)."""
    share = 2 * (1 - 1.6**-0.5)
    rate = 0.5 + 0.8 * share - 0.2 - (1 / (1 - share / 2) - 1) - 0.02
    claims = CompoundPoisson(1.0, torch.distributions.Gamma(1.0, 2.0), compensated=False)
    problem = stated(
        Problem,
        {
            "initial_state": [2.0],
            "action_dim": 1,
            "discount": 0.5,
            "jumps": claims,
            "action_bounds": (0.0, 1.0),
        },
        drift=lambda t, x, u: 0.8 * u - 0.2,
        diffusion=lambda t, x, u: 0.2 + 0 * x,
        jump=lambda t, x, u, z: -u * z,
        reward=lambda t, x, u: -torch.exp(-x[:, 0]),
    )
    answer = Reference.closed_form(lambda t, x: -torch.exp(-x) / rate, lambda t, x: share + 0 * x)
    return Case(problem, 0.0, answer, 5.0, 250)


def on_grid(cost: Callable[[Tensor], Tensor], limit: float, pull: Callable[[Tensor], Tensor]) -> Case:
    """dX = (pull(X) + u) dt + 0.5 dW with |u| ≤ limit and reward −cost(X) − u², by policy iteration on a grid."""
    x, step = torch.linspace(-8, 8, 8001, dtype=torch.float64), 0.002
    u = np.zeros(len(x))
    for _ in range(30):
        drift = (pull(x).numpy() + u).clip(-100, 100) / (2 * step)
        up, down = 0.125 / step**2 + drift, 0.125 / step**2 - drift
        up[-1] = down[0] = 0
        equation = diags([-down[1:], 0.5 + up + down, -up[:-1]], [-1, 0, 1], format="csc")
        value = spsolve(equation, -cost(x).numpy() - u**2)
        u = (np.gradient(value, step) / 2).clip(-limit, limit)
    curve = CubicSpline(x, value)
    problem = stated(
        Problem,
        {"initial_state": [1.0], "action_dim": 1, "discount": 0.5, "action_bounds": (-limit, limit)},
        drift=lambda t, x, u: pull(x) + u,
        diffusion=lambda t, x, u: 0.5 + 0 * x,
        reward=lambda t, x, u: -(cost(x) + u**2)[:, 0],
    )
    answer = Reference.closed_form(
        lambda t, x: torch.from_numpy(curve(x)),
        lambda t, x: torch.from_numpy(curve(x, 1) / 2).clamp(-limit, limit),
    )
    return Case(problem, 0.0, answer, 6.0, 300)


def feedback_game(agents: int, states: int) -> Case:
    """A linear-quadratic game in which each agent's gain answers the others'; by iterated best responses."""
    random = np.random.default_rng(agents)
    A = 0.2 * np.eye(states) + 0.3 * random.normal(size=(states, states))
    B = 0.7 + 0.5 * random.normal(size=(states, agents))
    Q = 0.5 + random.uniform(size=(agents, states))
    gains, H = np.zeros((agents, states)), np.zeros((agents, states, states))
    for i in list(range(agents)) * 300:
        others = A - B @ gains + np.outer(B[:, i], gains[i]) - 0.15 * np.eye(states)
        H[i] = solve_continuous_are(others, B[:, [i]], np.diag(Q[i]), np.eye(1))
        gains[i] += (B[:, i] @ H[i] - gains[i]) / 2
    A, B, Q, H, gains = map(torch.from_numpy, (A, B, Q, H, gains))
    problem = stated(
        Game,
        {"agents": agents, "initial_state": [1.0] * states, "action_dim": 1, "discount": 0.3},
        drift=lambda t, x, u: x @ A.T + u @ B.T,
        diffusion=lambda t, x, u: 0.3 + 0 * x,
        reward=lambda t, x, u: -(x**2) @ Q.T - u**2,
    )
    answer = Reference.closed_form(
        lambda t, x: -torch.einsum("bi,nij,bj->bn", x, H, x) - 0.3 * torch.einsum("nii->n", H),
        lambda t, x: -x @ gains.T,
    )
    return Case(problem, 0.0, answer, 6.0, 300)


def commons() -> Case:
    """Three agents with log utility draw on one stock; each takes β times the stock."""
    problem = stated(
        Game,
        {
            "agents": 3,
            "initial_state": [10.0],
            "action_dim": 1,
            "discount": 0.1,
            "state_bounds": POSITIVE,
            "action_bounds": POSITIVE,
        },
        drift=lambda t, x, u: 0.25 * x - u.sum(1, keepdim=True),
        diffusion=lambda t, x, u: 0.2 * x,
        reward=lambda t, x, u: u.log(),
    )
    answer = Reference.closed_form(
        lambda t, x: (10 * (0.1 * x).log() - 7).expand(-1, 3), lambda t, x: (0.1 * x).expand(-1, 3)
    )
    return Case(problem, 0.0, answer, 20.0, 400)


_CART_POLE = [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 11, 0]]
_PUSHED = {"B": [[0], [1]], "R": 1, "initial_state": [1, 0]}
CASES: dict[str, Callable[[], Case]] = {
    "unstable": lambda: matrices(0.0, 10.0, A=1, B=1, Q=1, R=1, noise=0.3, initial_state=1, discount=0.05),
    "unstable_cheap": lambda: matrices(0.0, 10.0, A=0.5, B=1, Q=0.01, R=1, noise=0.3, initial_state=1, discount=0.1),
    "patient": lambda: matrices(
        0.1,
        20.0,
        B=1,
        Q=1,
        R=1,
        noise=0.5,
        jump_sizes=[0.5],
        jump_rates=[0.5],
        initial_state=2,
        discount=0.01,
    ),
    "double_integrator": lambda: matrices(0.0, 10.0, A=[[0, 1], [0, 0]], Q=[1, 0], discount=0.01, **_PUSHED),
    "oscillator": lambda: matrices(0.0, 10.0, A=[[0, 1], [-4, 0]], Q=1, discount=0.02, **_PUSHED),
    "cart_pole": lambda: matrices(
        0.0,
        10.0,
        A=_CART_POLE,
        B=[[0], [1], [0], [-1]],
        Q=1,
        R=1,
        initial_state=[0, 0, 0.1, 0],
        discount=0.05,
    ),
    "liquidation": lambda: matrices(0.0, 1.0, B=-1, Q=1, R=0.1, terminal=2, horizon=1, initial_state=1e4, discount=0),
    "dense_8": lambda: dense(8, 3, 0.1),
    "dense_16": lambda: dense(16, 16, 0.0),
    "dense_30": lambda: dense(30, 30, 0.0),
    "far_target": far_target,
    "tracking": tracking,
    "amounts": lambda: amounts(0.3),
    "amounts_averse": lambda: amounts(-2.0),
    "terminal_wealth": terminal_wealth,
    "growth": growth,
    "insurance": insurance,
    "kinked_cost": lambda: on_grid(lambda x: torch.maximum(x, -3 * x), math.inf, lambda x: 0 * x),
    "saturated": lambda: on_grid(lambda x: x**2, 0.4, lambda x: -0.1 * x),
    "double_well": lambda: on_grid(lambda x: (x + 1) ** 2, math.inf, lambda x: x - x**3),
    "feedback_game_2": lambda: feedback_game(2, 2),
    "feedback_game_6": lambda: feedback_game(6, 1),
    "commons": commons,
}
