import io
import math

import pytest
import torch
from support.known_problems import CASES, stated
from support.training import prepared, queries, train

from benchmarks.random_problems.base import Draws
from benchmarks.random_problems.keywords import Regimes
from jumpcontrol import DivergedError, Problem
from jumpcontrol.errors import InputError
from jumpcontrol.networks.answer import Answer
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.merton import EntropyMerton, Merton
from jumpcontrol.solvers.generator.diagnosis import infinite_value
from jumpcontrol.solvers.generator.schedule import Schedule
from jumpcontrol.solvers.generator.settings import GeneratorSettings

SMALL = {"batch_size": 32, "hidden": 8, "paths": 64, "steps_per_rollout": 6, "batches": 8, "local": False}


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
    settings = {"iterations": 24, "k_critic": cadences[0], "k_actor": cadences[1], **SMALL}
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
    method = train(prepared(LQ(dim=1), iterations=512 if "k_actor" in settings else 288, **SMALL, **settings))
    x = method.region.centre[None]
    assert method.actor(0 * x, x, method.system).mean().item() == pytest.approx(-0.2440, rel=0.4)
    assert method.critic(0 * x, x, method.system).item() == pytest.approx(-12.255, rel=0.2)


def test_it_stops_once_a_round_changes_little_and_goes_on_with_a_smaller_tolerance():
    module = prepared(LQ(dim=1), tolerance=1e3, **SMALL)
    assert train(module).iteration == 128
    stricter = prepared(LQ(dim=1), tolerance=1e-9, max_iterations=144, **SMALL)
    stricter.restore(module.snapshot())
    assert train(stricter).iteration == 144


def test_late_in_training_the_actor_also_learns_from_the_critic_at_fresh_starts():
    """The start is exact, so the critic's gradient is the true costate there."""
    method = train(prepared(LQ(dim=1), iterations=9, **SMALL | {"local": True}), until=3)
    assert method.fresh is None
    method.schedule.count = 2
    method.next_rollout()
    fresh = method.fresh[:8]
    costate, action = fresh.slope + fresh.slope_error, queries(method).action(fresh.t, fresh.x)
    torch.testing.assert_close(costate / action, (costate / action)[:1].expand_as(action), rtol=1e-3, atol=0)


def test_after_giving_up_only_a_larger_budget_trains_further():
    schedule = Schedule(iteration=640, end=640, count=1, setbacks=2, budget=4000)
    schedule.set_back()
    schedule.plan(None, 4000, 1e-3)
    assert schedule.end == 640
    schedule.plan(None, 8000, 1e-3)
    assert schedule.end > 640


@pytest.mark.parametrize("harm", [torch.nan, 3.0], ids=["not a number", "a worse policy"])
def test_a_spoiled_policy_is_not_returned(harm):
    module = prepared(LQ(dim=1), iterations=17, **SMALL | {"local": True})
    method = train(module, until=9)
    with torch.no_grad():
        method.actor.network.head.weight[..., -1, 0] += harm
        method.actor.unit.fill_(1.0)
    x = train(module).region.centre[None]
    assert method.metrics()["setbacks"] == 1
    assert queries(method).action(0 * x, x).item() == pytest.approx(-0.2440, rel=0.3)


@pytest.mark.parametrize("kind", ["earlier", "imitation"])
def test_an_earlier_answer_is_a_better_start(kind):
    """The value at the start is −12.255. From a plain start, so few iterations leave the action near 0."""
    teacher = train(prepared(LQ(dim=1), **SMALL | {"local": True}))
    earlier = Answer(teacher.system, teacher.actor, teacher.critic)
    settings = SMALL | {"hidden": 8 if kind == "earlier" else 16}
    method = train(prepared(LQ(dim=1), earlier=earlier, iterations=8 if kind == "earlier" else 128, **settings))
    x = method.region.centre[None]
    assert method.description()["start"] == kind
    assert queries(method).value(0 * x, x).item() == pytest.approx(-12.255, rel=0.1)


def growth(capacity, discount):
    """dX = X(1 − X/capacity) dt with the reward x."""
    return stated(
        Problem,
        {"initial_state": [1.0], "action_dim": 1, "discount": discount, "state_bounds": (0.0, math.inf)},
        drift=lambda t, x, u: x * (1 - x / capacity),
        reward=lambda t, x, u: (x - u**2)[:, 0],
    )()


def test_an_infinite_value_is_named():
    with pytest.raises(DivergedError, match="value appears to be infinite"):
        train(prepared(growth(math.inf, 0.5), max_iterations=160, **SMALL))


@pytest.mark.parametrize(
    ("problem", "share", "is_infinite"),
    [(growth(1e4, 0.5), 0.0, False), (Merton(discount=0.005), 0.4, True), (Merton(), 0.4, False)],
    ids=["growth that ends after nine time constants", "wealth that outgrows the discount", "and that does not"],
)
def test_only_an_infinite_value_is_called_so(problem, share, is_infinite):
    method = prepared(problem, **SMALL).method
    method.actor.offset.fill_(share)
    assert bool(infinite_value(method.paths, method.equation.answer)) == is_infinite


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


def test_a_path_that_has_overflowed_keeps_whole_numbers_in_its_integer_states():
    """The problem indexes a table by its regime."""
    paths = prepared(Regimes(Draws(0, 2)), **SMALL).method.paths
    paths.x[0, 0] = torch.inf
    assert paths.step(paths.t, paths.x)[0][1:].isfinite().all()
