import pytest
import torch
from support.hjb import hjb_residual

from benchmarks.outside_problems import CASES
from jumpcontrol import check_problem
from jumpcontrol.problems.references.reference import Reference

# The value and the first actions at t = 0 and the initial state, computed independently.
KNOWN = {
    "cross_term": (-0.535184 / 2 - 0.105551 + 0.719149, [-0.394449 - 0.788897]),
    "fishery": (-17.611804 / 0.6 - 176.118039, [0.210297 * 0.6]),
    "controlled_diffusion": (-0.618034 * 0.45, [-0.36 / (1.618034 + 0.0018)]),
    "controlled_intensity": (-2.618710, [-0.4796646 / (2 + 20 * 0.4796646)]),
    "consumption": (3.250212 / 0.7, [0.474979, 0.0196620]),
    "two_modes": (0.0, [0.0]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_answer_solves_the_examples_hjb_equation(name):
    case = CASES[name]
    check_problem(case.problem())
    assert hjb_residual(case.problem(), case.reference, case.gamma) < 1e-7


@pytest.mark.parametrize("name", CASES)
def test_a_value_one_percent_off_does_not(name):
    case = CASES[name]
    wrong = Reference(lambda t, x: 1.01 * case.reference.value(t, x), case.reference.policy)
    assert hjb_residual(case.problem(), wrong, case.gamma) > 1e-5


@pytest.mark.parametrize("name", CASES)
def test_the_answer_matches_known_numbers(name):
    reference, (value, action) = CASES[name].reference, KNOWN[name]
    t, x = torch.zeros(1, 1).double(), CASES[name].problem().initial_state[None].double()
    assert reference.value(t, x).item() == pytest.approx(value, rel=5e-6)
    assert reference.policy(t, x).mean()[0, : len(action)].tolist() == pytest.approx(action, rel=5e-6)


def test_the_finite_horizon_answer_ends_at_the_terminal_reward():
    case, x = CASES["controlled_intensity"], torch.linspace(-1, 2, 30).double().reshape(3, 10)
    at_the_end = case.reference.value(torch.ones(3, 1).double(), x)
    torch.testing.assert_close(at_the_end[:, 0], case.problem().terminal_reward(x))
