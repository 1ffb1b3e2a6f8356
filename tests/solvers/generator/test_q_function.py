"""The cheap ways to sample q, against the full stencil."""

from dataclasses import replace

import pytest
import torch
from support.known_problems import CASES
from support.training import prepared

from benchmarks.random_problems.base import Draws
from benchmarks.random_problems.keywords import Switches
from jumpcontrol.solvers.generator.choices import q_of_choices
from jumpcontrol.solvers.generator.sampling import Sampling


def disturbed(problem):
    """Its method with a critic that is not zero, and some states."""
    method = prepared(problem, hidden=8).method
    method.critic.weights.normal_(generator=torch.Generator().manual_seed(0))
    return method, *method.paths.starts(16)


def test_one_gradient_tells_choices_apart_as_their_own_stencils_do():
    method, t, x = disturbed(Switches(Draws(0, 2)))
    sampling = Sampling.plan(method.system, method.actor, method.critic, None, False, False)
    policy = method.actor(t, x, method.system)
    quick, full = (
        q_of_choices(method.q, method.critic, policy, t, x, replace(sampling, steers=steers))
        for steers in (False, True)
    )
    assert full.diff().abs().mean() > 0.1
    torch.testing.assert_close(quick.diff(), full.diff(), atol=1e-3, rtol=1e-3)


def test_the_rough_sample_behind_the_gradients_has_the_fine_ones_mean():
    method, t, x = disturbed(CASES["dense_8"]().problem())
    sampling = Sampling.plan(method.system, method.actor, method.critic, None, True, False)
    t, x = t[:1].expand(2000, -1), x[:1].expand(2000, -1)
    samples = method.q.sample(method.critic, method.actor(t, x, method.system), t, x, sampling)
    fine, rough = (form.of(method.critic.combine(form.features)).detach() for form in (samples.q, samples.rough))
    assert fine.std() < rough.std() / 2
    assert rough.mean().item() == pytest.approx(fine.mean().item(), abs=4 * rough.std().item() / len(rough) ** 0.5)
