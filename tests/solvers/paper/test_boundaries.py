"""`method=paper` on problems with a `boundary` or integer states, against closed forms."""

import math

import pytest
import torch
from support.paper_runs import TINY, paper_module, train

from jumpcontrol.errors import InputError
from jumpcontrol.model.jumps import PoissonJumps
from jumpcontrol.model.problem import Problem

SHORT = {"iterations": 40, "window": 1.0, "steps": 20, "k_critic": 1, "k_actor": 10, "polyak": 0, "critic_lr": 1e-2}


class Interval(Problem):
    """Brownian motion on [0, 1], paid 1 a unit of time, x at an exit and −1 for each unit of push."""

    def __init__(self, discount=1.0, **keywords):
        super().__init__(initial_state=[0.5], action_dim=1, discount=discount, state_bounds=(0.0, 1.0), **keywords)

    def drift(self, t, x, u):
        return torch.zeros_like(x)

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.5)

    def reward(self, t, x, u):
        return 1 - u[:, 0] ** 2

    def exit_reward(self, t, x):
        return x[:, 0]

    def reflection_reward(self, t, x):
        return -torch.ones_like(x)

    def stopping_reward(self, t, x):
        return x[:, 0]


class Savings(Problem):
    """Wealth that must not fall below 0, an income of 1, and a wish to spend 2."""

    def __init__(self):
        super().__init__(
            initial_state=[0.0], action_dim=1, discount=1.0, state_bounds=(0.0, math.inf), boundary="constrain"
        )

    def drift(self, t, x, u):
        return 1 - u

    def diffusion(self, t, x, u):
        return torch.zeros_like(x)

    def reward(self, t, x, u):
        return -((u[:, 0] - 2) ** 2)


class Regimes(Problem):
    """A state that flips between 0 and 1 at rate 2, and is its own reward. V(1) = 3/5."""

    def __init__(self):
        super().__init__(
            initial_state=[1.0],
            action_dim=1,
            discount=1.0,
            state_bounds=(0.0, 1.0),
            integer_states=[0],
            jumps=PoissonJumps([1.0], [2.0], compensated=False),
        )

    def drift(self, t, x, u):
        return torch.zeros_like(x)

    def diffusion(self, t, x, u):
        return torch.zeros_like(x)

    def jump(self, t, x, u, z):
        return 1 - 2 * x

    def reward(self, t, x, u):
        return x[:, 0] - u[:, 0] ** 2


# Each is the value at the initial state. Exploring with σ = 0.1 costs 0.01 a unit of time.
K = math.sqrt(8)
CASES = {
    "exit": (Interval(0.0, boundary="exit"), {"advantage": "paired"}, 0.5 + 0.99),
    "discounted exit": (Interval(boundary="exit"), {}, 0.99 + (0.5 - 0.99) / math.cosh(K / 2)),
    "reflect": (Interval(boundary="reflect"), {"advantage": "paired"}, 0.99 - 1 / (K * math.sinh(K / 2))),
    "integer": (Regimes(), {"td_error": "corrected", "detach_martingale": True}, 0.6 - 0.01),
}


@pytest.mark.parametrize("case", CASES)
def test_learns_the_value(case):
    problem, settings, value = CASES[case]
    method = train(paper_module(problem, 0.0, action_scale=1.0, **SHORT | settings)).method
    learned = method.critic(torch.zeros(1, 1), method.system.initial_state[None], method.system)
    assert learned.item() == pytest.approx(value, rel=0.06)


def test_actions_are_paid_as_the_constraint_leaves_them():
    method = paper_module(Savings(), 0.0, start_spread=0.0, action_scale=1.0, advantage="paired", **TINY).method
    with torch.no_grad():
        method.actor.net.last[..., -1] = 2
    rollout = method.next_rollout().whole
    torch.testing.assert_close(rollout.rewards, -torch.ones_like(rollout.rewards), atol=1e-3, rtol=0)
    assert rollout.x.min() >= 0


@pytest.mark.parametrize(
    "keywords", [{"stopping": True}, {"action_choices": [[0.0], [1.0]]}, {"average_reward": True, "discount": 0.0}]
)
def test_what_it_cannot_solve_is_refused_by_name(keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        paper_module(Interval(boundary="reflect", **keywords), 0.0, **TINY)
