import io
import math

import pytest
import torch
from support.paper_runs import TINY, Harvest, paper_module, train, weights

from jumpcontrol.errors import DivergedError, InputError
from jumpcontrol.model.problem import Problem
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.merton import EntropyMerton
from jumpcontrol.solvers.training.method import Team


class Steering(Problem):
    """dX = u dt + 0.1 dW, reward −u², terminal reward −X² at T = 1. V = −x²/(2 − t) − 0.01 log(2 − t)."""

    def __init__(self, unit=1.0):
        super().__init__(initial_state=[2 * unit], action_dim=1, discount=0.0, horizon=1.0)
        self.unit = unit

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.1 * self.unit)

    def reward(self, t, x, u):
        return -(u[:, 0] ** 2)

    def terminal_reward(self, x):
        return -(x[:, 0] ** 2)


def at_start(method):
    t, x = torch.zeros(1, 1), method.system.initial_state[None]
    return method.actor(t, x, method.system), method.critic(t, x, method.system).item()


def test_learns_lq():
    settings = {"iterations": 160, "window": 2.0, "steps": 20, "k_critic": 2, "k_actor": 4, "polyak": 0.5}
    policy, value = at_start(train(paper_module(LQ(dim=1), 0.5, actor_lr=3e-3, critic_lr=3e-3, **settings)).method)
    curvature = (1 - math.sqrt(1 + 4 * 0.05 * 0.5)) / (2 * 0.05)
    constant = 0.108 * curvature + 0.25 * math.log(math.pi * 0.5 / 5)
    # The step of 0.1 alone moves the value and the mean by 5%.
    assert value == pytest.approx(25 * curvature + constant, rel=0.1)
    assert policy.mean().item() == pytest.approx(0.1 * curvature * 5, rel=0.15)
    std = policy.act(torch.ones(1, 1)) - policy.mean()
    assert std.item() == pytest.approx(math.sqrt(0.5 / 10), rel=0.15)


def test_learns_a_finite_horizon_in_small_units():
    settings = {"iterations": 200, "steps": 10, "k_critic": 2, "k_actor": 5, "polyak": 0.5}
    policy, value = at_start(train(paper_module(Steering(1e-4), 0.0, actor_lr=3e-3, critic_lr=3e-3, **settings)).method)
    assert policy.mean().item() == pytest.approx(-1e-4, rel=0.1)
    assert value == pytest.approx(-2e-8, rel=0.1)


def test_a_seed_repeats_and_another_differs():
    first, again, other = (weights(train(paper_module(LQ(dim=2), 0.05, seed, **TINY))) for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_ranks_share_their_weights_but_not_their_noise():
    first, second = (paper_module(LQ(dim=2), 0.05, team=Team(rank, 2), **TINY) for rank in (0, 1))
    assert torch.equal(weights(first), weights(second))
    assert not torch.equal(*(module.method.next_rollout().whole.x for module in (first, second)))


@pytest.mark.parametrize(
    "settings", [{}, {"td_error": "corrected"}, {"advantage": "paired"}, {"optimizer": "soap"}], ids=str
)
def test_resumes_bit_for_bit_between_two_updates_of_the_critic(settings):
    def fresh():
        cadences = {"steps": 8, "k_critic": 3, "k_actor": 4}
        return paper_module(Harvest(compound=True), 0.1, **TINY | cadences | settings)

    unbroken, file = train(fresh(), rollouts=1), io.BytesIO()
    torch.save(unbroken.snapshot(), file)
    file.seek(0)
    resumed = fresh()
    resumed.restore(torch.load(file, weights_only=True))
    assert torch.equal(weights(train(resumed)), weights(train(unbroken)))
    assert resumed.method.metrics() == unbroken.method.metrics()
    assert torch.equal(resumed.method.visited()[1], unbroken.method.visited()[1])


def test_the_flow_is_frozen_and_the_squash_cools_for_thirty_updates():
    module = paper_module(EntropyMerton(), 0.05, **TINY | {"k_critic": 1, "k_actor": 1})
    actor, untrained = module.actor, weights(module.actor.flow)
    assert [actor.temperature.item(), train(module, 15).actor.temperature.item()] == [2, 1.5]
    assert torch.equal(weights(train(module, 15).actor.flow), untrained) and actor.temperature == 1
    assert not torch.equal(weights(train(module, 1).actor.flow), untrained)


def test_without_entropy_the_exploration_is_fixed():
    policy, _ = at_start(train(paper_module(LQ(dim=1), 0.0, action_scale=1.0, **TINY)).method)
    assert (policy.act(torch.ones(1, 1)) - policy.mean()).item() == pytest.approx(0.1)


def test_time_is_ignored_where_no_coefficient_depends_on_it():
    problem = LQ(dim=1)
    problem.stationary = False
    method, x = train(paper_module(problem, 0.0, **TINY)).method, torch.ones(2, 1)
    now, much_later = method.critic(torch.tensor([[0.0], [1e3]]), x, method.system)
    assert now == much_later != 0


def test_networks_are_rebuilt_from_their_spec():
    method = train(paper_module(Harvest(), 0.1, **TINY)).method
    actor, critic = (type(net)(**net.spec) for net in (method.actor, method.critic))
    actor.load_state_dict(method.actor.state_dict())
    critic.load_state_dict(method.critic.state_dict())
    inputs = (*method.visited(), method.system)
    assert torch.equal(actor(*inputs).centre(), method.actor(*inputs).centre())
    assert torch.equal(critic(*inputs), method.critic(*inputs))


@pytest.mark.parametrize(
    ("method", "spoiled", "cause"),
    [
        ("drift", lambda t, x, u: 1e4 * x**3, "the state blew up"),
        ("reward", lambda t, x, u: torch.sqrt(0.5 - t), "the reward is huge or not finite"),
    ],
)
@pytest.mark.parametrize("model", ["gaussian", "flow"])
def test_a_blow_up_names_its_cause(method, spoiled, cause, model):
    module = paper_module(Steering(), 0.1, model=model, **TINY)
    setattr(module.method.system, method, spoiled)
    with pytest.raises(DivergedError, match=cause):
        train(module)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("k_actor", 21),
        ("k_critic", 0),
        ("td_error", "both"),
        ("polyak", 1.0),
        ("window", 2.0),
        ("actor_lr", -1),
        ("start_spread", -1),
        ("batch_size", 10**9),
    ],
)
def test_a_bad_setting_is_named(key, value):
    with pytest.raises(InputError, match=key):
        paper_module(Steering(), 0.0, **TINY | {key: value})


@pytest.mark.parametrize(("unit", "end"), [(None, 1.0), (0.5, 4.0)])
def test_the_networks_see_time_from_the_windows_middle_in_the_given_unit(unit, end):
    method = paper_module(LQ(dim=1), 0.0, window=4.0, time_input=True, time_unit=unit, **TINY).method
    seen = method.actor.inputs(torch.tensor([[0.0], [2.0], [4.0]]), torch.ones(3, 1), method.system)
    assert seen[0, :, 0].tolist() == [-end, 0.0, end]
