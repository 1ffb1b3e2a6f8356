"""The path loop against closed forms, at steps so coarse that a √dt bias would show."""

import math

import pytest
import torch
from support.other_device import other_device
from support.sketches import KEYWORDS, POSITIVE, assert_mean, jumps_of, seeded, sketch, system_of
from torch.distributions import Exponential

from jumpcontrol import CompoundPoisson
from jumpcontrol.analysis.scales import find_region
from jumpcontrol.model.system import System
from jumpcontrol.numerics.paths import Ending, Position, roll_out, walk
from jumpcontrol.numerics.sampled_paths import sample_paths
from jumpcontrol.numerics.speeds import AdaptiveStep

NOISE = {"diffusion": lambda t, x, u: 1.0}
CLOCK = {"reward": lambda t, x, u: 1.0}


def run(system, steps, dt, action=0.0, paths=4000, **options):
    def behaviour(t, x, noise):
        return action(x) if callable(action) else action + torch.zeros_like(noise)

    start = Position.at(0.0, system.initial_state.expand(paths, -1))
    return roll_out(system, behaviour, start, steps, dt, seeded(), **options)


def test_exit_from_an_interval_has_the_right_side_and_time():
    system = system_of(**NOISE, **CLOCK, initial_state=[0.3], discount=0, state_bounds=(0, 1), boundary="exit")
    paths = run(system, 200, 0.02, paths=4000)
    assert (paths.end.ending == Ending.EXIT).all()
    assert set(paths.end.x.flatten().tolist()) == {0.0, 1.0}
    assert_mean(paths.end.x, 0.3)
    # Looking only at the ends of steps would give 0.30.
    assert_mean(paths.earned, 0.3 * 0.7, bias=0.003)
    torch.testing.assert_close(paths.earned, paths.end.t)


def test_exit_from_a_ball_lies_on_the_sphere_at_the_right_time():
    system = system_of(
        **NOISE, **CLOCK, initial_state=[0.5, 0, 0], discount=0, boundary="exit", inside=lambda x: 1 - (x**2).sum(1)
    )
    paths = run(system, 300, 0.01, paths=1500)
    assert (paths.end.x.norm(dim=1) - 1).abs().max() < 1e-4
    assert_mean(paths.earned, (1 - 0.25) / 3, bias=0.01)
    assert_mean(paths.end.x, system.initial_state, bias=0.005)


def test_correlated_noise_carries_the_other_coordinates_to_the_exit():
    shared = torch.tensor([[1.0], [1.0]])
    bounds = {"state_bounds": ([0, -math.inf], math.inf), "boundary": "exit"}
    paths = run(system_of(initial_state=[0.2, 0.2], diffusion=lambda t, x, u: shared, **bounds), 5, 0.1, paths=200)
    exited = paths.end.x[paths.end.ending == Ending.EXIT]
    assert len(exited) > 100 and exited.abs().max() < 1e-12


@pytest.mark.parametrize("domain", [{"state_bounds": POSITIVE}, {"inside": lambda x: x[:, 0]}], ids=["face", "inside"])
@pytest.mark.parametrize("noise", [lambda t, x, u: 2 * x, lambda t, x, u: 2 * x.clamp_min(0).sqrt()])
def test_a_face_that_cannot_be_crossed_imposes_nothing(noise, domain):
    paths = run(system_of(drift=lambda t, x, u: 1 - x, diffusion=noise, boundary="exit", **domain), 10, 0.3, paths=300)
    assert paths.end.alive.all() and (paths.steps.x > 0).all()


def test_ruin_by_a_jump_ends_outside_and_is_not_certain_on_the_bound():
    claims = CompoundPoisson(1.0, Exponential(1.0), compensated=False)
    system = system_of(
        initial_state=[0.0],
        discount=0,
        state_bounds=POSITIVE,
        boundary="exit",
        jumps=claims,
        drift=lambda t, x, u: 4.0,
        jump=lambda t, x, u, z: -z,
        exit_reward=lambda t, x: 1.0,
    )
    paths = run(system, 150, 0.01, paths=2000)
    assert_mean(paths.earned, 1 / 4, bias=0.005)
    assert_mean(paths.end.x[~paths.end.alive], -1.0)


