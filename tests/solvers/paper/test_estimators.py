"""The TD errors and the policy gradient, against closed forms on the one-dimensional `lq`."""

import math

import pytest
import torch
from support.paper_runs import Harvest, paper_module

from jumpcontrol.problems.lq import LQ
from jumpcontrol.solvers.paper.martingale import values_and_martingale
from jumpcontrol.solvers.paper.score import accumulate_score

GAMMA, DT = 0.05, 0.002


def quadratic(curvature, constant=0.0):
    return lambda t, x, view: curvature * x.square().sum(1, keepdim=True) + constant


def value_of_linear_policy(gain, std):
    """(H, g) of V = Hx² + g for u ~ N(gain·x, std²), with the default coefficients of `lq`."""
    curvature = -(0.5 + 5 * gain**2) / (1 - gain)
    entropy = 0.5 * torch.log(2 * math.pi * math.e * std**2)
    return curvature, curvature * (0.3**2 + 0.2 * 0.3**2) - 5 * std**2 + GAMMA * entropy


def linear_policy_rollout(gain, std, start, paths):
    """One step of the real method, whose actor is set to u ~ N(gain·x, std²)."""
    settings = {
        "k_actor": 1,
        "k_critic": 1,
        "steps": 1,
        "window": DT,
        "start_spread": 0.0,
        "action_scale": 1.0,
    }
    problem = LQ(dim=1, initial_state=start)
    method = paper_module(problem, GAMMA, dtype=torch.float64, batch_size=paths, initial_std=std, **settings).method
    net, inputs = method.actor.net, method.actor.inputs
    with torch.no_grad():
        for weight in (*net.parameters(), inputs.offset):
            weight.zero_()
        inputs.gain.fill_(1)
        net.first[0, 0, 1], net.last[0, 0, 0] = 1, gain
    return method, method.next_rollout()


def td_errors(method, piece, critic):
    """Plain and corrected, `[L]` each."""
    whole = piece.whole
    values, martingale = values_and_martingale(method.system, critic, piece, method.plan.dt, torch.Generator())
    after = math.exp(-method.system.discount * method.plan.dt) * critic(None, whole.x[1], None)[:, 0]
    plain = (whole.rewards - GAMMA * whole.log_policy) * method.plan.dt + after - values
    return plain.detach().flatten(), (plain - martingale).detach().flatten()


@pytest.mark.parametrize("offset", [0.0, 5.0])
def test_corrected_td_error_keeps_the_mean_and_cuts_the_variance(offset):
    method, piece = linear_policy_rollout(-0.1, 0.1, start=2.0, paths=100_000)
    curvature, constant = value_of_linear_policy(torch.tensor(-0.1), torch.tensor(0.1))
    plain, corrected = td_errors(method, piece, quadratic(curvature, constant + offset))
    for errors in (plain, corrected):
        # A critic that is too high by a constant has the residual −β·offset.
        assert abs(errors.mean() / DT + offset) < 4 * errors.std() / DT / 100_000**0.5 + 0.01
    assert corrected.var() < 0.01 * plain.var()


def test_correction_has_mean_zero_for_random_marks_at_a_controlled_rate():
    settings = {"k_actor": 1, "k_critic": 1, "steps": 200, "batch_size": 20_000, "model": "gaussian"}
    method = paper_module(Harvest(compound=True), GAMMA, start_spread=0.0, **settings).method
    plain, corrected = td_errors(method, method.next_rollout(), quadratic(-1.0))
    martingale = plain - corrected
    assert martingale.mean().abs() < 4 * martingale.std() / 20_000**0.5
    assert corrected.var() < 0.02 * plain.var()


def test_policy_gradient_is_the_derivative_of_the_value():
    gain, log_std = torch.tensor(-0.3, requires_grad=True), torch.tensor(-1.0, requires_grad=True)
    curvature, constant = value_of_linear_policy(gain, log_std.exp())
    expected = torch.autograd.grad(curvature * 2.0**2 + constant, [gain, log_std])
    # The advantage is quadratic in x, so one state with the occupation measure's E x² stands for all of it.
    second_moment = (2.0**2 + 0.3**2 + 0.2 * 0.3**2) / (1 - gain.item())
    paths = 100_000
    method, piece = linear_policy_rollout(gain.item(), math.exp(-1.0), second_moment**0.5, paths)
    _, errors = td_errors(method, piece, quadratic(curvature.item(), constant.item()))
    accumulate_score(method.actor, method._acting, piece.whole, errors[None, None] / DT / paths)
    readout = method.actor.net.last.grad[0]
    assert readout[0, 0].item() == pytest.approx(expected[0].item(), rel=0.04)
    assert readout[1, -1].item() == pytest.approx(expected[1].item(), rel=0.04)
