import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import torch

from jumpcontrol import check_problem
from jumpcontrol.errors import InputError
from jumpcontrol.problems.catalog import BUILT_IN, conventions, describe
from jumpcontrol.problems.files.building import build_problem, read_problem_file
from jumpcontrol.problems.game import PortfolioGame
from jumpcontrol.problems.linear_quadratic import LinearQuadratic
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.merton import Merton

ROOT = Path(__file__).parents[2]
PLANE = {"B": [[0], [1]], "Q": 1, "R": 1, "initial_state": [1, 0], "discount": 1}


def built(name):
    path = "examples/oscillator.yaml" if name == "linear_quadratic" else f"conf/problem/{name}.yaml"
    return build_problem(read_problem_file(ROOT / path), ROOT)


def coefficients(problem, dtype):
    generator = torch.Generator().manual_seed(0)
    sizes = 1, problem.state_dim, problem.agents * problem.action_dim
    t, x, u = (torch.rand(3, size, generator=generator).to(dtype) for size in sizes)
    results = [getattr(problem, name)(t, x, u) for name in ("drift", "diffusion", "reward", "compensator")]
    return [*results, problem.jump(t, x, u, problem.jumps.marks[:1].expand(3, -1))]


@pytest.mark.parametrize("name", BUILT_IN)
def test_coefficients_keep_the_contract_in_both_precisions(name):
    problem = built(name)
    check_problem(problem)
    for single, double in zip(*(coefficients(problem, d) for d in (torch.float32, torch.float64)), strict=True):
        assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
        torch.testing.assert_close(single, double.float())


@pytest.mark.parametrize("name", sorted(set(BUILT_IN) - {"linear_quadratic"}))
def test_the_config_holds_exactly_the_classes_defaults(name):
    config = read_problem_file(ROOT / f"conf/problem/{name}.yaml")
    assert list(config) == ["_target_", *inspect.signature(BUILT_IN[name]).parameters]
    assert describe(built(name)) == describe(BUILT_IN[name]())
    assert conventions(built(name)).steps > 0


def test_a_description_is_plain_and_rebuilds_the_problem():
    problem = LinearQuadratic(B=np.eye(2), Q=torch.ones(2), R=np.float64(2), initial_state=(1, 2), discount=1)
    name, arguments = json.loads(json.dumps(describe(problem.float())))
    assert describe(BUILT_IN[name](**arguments)) == describe(problem)


def test_the_games_parameters_may_differ_for_every_agent():
    game = PortfolioGame(agents=3, competition=[0.1, 0.2, 0.6], risk_tolerance=[1, 2, 4], b=[0.1, 0.3])
    x = torch.tensor([[1.0, 2.0, 6.0]], dtype=torch.float64)
    assert game.observe(x)[0].tolist() == [[1, 8 / 3], [2, 7 / 3], [6, 1]]
    assert game.drift(x[:, :1], x, torch.ones_like(x))[0].tolist() == [0.1, 0.3, 0.3]
    third = -np.exp(-((1 - 0.6 / 3) * 6 - 0.6 * 1) / 4)
    assert game.reward(x[:, :1], x, x)[0, 2].item() == pytest.approx(third, rel=1e-14)


def test_large_problems_keep_their_structure():
    x = torch.ones(2, 500)
    for problem in LQ(dim=500), LinearQuadratic(dim=500, B=1, Q=1, R=1, noise=1, initial_state=0, discount=1):
        assert problem.diffusion(x[:, :1], x, x).shape == (2, 500)
    assert PortfolioGame(agents=100).reward(x[:, :1], x[:, :100], x[:, :100]).shape == (2, 100)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (LQ, {"dim": 0}, "dim must be a whole number from 1"),
        (LQ, {"dim": 2.5}, "dim must be a whole number"),
        (LQ, {"dim": 10_000_000}, "limit of 1000, got 10000000"),
        (LQ, {"discount": -1}, "discount must be greater than 0, got -1"),
        (LQ, {"r": 0}, "r must be greater than 0"),
        (LQ, {"sigma": "high"}, "sigma must be given as finite numbers, got 'high'"),
        (LQ, {"q": float("nan")}, "q must be given as finite numbers"),
        (LQ, {"initial_state": [1, 2]}, "initial_state must be one number or a list of 5"),
        (Merton, {"power": 1}, "power must be below 1"),
        (Merton, {"initial_state": 0}, "initial_state must be greater than 0"),
        (Merton, {"jump_size": -0.5}, "keep action_bounds below 2"),
        (PortfolioGame, {"agents": 10**9}, "agents must be a whole number from 1 to the limit of 200"),
        (PortfolioGame, {"b": [1, 2, 3]}, "b must be one number, a pair"),
        (PortfolioGame, {"risk_tolerance": [1, 0]}, "risk_tolerance must be greater than 0"),
        (LinearQuadratic, PLANE | {"R": 0}, "R must be positive definite"),
        (LinearQuadratic, PLANE | {"B": 1, "R": [[1, 2], [2, 1]]}, "R must be positive definite.*-1"),
        (LinearQuadratic, PLANE | {"Q": [[1, 1], [0, 1]]}, "Q must be symmetric, got 1 in row 1, column 2"),
        (LinearQuadratic, PLANE | {"A": [[1, 2, 3]]}, r"A does not fit.*\[1, 3\].*\[2, 2\]"),
        (LinearQuadratic, PLANE | {"A": [[1, 2], [3]]}, "A must have rows of equal length"),
        (LinearQuadratic, PLANE | {"B": [0, 1]}, "B .* list of rows"),
        (LinearQuadratic, PLANE | {"N": 0.5}, r"N does not fit.*\[2, 1\]"),
        (LinearQuadratic, PLANE | {"dim": 0}, "dim must be a whole number"),
        (LinearQuadratic, PLANE | {"dim": 10_000_000}, "limit of 1000"),
        (LinearQuadratic, PLANE | {"terminal": 1}, "set horizon"),
        (LinearQuadratic, PLANE | {"jump_rates": 1}, "go together"),
        (
            LinearQuadratic,
            PLANE | {"jump_sizes": [1, 2], "jump_rates": 1},
            "jump_sizes must be a list of rows",
        ),
        (
            LinearQuadratic,
            PLANE | {"jump_sizes": [[1, 2]], "jump_rates": -1},
            "jump_rates must be at least 0",
        ),
    ],
)
def test_bad_arguments_get_one_line(kind, arguments, message):
    with pytest.raises(InputError, match=message) as raised:
        kind(**arguments)
    assert "\n" not in str(raised.value)
