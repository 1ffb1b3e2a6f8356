import math

import numpy as np
import pytest
import torch
from support.hjb import hjb_residual

from jumpcontrol import Problem
from jumpcontrol.problems.linear_quadratic import LinearQuadratic
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.lq_time_dependent import ConvergentLQ, PeriodicLQ
from jumpcontrol.problems.matrices import Matrices
from jumpcontrol.problems.references.catalog import reference_for
from jumpcontrol.problems.references.linear_quadratic import riccati_reference
from jumpcontrol.problems.references.riccati import Quadratic, solve_backward, solve_periodic


def dense_arguments(seed=0):
    draw = np.random.default_rng(seed).normal
    root = draw(size=(5, 5))
    cost = root @ root.T / 5 + 0.1 * np.eye(5)
    return {
        **{"A": draw(size=(3, 3)), "B": draw(size=(3, 2)), "noise": 0.3 * draw(size=(3, 4))},
        **{"Q": cost[:3, :3], "R": cost[3:, 3:], "N": cost[:3, 3:]},
        **{"jump_sizes": draw(size=(2, 3)), "jump_rates": [0.3, 0.7], "initial_state": 1.0, "discount": 0.4},
    }


def value_at(problem, *x, t=0.0):
    reference = reference_for(problem, 0.0)
    return reference and reference.value(torch.tensor([[t]]).double(), torch.tensor([x]).double()).item()


class Seasonal(Problem):
    """Every matrix is dense and swings between two draws."""

    def __init__(self):
        super().__init__(initial_state=[1.0] * 3, action_dim=2, discount=2.0, period=2.0)
        ends = (LinearQuadratic(**dense_arguments(seed), compensated=False) for seed in (0, 1))
        self.ends = [vars(problem.matrices(0.0)) for problem in ends]

    def matrices(self, t):
        share, (first, second) = math.sin(math.pi * t / 2) ** 2, self.ends
        return Matrices(**{name: share * first[name] + (1 - share) * second[name] for name in first})

    def at(self, t, name):
        return torch.tensor(np.stack([getattr(self.matrices(time), name) for time in t[:, 0].tolist()]))

    def drift(self, t, x, u):
        return (self.at(t, "A") @ x[..., None] + self.at(t, "B") @ u[..., None])[..., 0] + self.at(t, "offset")

    def diffusion(self, t, x, u):
        return torch.linalg.cholesky(self.at(t, "covariance"))

    def reward(self, t, x, u):
        terms = (x, "Q", x), (u, "R", u), (2 * x, "N", u)
        return -sum(torch.einsum("bi,bij,bj->b", a, self.at(t, name), b) for a, name, b in terms)


@pytest.mark.parametrize("gamma", [0.0, 0.3])
@pytest.mark.parametrize(
    "problem",
    [
        LQ(dim=3, b=-1.0, discount=0.01),
        ConvergentLQ(decay=0.2, discount=0.1),
        PeriodicLQ(period=3.0, discount=0.05, b=1.0),
        LinearQuadratic(**dense_arguments()),
        LinearQuadratic(**dense_arguments(), compensated=False),
        LinearQuadratic(**dense_arguments() | {"discount": 0}, compensated=False, horizon=2, terminal=[1, 2, 0]),
        LinearQuadratic(A=[2, -1], B=2, Q=[1, 3], R=[1, 2], N=0.5, noise=0.2, initial_state=1, discount=1),
        LinearQuadratic(A=[[0, 1], [0, 0]], B=[[0], [1]], Q=[1, 0], R=1, initial_state=1, discount=0.1),
        LinearQuadratic(A=-1, B=1, Q=-0.5, R=1, noise=0.2, initial_state=1, discount=1),
    ],
)
def test_the_reference_solves_the_hjb_equation(problem, gamma):
    assert hjb_residual(problem, reference_for(problem, gamma), gamma) < 1e-7


def test_dense_time_dependent_matrices_solve_the_hjb_equation():
    problem = Seasonal()
    periodic = solve_periodic(problem.matrices, 2.0, 0.3, 2.0)
    backward = solve_backward(problem.matrices, 2.0, 0.3, 4.0, Quadratic.pure(-np.eye(3)))
    for curve in periodic, backward:
        assert hjb_residual(problem, riccati_reference(problem.matrices, curve, 0.3), 0.3) < 1e-6
    np.testing.assert_allclose(periodic(2 - 1e-10).flat(), periodic(0.0).flat(), rtol=1e-7)


def test_the_root_is_the_limit_of_long_horizons():
    arguments = dense_arguments() | {"compensated": False}
    finite = LinearQuadratic(**arguments, horizon=60.0, terminal=2.0)
    assert value_at(finite, 1, 2, 3, t=60.0) == pytest.approx(-28.0)
    assert value_at(LinearQuadratic(**arguments), 1, 2, 3) == pytest.approx(value_at(finite, 1, 2, 3), rel=1e-7)


def test_an_unstable_direction_that_costs_nothing_is_left_alone():
    problem = LinearQuadratic(A=[0, 3], B=1, Q=[2, 0], R=1, initial_state=1, discount=1)
    assert value_at(problem, 1, 5) == pytest.approx(-1.0)


@pytest.mark.parametrize("horizon", [None, 2.0])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit, horizon):
    plain = dense_arguments() | {"horizon": horizon, "compensated": False}
    powers = {"B": 1, "noise": 1, "jump_sizes": 1, "Q": -2, "N": -1}
    scaled = plain | {name: plain[name] * unit**power for name, power in powers.items()}
    expected = value_at(LinearQuadratic(**plain), 1, 1, 1)
    assert value_at(LinearQuadratic(**scaled), unit, unit, unit) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {"A": [2, 0], "B": [[0], [1]], "Q": 1},  # no action reaches the unstable direction
        {"A": [[2, 1], [1, 2]], "B": [[1], [-1]], "Q": 1},  # the same, rotated
        {"A": 2, "B": 1, "Q": -0.1},  # growth is rewarded, though a stabilising root exists
        {"B": 1, "Q": -4, "horizon": 3},  # the Riccati equation blows up
    ],
)
def test_an_infinite_value_has_no_reference(arguments):
    assert reference_for(LinearQuadratic(**arguments, R=1, initial_state=1, discount=1), 0.0) is None
