import pytest
import torch
from support.training import prepared, train

from benchmarks.invented_problems import CASES as INVENTED
from benchmarks.invented_problems import stated
from benchmarks.outside_problems import CASES
from benchmarks.suites import built_in
from benchmarks.units import restated
from jumpcontrol import Problem
from jumpcontrol.reporting.errors import measure_errors

# Each stands for a kind of problem that a plain actor-critic gets wrong.
KINDS = {
    "entropy and jumps": (lambda: built_in("lq", dim=2), 200),
    "periodic": (lambda: built_in("lq_periodic", 0.0), 250),
    "a first policy of infinite value": (INVENTED["unstable_cheap"], 600),
    "no noise and a discount of 0.01": (INVENTED["double_integrator"], 400),
    "a target far from the start": (INVENTED["far_target"], 500),
    "amounts of a positive state": (INVENTED["amounts_averse"], 350),
    "other units": (lambda: restated(CASES["fishery"], 1e6, 1e-3, 1e-3, 1e6), 350),
    "a value close to infinite": (lambda: CASES["consumption"], 400),
    "a terminal reward alone": (INVENTED["terminal_wealth"], 200),
    "far from quadratic": (INVENTED["double_well"], 350),
    "a feedback equilibrium": (INVENTED["feedback_game_2"], 350),
    "agents that share a backward pass": (lambda: built_in("game", agents=5), 200),
    "two modes": (lambda: CASES["two_modes"], 450),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_learns_the_known_answer(kind):
    make, iterations = KINDS[kind]
    case = make()
    method = train(prepared(case.problem(), case.gamma, iterations=iterations))
    networks = method.system, method.actor, method.critic
    errors = measure_errors(*networks, case.reference, case.gamma, 0, case.window, steps=100, paths=32)
    assert errors["error_value"] < 1e-3
    assert errors["error_mean_control"] < 1e-3
    assert errors["error_control"] < 5e-3


def test_it_stops_once_a_round_changes_nothing():
    method = train(prepared(INVENTED["unstable"]().problem(), batch_size=64, hidden=8))
    assert method.schedule.rounds == 1
    assert method.iteration < method.settings.max_iterations / 3


def test_a_reward_with_a_kink_is_not_used_as_a_feature():
    """−|x|/β satisfies the equation at every state but one, yet the true value at 0 is −σ/(β√(2β))."""
    problem = stated(
        Problem,
        {"initial_state": [0.0], "action_dim": 1, "discount": 2.0},
        drift=lambda t, x, u: 0 * x,
        diffusion=lambda t, x, u: 1 + 0 * x,
        reward=lambda t, x, u: -(x.abs() + u**2)[:, 0],
    )
    method = train(prepared(problem(), iterations=250))
    origin = torch.zeros(1, 1, dtype=torch.float64)
    assert method.critic(origin, origin, method.system).item() == pytest.approx(-0.25, rel=0.03)


def test_a_terminal_reward_with_a_kink_is_met_by_the_fit():
    """V(0, 0) = −E|W₁| = −√(2/π)."""
    problem = stated(
        Problem,
        {"initial_state": [0.0], "action_dim": 1, "discount": 0.0, "horizon": 1.0},
        drift=lambda t, x, u: 0 * x,
        diffusion=lambda t, x, u: 1 + 0 * x,
        reward=lambda t, x, u: -(u**2)[:, 0],
        terminal_reward=lambda x: -x[:, 0].abs(),
    )
    method = train(prepared(problem(), iterations=300))
    origin = torch.zeros(1, 1, dtype=torch.float64)
    assert method.critic(origin, origin, method.system).item() == pytest.approx(-0.7979, rel=0.03)
