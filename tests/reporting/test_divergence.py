import math

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.distributions import kl_divergence as exact_kl

from jumpcontrol.networks.choices import Categorical
from jumpcontrol.networks.policy import Affine, Policy
from jumpcontrol.networks.spline import SplineFlow
from jumpcontrol.networks.squash import Squash
from jumpcontrol.problems.references.policies import Gaussian, Gibbs
from jumpcontrol.reporting.divergence import kl_divergence


def gaussians(dim, gap, states):
    """A reference, a learned layer `gap` away from it, and their divergence by torch."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    loc, log_scale, mixing, one = draw(states, dim), draw(dim), 0.3 * draw(dim, dim).tril(-1), torch.eye(dim)
    exact = Gaussian(loc, log_scale.exp()[:, None] * (one + mixing))
    layer = Affine(
        loc + gap * log_scale.exp() * draw(1, states, dim),
        log_scale + gap * draw(1, states, dim),
        mixing + gap * draw(1, dim, dim).tril(-1),
    )
    factor = layer.log_scale[0, :, :, None].exp() * (one + layer.mixing)
    pair = (
        MultivariateNormal(loc, scale_tril=exact.factor),
        MultivariateNormal(layer.loc[0], scale_tril=factor),
    )
    return exact, layer, exact_kl(*pair)


def divergence(exact, layers, squash=None):
    return kl_divergence(exact, Policy(layers[-1].loc, layers, squash, False), torch.Generator().manual_seed(1))


def disguised(layer):
    """The same law in two layers, which has no closed form."""
    return [Affine(0 * layer.loc, 0 * layer.loc), layer]


@pytest.mark.parametrize("gap", [0.0, 1e-3, 1.0])
def test_the_closed_form(gap):
    exact, layer, expected = gaussians(4, gap, 5)
    torch.testing.assert_close(divergence(exact, [layer]), expected, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("gap", [0.0, 1e-3, 1.0])
def test_quadrature_of_a_gaussian(gap):
    exact, layer, expected = gaussians(1, gap, 20)
    torch.testing.assert_close(divergence(exact, disguised(layer)), expected, rtol=2e-3, atol=1e-10)


@pytest.mark.parametrize(("gap", "tolerance"), [(0.0, 1e-12), (1e-3, 1e-6), (0.5, 0.2)])
def test_the_estimator(gap, tolerance):
    exact, layer, expected = gaussians(4, gap, 512)
    assert abs(divergence(exact, disguised(layer)).mean() - expected.mean()) < tolerance


@pytest.mark.parametrize(("bend", "tolerance"), [(0.01, 1e-6), (0.3, 1e-3)])
def test_quadrature_of_a_bounded_flow_against_a_fine_grid(bend, tolerance):
    flow, generator = SplineFlow(1, 1, 1, bins=6, tail=2.5).double(), torch.Generator().manual_seed(0)
    for weight in flow.requires_grad_(False).parameters():
        weight += bend * torch.randn(weight.shape, generator=generator)
    one = torch.ones(1, 1, 1, dtype=torch.float64)
    layers, squash = [flow(one), Affine(0.2 * one, math.log(0.5) * one)], Squash(-one, 2 * one, kind="normal")

    def log_density(u):
        z = torch.special.ndtri(((u + 1) / 3).clamp(1e-15, 1 - 1e-15))
        return z**2 / 2 - 2 * (z - 0.2) ** 2 - math.log(1.5)

    u = -1 + 3 * (torch.arange(100_000).double() + 0.5) / 100_000
    log_q = Policy(one, layers, squash, False).log_prob(u[:, None, None]).flatten()
    expected = 3 * (log_density(u).exp() * (log_density(u) - log_q)).mean()
    found = divergence(Gibbs(log_density, -one[0, 0], 2 * one[0, 0]), layers, squash)
    assert expected > 10 * tolerance
    assert found.item() == pytest.approx(expected.item(), abs=tolerance)


def test_between_two_lists_of_choices():
    exact, learned = (
        Categorical(torch.tensor([[p]]).log(), torch.eye(3), False) for p in ([0.5, 0.5, 0], [0.25, 0.25, 0.5])
    )
    assert kl_divergence(exact, learned, torch.Generator()).item() == pytest.approx(math.log(2))


@pytest.mark.parametrize("size", [1, 2])
def test_a_reference_may_be_an_actors_own_law(size):
    zero = torch.zeros(1, 400, size, dtype=torch.float64)
    exact, learned = (Policy(zero, [Affine(zero + shift, zero)], None, False) for shift in (0.0, 0.02))
    found = kl_divergence(exact, learned, torch.Generator().manual_seed(0)).mean().item()
    assert found == pytest.approx(size * 0.02**2 / 2, rel=0.1 if size > 1 else 1e-3)
