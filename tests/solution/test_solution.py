import math
from functools import cache

import numpy as np
import pytest
import torch
from support.solutions import Portfolio, Rivals, untrained

from jumpcontrol.errors import InputError
from jumpcontrol.problems.catalog import BUILT_IN
from jumpcontrol.solution import ExtrapolationWarning

pytestmark = pytest.mark.filterwarnings("error::jumpcontrol.solution.ExtrapolationWarning")
START = [1.0, 0.5, -1.0]


@cache
def portfolio(gamma=0.05):
    return untrained(Portfolio(), gamma)[0]


@cache
def rivals():
    return untrained(Rivals(), 0.1)[0]


@pytest.mark.parametrize("method", ["paper", "generator"])
def test_answers_are_those_of_the_trained_networks_and_stay_so(method):
    solution, learner = untrained(Rivals(), 0.1, method)
    system, generator = learner.system, torch.Generator().manual_seed(1)
    x = learner.region.sample(1500, generator)  # more than one chunk
    t = 0.3 * torch.rand(1500, 1, generator=generator).to(x)
    with torch.no_grad():
        policy, value = learner.actor(t, x, system), learner.critic(t, x, system)
        mean, draw = policy.mean(), policy.act(torch.ones(1500, 6).to(x))
        density = policy.log_prob(draw)
        for weight in [*learner.actor.parameters(), *learner.critic.parameters()]:
            weight.zero_()
    close = {"rtol": 1e-4, "atol": 1e-4}
    torch.testing.assert_close(solution.value(t, x), value, **close)
    torch.testing.assert_close(solution.action(t, x), mean, **close)
    torch.testing.assert_close(solution.log_prob(t, x, draw), density, **close)


def test_shapes():
    one, many = portfolio(), rivals()
    assert one.value(0, [10]).shape == one.log_prob(0, [10], [0.3]).shape == (1,)
    assert one.action(0, 10).shape == one.sample(0, [10]).shape == (1, 1)
    assert one.value([0, 1, 2], [10]).shape == one.log_prob(0, [10], [[0.2], [0.3], [0.4]]).shape == (3,)
    assert many.value(0, START).shape == many.log_prob(0, START, [0] * 6).shape == (1, 3)
    assert many.action(0.1, [START] * 4).shape == many.sample([[0.1]] * 4, START).shape == (4, 6)


@pytest.mark.parametrize(
    ("x", "dtype"),
    [
        (((9,), (11,)), torch.float32),
        (np.array([[11.0], [9.0]])[::-1], torch.float32),
        ([torch.tensor([9.0], requires_grad=True), np.array([11])], torch.float32),
        (torch.tensor([[9], [11]]), torch.float32),
        (torch.tensor([[9.0], [11.0]], dtype=torch.float64, requires_grad=True), torch.float64),
        (torch.tensor([[9.0], [11.0]], dtype=torch.bfloat16), torch.bfloat16),
    ],
)
def test_any_array_gives_the_same_detached_answer(x, dtype):
    exact = torch.tensor([[9.0], [11.0]], dtype=torch.float64)
    for ask in (portfolio().value, portfolio().action):
        answer = ask(np.float32(0), x)
        assert answer.dtype == dtype
        assert not answer.requires_grad
        assert torch.equal(answer, ask(0, exact).to(dtype))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: portfolio().value(0, [9, 11]), r"x must have shape \[1\] or \[B, 1\], got \[2\].*None"),
        (lambda: rivals().value(0, [[START]]), r"x must have shape \[3\]"),
        (lambda: rivals().value(0, [START, [1.0]]), "x must be.*regular"),
        (lambda: portfolio().value(0, "10"), "x must be a real number"),
        (lambda: portfolio().value(0, []), "x must hold at least one"),
        (lambda: portfolio().value(0, [math.nan]), "x.*NaN"),
        (lambda: portfolio().value(0, [math.inf]), "x must be finite"),
        (lambda: portfolio().action(0, [-1e-9]), r"state_bounds, \(0, inf\).*-1e-09"),
        (lambda: portfolio().action(None, [10]), "t.*None"),
        (lambda: portfolio().action([[0, 1]], [10]), "t must be a number, or have shape"),
        (lambda: portfolio().action([0, 1], [[10]] * 3), "t has 2, x has 3"),
        (lambda: rivals().action(0.31, START), "horizon, 0.3, got 0.31"),
        (lambda: rivals().action(-0.1, START), "between 0 and"),
        (lambda: rivals().log_prob(0, START, [0, 0]), r"u must have shape \[6\]"),
        (lambda: portfolio().log_prob(0, [10], None), "u.*None"),
        (lambda: portfolio(0).log_prob(0, [10], [0.3]), "no density"),
        (lambda: portfolio().sample(0, [10], seed=-1), "seed"),
        (lambda: portfolio().simulate(0), "paths"),
        (lambda: portfolio().simulate(3, start=[[9], [11]]), "start has 2 rows but paths is 3"),
        (lambda: portfolio().simulate(steps=0.5), "steps"),
        (lambda: rivals().simulate(t0=0.2, duration=0.2), "duration.*horizon"),
        (lambda: rivals().plot(t=1), "horizon"),
        (lambda: portfolio().export("float"), "dtype"),
    ],
)
def test_a_bad_question_gets_one_line(ask, message):
    with pytest.raises(InputError, match=message) as caught:
        ask()
    assert "\n" not in str(caught.value)


