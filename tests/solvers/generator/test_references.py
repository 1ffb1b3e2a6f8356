"""Short runs against exact answers. Each problem stands for a kind that a plain actor-critic gets wrong."""

import pytest
from support.known_problems import CASES as KNOWN
from support.training import FULL_SIZE, LEAN, prepared, train

from benchmarks.outside_problems import CASES
from benchmarks.suites import built_in
from benchmarks.units import restated
from jumpcontrol.reporting.errors import measure_errors

AGAINST_A_REFERENCE = {
    "periodic": (lambda: built_in("lq_periodic", 0.0), 100),
    "a first policy of infinite value": (KNOWN["unstable"], 200),
    "amounts of a positive state, in other units": (lambda: restated(CASES["fishery"], 1e6, 1e-3, 1e-3, 1e6), 120),
    "no noise and a discount of 0.01": (KNOWN["double_integrator"], None),
    "a target far from the start": (KNOWN["far_target"], 200),
    "a terminal reward alone": (KNOWN["terminal_wealth"], 96),
    "far from quadratic": (KNOWN["double_well"], 100),
    "a feedback equilibrium": (KNOWN["feedback_game_2"], 128),
    "best responses that amplify each other's ripples": (KNOWN["commons"], 160),
    "entropy, jumps, and more features than paths": (lambda: built_in("lq", dim=20), 100),
    "agents that share a backward pass": (lambda: built_in("game", agents=5), 80),
}


@pytest.mark.parametrize("kind", AGAINST_A_REFERENCE)
def test_it_learns_the_known_answer(kind):
    make, iterations = AGAINST_A_REFERENCE[kind]
    known = make()
    problem = known.problem()
    size = FULL_SIZE if problem.state_dim > 10 else LEAN
    method = train(prepared(problem, known.gamma, iterations=iterations, max_iterations=320, **size))
    networks = method.system, method.actor, method.critic
    errors = measure_errors(*networks, known.reference, known.gamma, 0, known.window, steps=50, paths=16)
    assert errors["error_value"] < 1e-3
    assert errors["error_mean_control"] < 1e-3
    assert errors["error_control"] < 5e-3


def test_the_flow_learns_both_modes():
    """A policy on one of them is at a divergence of log 2."""
    known = CASES["two_modes"]
    method = train(prepared(known.problem(), known.gamma, iterations=160, **LEAN))
    networks = method.system, method.actor, method.critic
    errors = measure_errors(*networks, known.reference, known.gamma, 0, known.window, steps=30, paths=16)
    assert errors["error_control"] < 5e-3