@pytest.mark.parametrize(("bounds", "start"), [(POSITIVE, 0.2), ((-math.inf, 0), -0.2)])
def test_pushes_are_paid_without_bias(bounds, start):
    system = system_of(
        **NOISE, initial_state=[start], state_bounds=bounds, boundary="reflect", reflection_reward=lambda t, x: 3 + x
    )
    paths = run(system, 50, 0.1, paths=5000)
    assert_mean(paths.earned, 3 * math.exp(-0.2 * 2**0.5) / 2**0.5, bias=0.02)
    assert (paths.steps.x * start >= 0).all()
    moved = paths.end.x - start - paths.steps.diffused.sum(0)
    torch.testing.assert_close(moved.abs(), paths.steps.pushes.sum(0))


def test_a_jump_past_a_reflecting_face_is_pushed_back_and_paid():
    faces = {"state_bounds": POSITIVE, "boundary": "reflect", "reflection_reward": lambda t, x: 2.0}
    paths = run(system_of(**jumps_of([-1.5], [1.0]), **faces, horizon=1, discount=0), 4, 0.25)
    assert_mean(paths.earned, 2 * (1.5 - (1 - math.exp(-1))))


@pytest.mark.parametrize("midpoint", [False, True])
def test_no_step_spends_more_than_a_constraint_allows(midpoint):
    system = system_of(
        drift=lambda t, x, u: 0.5 - u,
        reward=lambda t, x, u: u[:, 0],
        state_bounds=POSITIVE,
        boundary="constrain",
        horizon=2,
        discount=0,
    )
    paths = run(system, 10, 0.3, action=7.0, paths=2, midpoint=midpoint)
    assert paths.earned.flatten().tolist() == pytest.approx([1 + 0.5 * 2] * 2)
    assert (paths.end.x == 0).all() and not paths.steps.escaped.any()
    assert paths.steps.u[-1].flatten().tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("midpoint", [False, True])
def test_an_angle_goes_round(midpoint):
    system = system_of(drift=lambda t, x, u: u, state_bounds=(-2, 2), boundary="wrap")
    assert run(system, 10, 1.0, action=-0.9, paths=1, midpoint=midpoint).end.x.item() == pytest.approx(0, abs=1e-12)


def whole(x, low, high):
    assert ((x == x.round()) & (x >= low) & (x <= high)).all()
    return x


def test_many_jumps_in_a_step_leave_a_stock_whole_and_never_sell_what_is_not_there():
    sales = jumps_of([-1.0], [1.0], lambda t, x, u, z: z * whole(x, 1, 5) ** 0)
    system = system_of(**sales, initial_state=[5], integer_states=[0], jump_intensity=lambda t, x, u: whole(x, 0, 5))
    coarse, fine = run(system, 3, 2.0, paths=300), run(system, 50, 0.02)
    assert whole(coarse.end.x, 0, 5).mean() < 0.2
    assert_mean(fine.end.x, 5 / math.e, bias=0.01)


def test_a_regime_flips_each_time_and_a_full_queue_turns_arrivals_away():
    regime = {"initial_state": [0], "integer_states": [0], "state_bounds": (0, 1)}
    flips = run(system_of(**jumps_of([1.0], [1.0], lambda t, x, u, z: 1 - 2 * x), **regime), 1, 0.8)
    assert_mean(whole(flips.end.x, 0, 1), (1 - math.exp(-1.6)) / 2)
    queue = run(system_of(**jumps_of([1.0, -1.0], [1.0, 2.0]), **regime | {"state_bounds": (0, 2)}), 5, 2.0)
    assert_mean(whole(queue.end.x, 0, 2), (0.5 + 2 * 0.25) / 1.75)


def test_a_firm_that_is_wiped_out_stays_at_zero_and_has_the_known_value():
    system = system_of(
        **jumps_of([-1.0], [0.3], lambda t, x, u, z: x * z),
        discount=0.2,
        state_bounds=POSITIVE,
        drift=lambda t, x, u: x * u,
        diffusion=lambda t, x, u: 0.2 * x,
        reward=lambda t, x, u: x[:, 0].sqrt() * (1 - 4 * u[:, 0] ** 2),
    )
    best = torch.tensor(2.1191 / 16, dtype=torch.float64, requires_grad=True)
    paths = run(system, 150, 0.1, action=best, paths=1500)
    assert_mean(paths.earned, 2.1191, bias=0.03)
    assert (paths.end.x == 0).float().mean() > 0.97 and not paths.steps.escaped.any()
    assert abs(torch.autograd.grad(paths.earned.mean(), best)[0]) < 0.3