def test_the_horizon_in_single_precision_is_the_horizon():
    assert float(torch.tensor(0.3)) > 0.3
    assert torch.equal(rivals().value(torch.tensor(0.3), START), rivals().value(0.3, START))


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_saturated_actions_stay_inside_the_bounds_after_the_cast(dtype):
    solution, _ = untrained(Portfolio(), 0.05, disturbance=0, initial_std=100.0, model="gaussian")
    draws = solution.sample(0, torch.full((200, 1), 10, dtype=dtype), seed=0).double()
    assert 0.1 < draws.min() < 0.101
    assert 0.699 < draws.max() < 0.7


def test_density_mean_and_samples_describe_one_law():
    solution, x = portfolio(), torch.tensor([10.0], dtype=torch.float64)
    grid = torch.linspace(0.1, 0.7, 2001, dtype=torch.float64)
    density = solution.log_prob(0, x, grid[:, None]).exp()
    mean, draws = torch.trapezoid(grid * density, grid), solution.sample(torch.zeros(10_000), x, seed=0)
    assert float(torch.trapezoid(density, grid)) == pytest.approx(1, abs=1e-4)
    assert float(solution.action(0, x)) == pytest.approx(float(mean), abs=1e-4)
    assert abs(draws.mean() - mean) < 4 * draws.std() / 100
    assert solution.log_prob(0, x, [[0.0], [0.8], [math.inf]]).tolist() == [-math.inf] * 3


def test_seeds():
    solution, state = portfolio(), torch.get_rng_state()
    first, again, other = (solution.sample(0, [10], seed=seed) for seed in (0, 0, 1))
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), state)
    unseeded = solution.sample(0, [10])
    assert solution.sample(0, [10]) != unseeded
    torch.set_rng_state(state)
    assert solution.sample(0, [10]) == unseeded
    assert portfolio(0).sample(0, [10]) == portfolio(0).action(0, [10])


def test_paths_follow_the_policy_in_the_problems_units():
    solution = portfolio(0)
    paths = solution.simulate(2000, duration=0.5, steps=20)
    assert paths.states.shape == paths.actions.shape == (2000, 21, 1)
    torch.testing.assert_close(paths.actions[:5, 7], solution.action(paths.times[7], paths.states[:5, 7]))
    growth = (1 + 0.025 * (0.03 + 0.05 * paths.actions[:, :-1, 0])).prod(1)
    martingale = paths.states[:, -1, 0] / growth
    assert abs(martingale.mean() - 10) < 4 * martingale.std() / 2000**0.5


def test_paths_run_to_the_horizon_by_default():
    paths = rivals().simulate(start=[START] * 2, t0=0.1, steps=4)
    assert paths.times.tolist() == pytest.approx([0.1, 0.15, 0.2, 0.25, 0.3])
    assert paths.rewards.shape == (2, 5, 3)


def test_far_states_warn_at_the_callers_line():
    for x in (1e5, 1e-4):
        with pytest.warns(ExtrapolationWarning, match="far from where training took place") as caught:
            portfolio().action(0, [x])
        assert caught[0].filename == __file__


@pytest.mark.parametrize(("name", "method"), [("lq", "paper"), ("lq", "generator"), ("lq_periodic", "generator")])
def test_a_solution_that_repeats_holds_at_any_time(name, method):
    problem = BUILT_IN[name]()
    solution, x = untrained(problem, 0.0, method)[0], problem.initial_state
    torch.testing.assert_close(solution.value(1 + 1000 * (problem.period or 1), x), solution.value(1, x))


@pytest.mark.parametrize(("name", "method"), [("lq_convergent", "generator"), ("lq_periodic", "paper")])
def test_any_other_warns_of_far_times(name, method):
    solution, _ = untrained(BUILT_IN[name](), 0.0, method)
    solution.simulate(1, steps=20)
    with pytest.warns(ExtrapolationWarning, match="t is 1000"):
        solution.value(1000, [10])


def test_repr():
    assert repr(rivals()) == (
        "Solution(Rivals, status='unconverged', gamma=0.1, method='paper', seed=0, agents=3, state_dim=3, action_dim=2)"
    )
