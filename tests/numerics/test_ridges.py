import pytest
import torch
from support.known_problems import stated

from jumpcontrol import Problem
from jumpcontrol.model.system import System
from jumpcontrol.numerics.ridges import ridge_directions
from jumpcontrol.numerics.scales import find_region

MIXING = torch.eye(5).double() + 0.4 * torch.randn(5, 5, generator=torch.Generator().manual_seed(0)).double()


def directions(cost, drift=lambda t, x, u: u, **keywords):
    problem = stated(
        Problem,
        {"initial_state": [0.0] * 5, "action_dim": 5, "discount": 1.0, "initial_spread": 1.0, **keywords},
        drift=drift,
        reward=lambda t, x, u: -(cost(x @ MIXING.T) + u**2).sum(1),
    )
    system = System(problem(), torch.float64)
    return torch.tensor(ridge_directions(system, find_region(system, 0.0))).double()


def alignment(found):
    return (torch.nn.functional.normalize(MIXING, dim=1) @ torch.nn.functional.normalize(found, dim=0)).abs().amax(1)


@pytest.mark.parametrize("cost", [lambda y: (y**2 - 1) ** 2, torch.abs], ids=["wells", "kinks"])
def test_the_directions_of_a_mixed_sum_are_found(cost):
    assert alignment(directions(cost)).min() > 0.98


def test_bounded_actions_bend_the_value_along_the_directions_that_they_steer():
    found = directions(torch.square, lambda t, x, u: u @ MIXING.inverse().T, action_bounds=(-1.0, 1.0))
    assert alignment(found).min() > 0.999


def test_a_linear_quadratic_problem_has_none():
    assert directions(torch.square).numel() == 0
