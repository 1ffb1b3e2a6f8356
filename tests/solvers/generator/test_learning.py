"""Each problem stands for a kind that a plain actor-critic gets wrong. The runs are short, and the limits loose."""

import math

import pytest
import torch
from support.known_problems import CASES as KNOWN
from support.known_problems import stated
from support.runs import Landing
from support.training import LEAN, prepared, train, trained_answer

from benchmarks.cases import case
from benchmarks.outside_problems import CASES
from benchmarks.score import errors_of
from benchmarks.suites import built_in
from benchmarks.units import restated
from jumpcontrol import Problem
from jumpcontrol.reporting.errors import measure_errors

# The case, the iterations, and the largest squared error. An untrained answer has an error of about 1.
PUBLIC = {
    "a switching control": ("bang_bang", 96, 0.3),
    "a kinked payoff and no running reward": ("call_spread", 192, 0.4),
    "a jump onto a bound": ("wipeout", 192, 0.15),
}
AGAINST_A_REFERENCE = {
    "periodic": (lambda: built_in("lq_periodic", 0.0), None, 5e-3),
    "a first policy of infinite value": (KNOWN["unstable"], None, 1e-3),
    "amounts of a positive state, in other units": (lambda: restated(CASES["fishery"], 1e6, 1e-3, 1e-3, 1e6), 48, 1e-2),
    "no noise and a discount of 0.01": (KNOWN["double_integrator"], None, 1e-3),
    "a terminal reward alone": (KNOWN["terminal_wealth"], 192, 0.15),
    "a feedback equilibrium": (KNOWN["feedback_game_2"], 224, 5e-3),
    "two modes, of which one alone is at a divergence of log 2": (lambda: CASES["two_modes"], 160, 0.3),
}


@pytest.mark.parametrize("kind", PUBLIC)
def test_it_approaches_a_public_problems_answer(kind):
    name, iterations, limit = PUBLIC[kind]
    errors = errors_of(case(name), trained_answer(case(name), iterations))
    assert max(errors.values()) < limit


@pytest.mark.parametrize("kind", AGAINST_A_REFERENCE)
def test_it_learns_the_known_answer(kind):
    make, iterations, limit = AGAINST_A_REFERENCE[kind]
    known = make()
    method = train(prepared(known.problem(), known.gamma, iterations=iterations, max_iterations=128, **LEAN))
    networks = method.system, method.actor.double(), method.critic.double()
    errors = measure_errors(*networks, known.reference, known.gamma, 0, known.window, steps=30, paths=16)
    assert errors["error_control"] < limit
    assert known.gamma or errors["error_value"] < limit


def test_growth_with_strong_curvature_does_not_end_in_infinite_consumption():
    """V = 0 with c = ∞ solves the equation too. With these parameters a third of the output is saved."""
    positive = (0.0, math.inf)
    problem = stated(
        Problem,
        {
            "initial_state": [4.0],
            "action_dim": 1,
            "discount": 0.05,
            "state_bounds": positive,
            "action_bounds": positive,
        },
        drift=lambda t, x, u: x.sqrt() - 0.1 * x - u,
        reward=lambda t, x, u: -0.5 / u[:, 0] ** 2,
    )
    answer, t, k = trained_answer(problem(), 64), torch.zeros(3, 1), torch.tensor([[3.0], [4.0], [9.0]])
    torch.testing.assert_close(answer.action(t, k), 2 / 3 * k.sqrt(), rtol=0.15, atol=0)
    torch.testing.assert_close(answer.value(t, k), -6.75 / k.sqrt(), rtol=0.1, atol=0)


def test_a_heavy_terminal_penalty_is_met():
    """dX = u dt at the cost ∫ u² + 1000 X²: V = −x² / (1 − t + 0.001)."""
    answer = trained_answer(Landing(), 64)
    t, x = torch.tensor([[0.0], [0.5]]), torch.tensor([[1.0], [0.5]])
    torch.testing.assert_close(answer.value(t, x), -(x**2) / (1.001 - t), rtol=0.1, atol=0)
    torch.testing.assert_close(answer.action(t, x), -x / (1.001 - t), rtol=0.15, atol=0)
