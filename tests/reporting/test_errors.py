import math

import pytest
import torch
from support.exact_networks import CopyingActor, CopyingCritic
from support.sketches import KEYWORDS
from support.solutions import on_a_grid

from jumpcontrol.model.system import System
from jumpcontrol.networks.answer import Answer
from jumpcontrol.numerics.sampled_paths import sample_paths
from jumpcontrol.problems.game import PortfolioGame
from jumpcontrol.problems.linear_quadratic import LinearQuadratic
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.references.catalog import reference_for
from jumpcontrol.problems.references.reference import Reference
from jumpcontrol.reporting.errors import errors_by_agent, measure_errors


def errors(problem, gamma=0.0, gain=1.0, widen=1.0, value_gain=1.0, seed=0, steps=50, dtype=torch.float64):
    reference = reference_for(problem, gamma)
    networks = CopyingActor(reference, gain, widen), CopyingCritic(reference, value_gain)
    return measure_errors(System(problem, dtype), *networks, reference, gamma, seed, 2.0, steps, paths=8)


def scalar(unit=1.0, **changes):
    """u* = −x and V = −x², up to a constant, with the state counted in 1/unit."""
    arguments = {"B": unit, "Q": 2 / unit**2, "R": 1, "initial_state": unit, "discount": 1}
    return LinearQuadratic(**arguments | changes)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_the_reference_itself_has_no_error_because_all_noise_is_shared(gamma, dtype):
    correlated = LinearQuadratic(
        B=1,
        Q=1,
        R=[[2, 1], [1, 2]],
        noise=1,
        jump_sizes=[[1, 2]],
        jump_rates=3,
        initial_state=[1, 2],
        discount=1,
    )
    assert errors(correlated, gamma, dtype=dtype) == pytest.approx(
        dict.fromkeys(["error_state", "error_value", "error_control", "error_mean_control"], 0), abs=1e-13
    )


def test_each_policy_is_measured_on_its_own_path():
    """X = e^(−t) and X̂ = e^(−2t), so every integral is known."""

    def integral(rate):
        return -math.expm1(-2 * rate) / rate

    control = (4 * integral(4) - 4 * integral(3) + integral(2)) / integral(2)
    assert errors(scalar(), gain=2.0, steps=1000) == pytest.approx(
        {
            "error_state": (integral(4) - 2 * integral(3) + integral(2)) / integral(2),
            "error_value": (integral(8) - 2 * integral(6) + integral(4)) / integral(4),
            "error_control": control,
            "error_mean_control": control,
        },
        rel=0.01,
    )


def test_no_square_root_is_taken():
    assert errors(LQ(), value_gain=1.1)["error_value"] == pytest.approx(0.01)


def test_the_divergence_runs_from_the_reference_to_the_learned_policy():
    found = errors(LQ(dim=3), gamma=0.05, widen=2.0)["error_control"]
    assert found == pytest.approx(3 * (math.log(2) + 1 / 8 - 1 / 2))


def test_units_do_not_matter():
    small, plain = (errors(scalar(unit, noise=unit), gain=1.1) for unit in (1e-9, 1.0))
    assert small == pytest.approx(plain, rel=1e-5)


def test_a_solution_that_is_zero_throughout_has_no_error():
    assert set(errors(scalar(initial_state=0)).values()) == {0.0}


def test_the_window_ends_at_the_horizon():
    problem = scalar(horizon=0.5, noise=1)
    reference = reference_for(problem, 0.0)
    setting = (
        System(problem, torch.float64),
        CopyingActor(reference, 2.0),
        CopyingCritic(reference),
        reference,
    )
    assert measure_errors(*setting, 0.0, 0, 9.0, 20) == measure_errors(*setting, 0.0, 0, 0.5, 20)


def test_a_seed_repeats_and_another_differs():
    first, again, other = (errors(LQ(), 0.05, gain=1.1, seed=seed) for seed in (0, 0, 1))
    assert first == again != other


def test_each_agent_answers_for_its_own_mistake():
    game = PortfolioGame(agents=3)
    reference = reference_for(game, 0.0)
    networks = CopyingActor(reference, torch.tensor([1.0, 1.1, 1.2])), CopyingCritic(reference)
    control, _ = errors_by_agent(System(game, torch.float64), *networks, reference, 0, 1.0, 10)
    assert control.tolist() == pytest.approx([0, 0.01, 0.04], rel=1e-5)


def test_paths_record_every_change_of_state():
    problem = scalar(jump_sizes=0.5, jump_rates=4, compensated=False)
    policy, system = reference_for(problem, 0.5).policy, System(problem, torch.float64)
    paths = sample_paths(system, lambda t, x, z: policy(t, x).act(z), torch.ones(200, 1), 1.0, 2.0, 20, 0, range(21))
    assert paths.times[[0, -1]].tolist() == [1.0, 3.0]
    torch.testing.assert_close(paths.states.diff(dim=1), 0.1 * paths.actions[:, :-1] + paths.jumps[:, 1:])
    torch.testing.assert_close(paths.rewards, -(2 * paths.states**2 + paths.actions**2)[..., 0])
    assert paths.jumps.sum(1).mean().item() == pytest.approx(0.5 * 4 * 2, rel=0.1)
    assert paths.actions[:, 0].std().item() == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("name", KEYWORDS)
def test_every_keyword_is_measured_and_an_answer_has_no_error_against_itself(name):
    _, parts = on_a_grid(name)
    answer = Answer(*parts)
    level = 5.0 * parts[0].criterion.average
    reference = Reference(lambda t, x: answer.value(t, x) + level, answer.policy)
    assert max(measure_errors(*parts, reference, 0.0, 0, 2.0, 10, paths=8).values()) < 1e-20
