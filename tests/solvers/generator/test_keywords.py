"""The actor-critic against a known answer for each keyword."""

import math

import pytest
import torch
from scipy.optimize import brentq
from support.known_problems import stated
from support.training import FULL_SIZE, prepared, trained_answer

from benchmarks.cases import case
from benchmarks.random_problems.base import Draws
from benchmarks.random_problems.keywords import Regimes
from benchmarks.score import errors_of
from jumpcontrol import CompoundPoisson, Problem

T = torch.zeros(3, 1)


def brownian(keywords, **methods):
    coefficients = {"drift": lambda t, x, u: 0 * x, "diffusion": lambda t, x, u: 1 + 0 * x}
    return stated(Problem, {"initial_state": [0.5], "action_dim": 1, **keywords}, **coefficients | methods)()


def assert_values(problem, states, expected, iterations=80, tolerance=0.02):
    x = torch.tensor(states)[:, None]
    torch.testing.assert_close(trained_answer(problem, iterations).value(T, x), expected(x), atol=tolerance, rtol=0)


def test_the_mean_time_to_an_exit_needs_no_discount():
    keywords = {"discount": 0.0, "state_bounds": (-1.0, 1.0), "boundary": "exit"}
    assert_values(brownian(keywords, reward=lambda t, x, u: 1 - u[:, 0] ** 2), [-0.5, 0.5, 0.95], lambda x: 1 - x**2)


def test_each_push_at_a_reflecting_face_is_paid_for():
    problem = brownian(
        {"discount": 0.5, "state_bounds": (0.0, math.inf), "boundary": "reflect"},
        reward=lambda t, x, u: -(u[:, 0] ** 2),
        reflection_reward=lambda t, x: -1 + 0 * x,
    )
    assert_values(problem, [0.0, 0.5, 1.5], lambda x: -torch.exp(-x))


def test_an_angle_wraps():
    keywords = {"discount": 0.5, "state_bounds": (0.0, 2 * math.pi), "boundary": "wrap"}
    assert_values(brownian(keywords, reward=lambda t, x, u: (x.cos() - u**2)[:, 0]), [0.1, 2.0, 6.2], torch.cos, 48)


def test_ruin_by_a_jump_leaves_the_value_at_the_bound_free():
    """The discounted chance of ruin under exponential claims is (1 − R)·e^(−Rx), not 1 at x = 0."""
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
    root = brentq(lambda r: -1.5 * r + r / (1 - r) - 0.2, 0.1, 0.9)
    assert_values(problem(), [0.05, 1.0, 2.0], lambda x: (root - 1) * torch.exp(-root * x), 128, 0.03)


def test_the_long_run_mean_of_a_regulator():
    problem = brownian(
        {"discount": 0.0, "average_reward": True}, drift=lambda t, x, u: u, reward=lambda t, x, u: -(x**2 + u**2)[:, 0]
    )
    answer, x = trained_answer(problem, 120), torch.tensor([[-1.0], [0.5], [1.0]])
    assert answer.average_reward.item() == pytest.approx(-1, rel=0.01)
    torch.testing.assert_close(answer.action(T, x), -x, atol=0.02, rtol=0)


def test_choices_with_entropy_follow_the_gibbs_policy():
    """The action moves nothing, so π ∝ exp(f/γ) at every state."""
    problem = brownian(
        {"discount": 1.0, "action_choices": [[0.0], [1.0], [3.0]]},
        drift=lambda t, x, u: -x,
        reward=lambda t, x, u: (u * x - u**2 / 4)[:, 0],
    )
    x, choices = torch.tensor([[-0.3], [0.5], [1.0]]), torch.tensor([0.0, 1.0, 3.0])
    mean = ((choices * x - choices**2 / 4) / 0.5).softmax(1) @ choices
    torch.testing.assert_close(trained_answer(problem, 80, 0.5).action(T, x)[:, 0], mean, atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("name", "iterations", "action"), [("huggett", 200, 3e-3), ("pricing", 160, 3e-2), ("leland", 96, None)]
)
def test_a_borrowing_limit_a_stock_and_a_default(name, iterations, action):
    errors = errors_of(case(name), trained_answer(case(name), iterations, **FULL_SIZE))
    assert errors["value"] < 1e-3
    assert action is None or errors["action"] < action


def test_the_edges_are_learned_though_paths_crowd_in_the_middle():
    """Without more draws from there, the slope collapses past x = 10, and the action's error is 3e-2."""
    errors = errors_of(case("dividends"), trained_answer(case("dividends"), None, max_iterations=256, **FULL_SIZE))
    assert errors["value"] < 1e-3
    assert errors["action"] < 5e-3


def test_each_regime_among_many_states_has_a_quadratic_of_its_own():
    """The least squares of the true value and action on the fixed features leaves nothing."""
    problem = Regimes(Draws(0, 4))
    method, (t, x) = prepared(problem).method, problem.states(300)
    critic = torch.cat(method.critic.features(t, x, method.system), -1)[0, :, : method.critic.fixed]
    actor = method.actor.features(t, x, method.system).linear[0, :, : method.actor.fixed]
    for features, truth in zip((critic, actor), problem.exact(t, x), strict=True):
        features = features.detach()
        torch.testing.assert_close(features @ torch.linalg.pinv(features, rtol=1e-10) @ truth, truth)
    assert method.critic.ridges is None
