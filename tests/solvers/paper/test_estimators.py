"""The TD errors and the policy gradient, against closed forms on `lq`."""

import math

import pytest
import torch
from support.paper_runs import Harvest, paper_module

from jumpcontrol.problems.lq import LQ
from jumpcontrol.solvers.paper.martingale import Martingale
from jumpcontrol.solvers.paper.tape import Tape

GAMMA, DT = 0.05, 0.002
ONE_STEP = {"k_actor": 1, "k_critic": 1, "start_spread": 0.0, "polyak": 0, "advantage_before_update": True}


@torch.no_grad()
def see_the_raw_state(network):
    for weight in (*network.net.parameters(), network.inputs.offset):
        weight.zero_()
    network.inputs.gain.fill_(1)


@torch.no_grad()
def make_quadratic(critic, curvature, constant, a=1e-3):
    """V = curvature·x² + constant, from the second difference of tanh at 1 with the step a·x."""
    see_the_raw_state(critic)
    net, level = critic.net, math.tanh(1)
    weight = curvature / (-2 * level * (1 - level**2) * a**2)
    critic.scale.fill_(1)
    net.first[0, 0, 1] = 1
    net.blocks[0, 1, 0], net.blocks[0, 2, 0], net.blocks[0, 1:3, -1] = a, -a, 1
    net.last[0, 0, 1:3], net.last[0, 0, -1] = weight, constant - 2 * level * weight


def value_of_linear_policy(gain, std):
    """(H, g) of V = Hx² + g for u ~ N(gain·x, std²), with the default coefficients of `lq`."""
    curvature = -(0.5 + 5 * gain**2) / (1 - gain)
    entropy = 0.5 * torch.log(2 * math.pi * math.e * std**2)
    return curvature, curvature * (0.3**2 + 0.2 * 0.3**2) - 5 * std**2 + GAMMA * entropy


def one_step(gain, std, start, paths, offset=0.0, **settings):
    """The real method after one step under u ~ N(gain·x, std²), with that policy's value plus `offset` as critic."""
    settings |= ONE_STEP | {"steps": 1, "window": DT, "action_scale": 1.0, "batch_size": paths, "initial_std": std}
    method = paper_module(LQ(dim=1, initial_state=start), GAMMA, dtype=torch.float64, **settings).method
    see_the_raw_state(method.actor)
    with torch.no_grad():
        method.actor.net.first[0, 0, 1], method.actor.net.last[0, 0, 0] = 1, gain
    curvature, constant = value_of_linear_policy(torch.tensor(gain), torch.tensor(std))
    make_quadratic(method.critic, curvature.item(), constant.item() + offset)
    method.accumulate(method.next_rollout(), critic_due=False)
    return method


@pytest.mark.parametrize("offset", [0.0, 5.0])
def test_corrected_td_error_keeps_the_mean_and_cuts_the_variance(offset):
    plain, corrected = (
        one_step(-0.1, 0.1, 2.0, 50_000, offset, td_error=kind, detach_martingale=True)._errors / DT
        for kind in ("plain", "corrected")
    )
    for errors in (plain, corrected):
        # A critic that is too high by a constant has the residual −β·offset.
        assert abs(errors.mean() + offset) < 4 * errors.std() / 50_000**0.5 + 0.01
    assert corrected.var() < 0.01 * plain.var()


@pytest.mark.parametrize("problem", [Harvest(compound=True), LQ(dim=12)], ids=["random marks", "many marks"])
def test_the_correction_with_one_sampled_mark_has_mean_zero_and_is_the_noise(problem):
    paths, settings = 20_000, {"steps": 1000, "window": 1.0, "model": "gaussian", "start_spread": 0.0}
    method = paper_module(problem, GAMMA, batch_size=paths, **ONE_STEP | settings).method
    torch.nn.init.normal_(method.critic.net.last, generator=torch.Generator().manual_seed(0))
    rollout, tape = method.next_rollout().whole, Tape(method.critic.net, 2, paths)
    tape.forward(rollout.inputs)
    change = tape.outputs[1, :, 0] - tape.outputs[0, :, 0]
    martingale = Martingale(method.system, method.critic, rollout, method.hyper.dt, torch.Generator())
    increment = martingale.detached(tape, slice(0, 1))
    assert increment.mean().abs() < 4 * increment.std() / paths**0.5
    assert (change - increment).var() < 0.02 * change.var()


@pytest.mark.parametrize("advantage", ["corrected", "paired"])
def test_policy_gradient_is_the_derivative_of_the_value(advantage):
    gain, log_std = torch.tensor(-0.3, requires_grad=True), torch.tensor(-1.0, requires_grad=True)
    curvature, constant = value_of_linear_policy(gain, log_std.exp())
    expected = torch.autograd.grad(curvature * 2.0**2 + constant, [gain, log_std])
    # The advantage is quadratic in x, so one state with the occupation measure's E x² stands for all of it.
    second_moment = (2.0**2 + 0.3**2 + 0.2 * 0.3**2) / (1 - gain.item())
    method = one_step(gain.item(), math.exp(-1.0), second_moment**0.5, 100_000, advantage=advantage)
    ascent = -method.actor.net.last.grad[0]
    assert ascent[0, 0].item() == pytest.approx(expected[0].item(), rel=0.04)
    assert ascent[1, -1].item() == pytest.approx(expected[1].item(), rel=0.04)
