import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from jumpcontrol.model.jumps import CompoundPoisson, PoissonJumps
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.randomness import stream
from jumpcontrol.model.system import System
from jumpcontrol.numerics.noise import draw_noise, draw_steps, poisson_counts
from jumpcontrol.numerics.simulator import euler_step

PATHS = 40_000


def system_of(dim=1, keywords=None, **methods):
    """A problem with the given methods; by default it has no drift, and its jumps are their marks."""
    methods = {"drift": lambda t, x, u: 0 * x, "jump": lambda t, x, u, z: z} | methods
    kind = type("Sketch", (Problem,), {name: staticmethod(method) for name, method in methods.items()})
    return System(kind(initial_state=[1.0] * dim, action_dim=1, discount=1.0, **keywords or {}), torch.float64)


def simulate(system, steps, action=0.0, paths=PATHS, in_advance=False):
    """Every step up to time 1 under a constant action."""
    generator, x, taken = stream(0, "test"), system.initial_state.expand(paths, -1), []
    noises = (draw_noise(system, paths, generator) for _ in range(steps))
    for k, noise in enumerate(draw_steps(system, steps, paths, 1 / steps, generator) if in_advance else noises):
        t, u = x.new_full((paths, 1), k / steps), x.new_full((paths, 1), action)
        taken.append(euler_step(system, t, x, u, 1 / steps, noise))
        x = taken[-1].state
    return taken


def assert_mean(samples, expected):
    assert ((samples.mean(0) - expected).abs() < 4 * samples.std(0) / len(samples) ** 0.5).all()


@pytest.mark.parametrize("in_advance", [False, True])
@pytest.mark.parametrize("compensated", [False, True])
def test_mean_and_covariance_with_correlated_noise_and_fixed_marks(compensated, in_advance):
    sigma = torch.tensor([[0.3, 0.1, 0.0], [-0.2, 0.0, 0.4]], dtype=torch.float64)
    jumps = PoissonJumps([[0.5, 0.2], [0.0, -0.3]], [1.5, 4.0], compensated)
    system = system_of(
        2,
        {"jumps": jumps},
        drift=lambda t, x, u: u.expand(-1, 2),
        diffusion=lambda t, x, u: sigma.expand(len(x), 2, 3),
    )
    x = simulate(system, 3, action=0.7, in_advance=in_advance)[-1].state
    mean = 1.7 + (0 if compensated else jumps.rates @ jumps.marks)
    assert_mean(x, mean)
    covariance = sigma @ sigma.T + jumps.marks.T @ (jumps.rates[:, None] * jumps.marks)
    assert_mean((x - mean)[:, None] * (x - mean)[..., None], covariance)


@pytest.mark.parametrize("in_advance", [False, True])
@pytest.mark.parametrize("compensated", [False, True])
def test_compound_jumps_have_their_first_three_cumulants(compensated, in_advance):
    system = system_of(keywords={"jumps": CompoundPoisson(3.0, Normal(0.2, 0.5), compensated)})
    centred = simulate(system, 2, in_advance=in_advance)[-1].state - 1 - (0 if compensated else 3 * 0.2)
    for power, cumulant in enumerate([0, 3 * (0.2**2 + 0.5**2), 3 * (0.2**3 + 3 * 0.2 * 0.5**2)], 1):
        assert_mean(centred**power, cumulant)


def test_weak_order_is_one():
    system = system_of(
        keywords={"jumps": PoissonJumps([0.1], [1.0])},
        drift=lambda t, x, u: -x,
        diffusion=lambda t, x, u: 0.2 * x,
        jump=lambda t, x, u, z: x * z,
    )
    exact, counts = math.exp(-2 + 0.2**2 + 0.1**2), [4, 8, 16]
    errors = [abs(simulate(system, steps)[-1].state.square().mean().item() - exact) for steps in counts]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("mean", [0.0, 1e-3, 0.7, 12.0, 80.0, 1000.0])
def test_counts_are_the_poisson_quantiles(mean):
    levels = (np.arange(2000) + 0.5) / 2000
    counts = poisson_counts(np.full_like(levels, mean), levels)
    np.testing.assert_array_equal(counts, stats.poisson.ppf(levels, mean))


def test_counts_stay_bounded_on_a_path_that_has_blown_up():
    counts = poisson_counts(np.array([math.inf, math.nan, 1e30]), np.array([0.5, 0.5, 0.0]))
    assert ((counts >= 0) & (counts <= 2000)).all()


@pytest.mark.parametrize("compensated", [False, True])
def test_the_rate_follows_time_state_and_action(compensated):
    system = system_of(
        keywords={"jumps": PoissonJumps([1.0], [0.5], compensated)},
        jump_intensity=lambda t, x, u: (u * x * (1 + t))[:, 0],
    )
    growth = 1 if compensated else math.prod(1 + 0.5 * 2.0 * (1 + k / 3) / 3 for k in range(3))
    assert_mean(simulate(system, 3, action=2.0)[-1].state, growth)


def test_two_policies_meet_the_same_noise():
    system = system_of(
        keywords={"jumps": CompoundPoisson(3.0, Normal(0.2, 0.5))},
        drift=lambda t, x, u: u,
        diffusion=lambda t, x, u: torch.ones_like(x),
    )
    low, high = (simulate(system, 4, action, paths=50)[-1].state for action in (0.0, 1.5))
    torch.testing.assert_close(high, low + 1.5)


def test_a_higher_rate_adds_jumps_and_keeps_those_of_a_lower_one():
    jumps = CompoundPoisson(1.0, Normal(0.0, 1.0), compensated=False)
    system = system_of(keywords={"jumps": jumps}, jump_intensity=lambda t, x, u: u[:, 0])
    (few,), (many,) = (simulate(system, 1, action, paths=100) for action in (1.0, 3.0))
    assert 0 < len(few.jumps) < len(many.jumps)
    for path in range(100):
        kept = few.jumps[few.jumped == path]
        assert torch.equal(many.jumps[many.jumped == path][: len(kept)], kept)


def test_events_drawn_in_advance_are_those_of_the_raw_noise():
    system = system_of(keywords={"jumps": PoissonJumps([1.0, -0.3], [2.0, 0.1])})
    x = torch.ones(5, 1, dtype=torch.float64)
    for noise in draw_steps(system, 20, 5, 0.2, stream(0, "test")):
        ahead, raw = (euler_step(system, x, x, x, 0.2, each) for each in (noise, replace(noise, events=None)))
        assert torch.equal(ahead.state, raw.state)


def test_a_step_that_crosses_a_bound_is_held_inside():
    system = system_of(keywords={"state_bounds": (0.0, 2.0)}, diffusion=lambda t, x, u: torch.ones_like(x))
    (step,) = simulate(system, 1, paths=1000)
    assert ((step.state > 0) & (step.state < 2)).all()
    assert torch.equal(step.escaped, step.diffused[:, 0].abs() >= 1) and step.escaped.any()
