import io
import math

import pytest
import torch
from scipy.integrate import quad
from support.known_problems import CASES, stated
from support.training import prepared, train, trained_answer

from jumpcontrol import DivergedError, Problem
from jumpcontrol.errors import InputError
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.merton import EntropyMerton, Merton
from jumpcontrol.solvers.generator.settings import GeneratorSettings

SMALL = {"batch_size": 32, "hidden": 8}


def weights(module):
    return torch.cat([value.flatten().double().nan_to_num() for value in module.state_dict().values()])


def test_a_seed_repeats_exactly_and_another_differs():
    modules = [prepared(LQ(dim=2), 0.05, seed, iterations=10, **SMALL) for seed in (0, 0, 1)]
    for module in modules:
        train(module)
    first, again, other = map(weights, modules)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize(
    ("problem", "gamma", "cadences"),
    [(lambda: CASES["dense_8"]().problem(), 0.1, (1, 1)), (EntropyMerton, 0.05, (3, 2))],
)
def test_a_saved_state_goes_on_bit_for_bit(problem, gamma, cadences):
    settings = {"iterations": 32, "k_critic": cadences[0], "k_actor": cadences[1], **SMALL}
    whole, resumed, file = (
        prepared(problem(), gamma, **settings),
        prepared(problem(), gamma, **settings),
        io.BytesIO(),
    )
    train(whole, until=16)
    torch.save(whole.snapshot(), file)
    resumed.restore(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    train(whole), train(resumed)
    assert torch.equal(weights(whole), weights(resumed))


@pytest.mark.parametrize("settings", [{"k_critic": 2, "k_actor": 3}, {"optimizer": "adam"}, {"dtype": torch.float32}])
def test_other_settings_learn_too(settings):
    method = train(prepared(LQ(dim=1), iterations=200 if "k_actor" in settings else 100, **SMALL, **settings))
    x = method.region.centre[None]
    assert method.actor(0 * x, x, method.system).mean().item() == pytest.approx(-0.2440, rel=0.03)
    assert method.critic(0 * x, x, method.system).item() == pytest.approx(-12.255, rel=0.01)


@pytest.mark.parametrize(("tolerance", "more_rounds"), [(1e-3, 0), (1e-9, 1)])
def test_it_stops_once_nothing_is_left_within_the_tolerance(tolerance, more_rounds):
    method = train(prepared(LQ(dim=1), tolerance=tolerance, **SMALL), until=168)
    assert method.rounds.count == more_rounds


def test_a_run_that_has_blown_up_ends_at_once():
    module = prepared(LQ(dim=1), iterations=250, **SMALL)
    train(module, until=16)
    with torch.no_grad():
        module.critic.perceptron.layers[0].weight.fill_(torch.nan)
    with pytest.raises(DivergedError, match="iteration 24"):
        train(module)


def growth(capacity):
    """dX = X(1 − X/capacity) dt with the reward x, at a discount of half the rate of growth."""
    return stated(
        Problem,
        {"initial_state": [1.0], "action_dim": 1, "discount": 0.5, "state_bounds": (0.0, math.inf)},
        drift=lambda t, x, u: x * (1 - x / capacity),
        reward=lambda t, x, u: (x - u**2)[:, 0],
    )()


@pytest.mark.parametrize("problem", [Merton(discount=0.005), growth(math.inf)], ids=["wealth", "no noise"])
def test_an_infinite_value_is_named(problem):
    with pytest.raises(DivergedError, match="value appears to be infinite"):
        train(prepared(problem, iterations=400, **SMALL))


def test_growth_that_ends_far_away_is_not_taken_for_an_infinite_value():
    """For the first nine time constants the two look alike. X = K / (1 + (K − 1)e^(−t))."""
    answer = trained_answer(growth(1e4), 300, **SMALL)
    value = quad(lambda t: math.exp(-t / 2) * 1e4 / (1 + 9999 * math.exp(-t)), 0, 80, limit=200)[0]
    assert answer.value(torch.zeros(1, 1), torch.ones(1, 1)).item() == pytest.approx(value, rel=0.1)


def test_a_reward_that_is_undefined_on_the_paths_is_named():
    problem = stated(
        Problem,
        {"initial_state": [1.0], "action_dim": 1, "discount": 1.0},
        drift=lambda t, x, u: u,
        diffusion=lambda t, x, u: 1 + 0 * x,
        reward=lambda t, x, u: (x.log() - u**2)[:, 0],
    )
    with pytest.raises(DivergedError, match=r"reward is not finite at x = \[-.*state_bounds"):
        train(prepared(problem(), **SMALL))


@pytest.mark.parametrize("settings", [{"iterations": 0}, {"model": "mixture"}, {"actor_lr": -1.0}, {"hidden": 10**6}])
def test_a_bad_setting_is_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        GeneratorSettings(**settings)
