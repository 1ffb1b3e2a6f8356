"""The actor-critic against a known answer for each keyword. In each, the keyword changes the best action."""

import math

import pytest
import torch
from scipy.optimize import brentq
from support.known_problems import stated
from support.training import trained_answer

from benchmarks.cases import case
from benchmarks.extensions import EXTENSIONS
from benchmarks.random_problems import keywords
from benchmarks.random_problems.base import Draws
from benchmarks.score import errors_of
from jumpcontrol import CompoundPoisson, Problem

T = torch.zeros(3, 1)
# The class, its number of states, the iterations, and the largest squared error. Without training, that is about 1.
DRAWN = {
    "exit": (keywords.Survival, 1, 256, 0.5),
    "reflect": (keywords.Workloads, 1, 192, 0.05),
    "constrain": (keywords.Households, 1, 160, 0.1),
    "wrap": (keywords.Rotors, 1, 96, 0.04),
    "integer_states": (keywords.Regimes, 2, 96, 0.2),
    "stopping": (keywords.Basket, 2, 128, 0.04),
    "action_choices": (keywords.Switches, 1, 256, 0.3),
    "average_reward": (keywords.LongRun, 1, 64, 0.01),
    "action_bounds": (EXTENSIONS["action_bounds"], 2, 96, 0.25),
    "discount": (EXTENSIONS["discount"], 2, 64, 0.15),
    "dates": (EXTENSIONS["dates"], 2, 96, 0.2),
    "stopping_dates": (EXTENSIONS["stopping_dates"], 2, 192, 0.25),
    "impulse_dim": (EXTENSIONS["impulse_dim"], 3, 256, 0.4),
    "recursive": (EXTENSIONS["recursive"], 2, 224, 0.02),
}


@pytest.mark.parametrize("keyword", DRAWN)
def test_it_learns_the_known_answer(keyword):
    kind, states, iterations, limit = DRAWN[keyword]
    problem = kind(Draws(0, states))
    problem.name = f"small {keyword}"
    errors = errors_of(problem, trained_answer(problem, iterations))
    assert max(errors.values()) < limit


def test_a_price_that_sets_a_jump_rate():
    errors = errors_of(case("pricing"), trained_answer(case("pricing"), 256))
    assert max(errors.values()) < 0.03


def test_ruin_by_a_jump_leaves_the_value_at_the_bound_free():
    """The discounted chance of ruin under exponential claims is (1 − R)·e^(−Rx), not 1 at x = 0.

    Costates that missed how the chance of a fatal claim changes left an error of 0.13.
    """
    claims = CompoundPoisson(1.0, torch.distributions.Exponential(1.0), compensated=False)
    problem = stated(
        Problem,
        {
            "initial_state": [1.0],
            "action_dim": 1,
            "discount": 0.2,
            "jumps": claims,
            "state_bounds": (0.0, math.inf),
            "boundary": "exit",
        },
        drift=lambda t, x, u: 1.5 + 0 * x,
        jump=lambda t, x, u, z: -z,
        reward=lambda t, x, u: -(u[:, 0] ** 2),
        exit_reward=lambda t, x: -1 + 0 * x[:, 0],
    )
    root, x = brentq(lambda r: -1.5 * r + r / (1 - r) - 0.2, 0.1, 0.9), torch.tensor([[0.5], [1.0], [2.0]])
    value = trained_answer(problem(), 192).value(T, x)
    torch.testing.assert_close(value, (root - 1) * torch.exp(-root * x), atol=0.05, rtol=0)


def test_choices_with_entropy_follow_the_gibbs_policy():
    """The action moves nothing, so π ∝ exp(f/γ) at every state."""
    problem = stated(
        Problem,
        {"initial_state": [0.5], "action_dim": 1, "discount": 1.0, "action_choices": [[0.0], [1.0], [3.0]]},
        drift=lambda t, x, u: -x,
        diffusion=lambda t, x, u: 1 + 0 * x,
        reward=lambda t, x, u: (u * x - u**2 / 4)[:, 0],
    )
    x, choices = torch.tensor([[-0.3], [0.5], [1.0]]), torch.tensor([0.0, 1.0, 3.0])
    mean = ((choices * x - choices**2 / 4) / 0.5).softmax(1) @ choices
    torch.testing.assert_close(trained_answer(problem(), 128, 0.5).action(T, x)[:, 0], mean, atol=0.1, rtol=0)