def test_stopping_and_the_horizon_pay_once_and_paths_can_be_continued():
    system = system_of(
        drift=lambda t, x, u: 1.0,
        horizon=1.0,
        stopping=True,
        stopping_reward=lambda t, x: x[:, 0],
        terminal_reward=lambda x: 10 * x[:, 0],
    )
    start = Position.at(0.0, torch.tensor([[0.0], [1.5], [5.0]], dtype=torch.float64))
    options = 0.3, seeded(), lambda t, x: x[:, 0] > 2
    first = roll_out(system, lambda t, x, noise: noise, start, 2, *options)
    second = roll_out(system, lambda t, x, noise: noise, first.end, 9, *options)
    assert second.end.ending.tolist() == [Ending.HORIZON, Ending.STOP, Ending.STOP] and len(second.steps.t) == 2
    earned = first.earned + first.discounting[-1] * second.earned
    assert earned.flatten().tolist() == pytest.approx([10 / math.e, 2.1 * math.exp(-0.6), 5])


def test_the_midpoint_rule_is_of_second_order_without_noise():
    system = system_of(drift=lambda t, x, u: u, reward=lambda t, x, u: x[:, 0], horizon=1)
    exact = (1 - math.exp(-2)) / 2
    errors = [run(system, n, 1 / n, torch.neg, 1, midpoint=True).earned.item() - exact for n in (8, 16)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_the_log_chance_supplies_the_gradient_that_paths_miss():
    """The chance to survive is Φ(1 + u) − exp(−2u) Φ(u − 1)."""
    given = NOISE | {"drift": lambda t, x, u: u, "terminal_reward": lambda x: 1}
    given, slope = given | {"state_bounds": POSITIVE, "boundary": "exit"}, math.exp(-2)
    u = torch.ones(20_000, 1, dtype=torch.float64, requires_grad=True)
    paths = run(system_of(**given, horizon=1, discount=0), 4, 0.25, action=u, paths=len(u))
    earned = paths.earned[:, 0]
    objective = earned + paths.steps.log_chance.sum(0) * (earned - earned.mean()).detach()
    assert_mean(torch.autograd.grad(objective.sum(), u)[0], slope)


def test_the_adaptive_step_resolves_a_stiff_closed_loop():
    system = system_of(drift=lambda t, x, u: u, diffusion=lambda t, x, u: 0.1, initial_state=[0.0])
    rule = AdaptiveStep(system, find_region(system, 0.0), lambda t, x, noise: -200 * x, seeded(1))
    *_, (_, end) = walk(system, rule.behaviour, Position.at(0.0, torch.zeros(4000, 1).double()), 40, rule, seeded())
    assert float(end.x.var()) == pytest.approx(0.01 / 400, rel=0.15)


def test_sampled_paths_stay_where_they_ended():
    system = system_of(
        **CLOCK, drift=lambda t, x, u: u, state_bounds=POSITIVE, boundary="exit", discount=0, exit_reward=lambda t, x: 5
    )
    paths = sample_paths(
        system, lambda t, x, noise: -torch.ones_like(x), torch.tensor([[0.6], [9.0]]), 0, 1, 4, 0, range(5)
    )
    assert paths.alive.tolist() == [[True] * 3 + [False] * 2, [True] * 5]
    assert paths.states[0, :, 0].tolist() == pytest.approx([0.6, 0.35, 0.1, 0, 0], abs=1e-6)
    assert paths.rewards[0].tolist() == [1, 1, 1, 0, 0] and paths.returns.tolist() == pytest.approx([5.6, 1])


@pytest.mark.parametrize("name", KEYWORDS)
def test_paths_and_their_gradient_are_the_same_on_another_device(name):
    def gradient(device):
        system = System(sketch(**KEYWORDS[name]), torch.float64, device)
        u = torch.full((6, system.action_dim), 0.9, dtype=torch.float64, device=device)
        start = Position.at(0.0, system.initial_state.repeat(6, 1).requires_grad_())
        paths = roll_out(system, lambda t, x, noise: u, start, 3, 0.6, seeded())
        return paths.earned.cpu(), torch.autograd.grad(paths.earned.sum() + start.x.sum(), start.x)[0].cpu()

    with other_device() as device:
        elsewhere = gradient(device)
    torch.testing.assert_close(elsewhere, gradient("cpu"))
