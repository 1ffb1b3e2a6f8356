import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support.hjb import hamiltonian

from jumpcontrol import CompoundPoisson, PoissonJumps, Problem
from jumpcontrol.model.system import System
from jumpcontrol.numerics.generator import Resolution, build_stencil

EXACT = Resolution(4, 16)
JUMPS = {
    "none": lambda compensated: None,
    "fixed": lambda compensated: PoissonJumps([[0.3], [-0.5], [0.1]], [0.5, 0.2, 2.0], compensated),
    "random": lambda compensated: CompoundPoisson(0.7, torch.distributions.Normal(0.2, 0.3), compensated),
}


class Tangled(Problem):
    """Every coefficient depends on time, state and action, and the noise matrix is full."""

    def __init__(self, jumps):
        super().__init__(initial_state=[1.0, -1.0, 0.5], action_dim=2, discount=0.3, jumps=jumps)

    def drift(self, t, x, u):
        return x.roll(1, 1) * u[:, :1] + t.sin()

    def diffusion(self, t, x, u):
        return (x[:, :, None] + torch.arange(4) * u[:, 1:, None] + t[:, :, None]).cos()

    def jump(self, t, x, u, z):
        return z * (1 + 0.3 * x * u[:, :1])

    def jump_intensity(self, t, x, u):
        return 1 + u[:, 1] ** 2 + t[:, 0]

    def reward(self, t, x, u):
        return -u.square().sum(1)


def value(t, x):
    return (x[:, :1] * x[:, 1:2] + t).sin() + (x[:, 2:] - x[:, :1] / 2) ** 2 * torch.exp(-t)


def points(seed, count=5):
    generator = torch.Generator().manual_seed(seed)
    t, x, u = (torch.rand(count, size, generator=generator, dtype=torch.float64) for size in (1, 3, 2))
    return t, 2 * x - 1, u.requires_grad_()


def q_by_stencil(problem, t, x, u, resolution, copies=1):
    system, generator = System(problem, torch.float64), torch.Generator().manual_seed(0)
    stencil = build_stencil(system, t, x, u, torch.ones(3), resolution, generator, copies)
    here, generated = stencil.apply(value(*stencil.points))
    return system.reward(t, x, u) + generated - problem.discount * here


@pytest.mark.parametrize("jumps", JUMPS)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), compensated=st.booleans())
def test_the_generator_and_its_action_gradient_agree_with_autograd(jumps, seed, compensated):
    problem, (t, x, u) = Tangled(JUMPS[jumps](compensated)), points(seed)
    ours, truth = q_by_stencil(problem, t, x, u, EXACT), hamiltonian(problem, value, t, x, u)
    torch.testing.assert_close(ours, truth, atol=2e-5, rtol=2e-5)
    gradients = [torch.autograd.grad(q.sum(), u)[0] for q in (ours, truth)]
    torch.testing.assert_close(*gradients, atol=2e-5, rtol=2e-5)


@pytest.mark.parametrize("jumps", ["fixed", "random"])
@pytest.mark.parametrize("compensated", [False, True])
def test_the_sampled_generator_has_autograds_mean(jumps, compensated):
    problem, (t, x, u), draws = Tangled(JUMPS[jumps](compensated)), points(0), 4000
    repeated = (a.detach().repeat(draws, 1) for a in (t, x, u))
    samples = q_by_stencil(problem, *repeated, Resolution(1, 1)).reshape(draws, -1)
    error = samples.mean(0) - hamiltonian(problem, value, t, x, u)[:, 0]
    assert (samples.std(0) > 0.1).all()
    assert (error.abs() < 4 * samples.std(0) / draws**0.5).all()


def test_copies_share_their_noise():
    problem, batch = Tangled(JUMPS["random"](False)), points(0)
    first, second = q_by_stencil(problem, *(a.repeat(2, 1) for a in batch), Resolution(1, 2), copies=2).chunk(2)
    torch.testing.assert_close(first, second)
