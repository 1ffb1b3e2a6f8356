import math

import numpy as np
import pytest
import torch

from jumpcontrol import Game, Problem
from jumpcontrol.errors import InputError

BASICS = {"initial_state": [1.0, 2.0], "action_dim": 2, "discount": 0.5}


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("initial_state", []),
        ("initial_state", [[1.0, 2.0]]),
        ("initial_state", [math.nan]),
        ("initial_state", "one"),
        ("initial_state", None),
        ("action_dim", 0),
        ("action_dim", 1.5),
        ("action_dim", True),
        ("action_dim", 10**12),
        ("discount", -1),
        ("discount", 0),
        ("discount", math.nan),
        ("discount", None),
        ("discount", np.array([0.1, 0.2])),
        ("horizon", 0),
        ("horizon", np.array([1.0, 2.0])),
        ("period", -1),
        ("stationary", "false"),
        ("jumps", 0.3),
        ("action_bounds", 1.0),
        ("action_bounds", (1, 1)),
        ("action_bounds", ([0, 0, 0], 1)),
        ("state_bounds", (0, math.nan)),
        ("initial_spread", -1),
        ("initial_spread", torch.ones(3)),
        ("initial_spread", np.ones((30, 30)).astype(str)),
    ],
)
def test_a_bad_keyword_is_named_in_one_line(key, value):
    with pytest.raises(InputError, match=key) as caught:
        Problem(**BASICS | {key: value})
    assert "\n" not in str(caught.value)


def test_bounds_are_spread_over_coordinates():
    problem = Problem(**BASICS, state_bounds=(0.1, None), action_bounds=([-1, -math.inf], np.float32(3)))
    assert problem.state_low.tolist() == [0.1, 0.1]
    assert problem.state_high.tolist() == [math.inf, math.inf]
    assert problem.action_low.tolist() == [-1, -math.inf]
    assert problem.action_high.tolist() == [3, 3]


def test_a_games_bounds_repeat_for_each_agent_or_are_given_in_full():
    game = Game(agents=2, **BASICS, action_bounds=([0, 1], [2, 3, 4, 5]))
    assert game.action_low.tolist() == [0, 1, 0, 1]
    assert game.action_high.tolist() == [2, 3, 4, 5]


def test_no_discount_is_allowed_with_a_horizon_and_an_infinite_horizon_is_none():
    assert Problem(**BASICS | {"discount": 0}, horizon=2).discount == 0
    assert Problem(**BASICS, horizon=math.inf).horizon is None


def test_the_problem_keeps_its_own_copy_of_the_initial_state():
    state = torch.ones(2, dtype=torch.float64)
    problem = Problem(**BASICS | {"initial_state": state})
    state += 1
    assert problem.initial_state.tolist() == [1, 1]


def test_defaults_are_no_noise_no_terminal_reward_and_full_observation():
    t, x, u = torch.zeros(5, 1), torch.rand(5, 2), torch.zeros(5, 6)
    game = Game(agents=3, **BASICS)
    assert torch.equal(game.diffusion(t, x, u), torch.zeros(5, 2))
    assert torch.equal(game.terminal_reward(x), torch.zeros(5, 3))
    assert torch.equal(Problem(**BASICS).terminal_reward(x), torch.zeros(5))
    assert torch.equal(game.observe(x), torch.stack([x, x, x], 1))
