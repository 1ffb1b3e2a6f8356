import pytest
import torch

from benchmarks.invented_problems import CASES as INVENTED
from benchmarks.invented_problems import stated
from benchmarks.outside_problems import CASES
from benchmarks.units import Restated
from jumpcontrol import Problem
from jumpcontrol.model.system import System
from jumpcontrol.numerics.structure import action_powers, has_gaussian_optimum, is_smooth
from jumpcontrol.numerics.survey import survey


def problem_named(name):
    return (CASES[name] if name in CASES else INVENTED[name]()).problem()


def surveyed(problem):
    system = System(problem, torch.float64)
    return system, survey(system, 0.0)


@pytest.mark.parametrize("name", ["fishery", "two_modes", "consumption", "double_integrator", "liquidation"])
@pytest.mark.parametrize("factors", [(1e-3, 1e6, 1e-3, 1e6), (1e6, 1e-3, 1e6, 1e-3)])
def test_scales_follow_the_units(name, factors):
    (state, action, _, time), problem = factors, problem_named(name)
    (_, plain), (_, other) = surveyed(problem), surveyed(Restated(problem, *factors))
    torch.testing.assert_close(other.spread / state, plain.spread, rtol=0.1, atol=0)
    torch.testing.assert_close(other.action_scale / action, plain.action_scale, rtol=0.1, atol=0)
    assert other.time_scale / time == pytest.approx(plain.time_scale, rel=0.51)


@pytest.mark.parametrize(
    ("target", "depends"), [(lambda t: 0 * t, False), (torch.sin, True), (lambda t: 1.0 * (t > 500), True)]
)
def test_dependence_on_time_is_found_without_a_promise(target, depends):
    problem = stated(
        Problem,
        {"initial_state": [1.0], "action_dim": 1, "discount": 1.0},
        drift=lambda t, x, u: u,
        reward=lambda t, x, u: -((x - target(t)) ** 2 + u**2)[:, 0],
    )
    assert (surveyed(problem())[1].time_span > 0) == depends


@pytest.mark.parametrize(
    ("name", "gaussian"),
    [
        ("cross_term", True),
        ("patient", True),
        ("two_modes", False),
        ("controlled_intensity", False),
        ("saturated", False),
    ],
)
def test_only_a_quadratic_hamiltonian_has_a_gaussian_optimum(name, gaussian):
    assert has_gaussian_optimum(*surveyed(problem_named(name))) == gaussian


@pytest.mark.parametrize(("name", "powers"), [("fishery", [1]), ("amounts", [1, 1]), ("terminal_wealth", [0])])
def test_amounts_are_told_from_shares(name, powers):
    assert action_powers(*surveyed(problem_named(name)), torch.tensor([True])).tolist() == [powers]


@pytest.mark.parametrize(
    ("function", "smooth"),
    [
        (lambda t, x: x**-4, True),
        (lambda t, x: 3 * x + 1e9, True),
        (lambda t, x: x.log() * t.sin(), True),
        (lambda t, x: (x - 1).abs(), False),
        (lambda t, x: x**2 + 0.1 * (x - 1).relu(), False),
        (lambda t, x: x * (t > 0.5), False),
        (lambda t, x: (1.5 - x).sqrt(), False),
    ],
)
def test_kinks_steps_and_holes_are_found(function, smooth):
    t, x = torch.rand(2, 256, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert is_smooth(function, t, 2 * x, span=1.0, length=2 * x) == smooth


def test_start_states_respect_every_kind_of_bound():
    inf = torch.inf
    keywords = {"initial_state": [1, 0.2, -3, 0, 5], "action_dim": 1, "discount": 1, "initial_spread": 0.1}
    keywords["state_bounds"] = ([0, 0, -inf, 0, -inf], [inf, 1, -2, inf, inf])
    problem = stated(Problem, keywords, drift=lambda t, x, u: 0 * x, reward=lambda t, x, u: -(u[:, 0] ** 2))
    region = surveyed(problem())[1]
    x = region.sample(20_000, torch.Generator().manual_seed(0))
    assert ((x >= region.low) & (x <= region.high)).all()
    torch.testing.assert_close((x - region.centre).square().mean(0).sqrt(), region.spread, rtol=0.12, atol=0)
