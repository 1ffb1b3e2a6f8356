import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support.policies import BOUNDS, CONTEXT, RandomFlow, random_normal
from torch.distributions import MultivariateNormal, Normal

from jumpcontrol.networks.policy import Affine, Policy

KINDS = ["logistic", "normal"]
bounds_lists = st.lists(st.sampled_from(list(BOUNDS)), min_size=1, max_size=6)
seeds = st.integers(0, 1000)
examples = settings(max_examples=20, deadline=None, derandomize=True, database=None)


def midpoint_rule(policy, bounds, points):
    """Actions `[N,1,m]` on a grid that covers the policy, and their probabilities."""
    samples = policy.act(1.5 * random_normal(2000, 1, len(bounds)))[:, 0]
    # Cells are narrower towards the ends, where a bound may squeeze the density.
    shares = torch.linspace(0, math.pi / 2, points + 1, dtype=torch.float64).sin().square()
    edges = [s.min() + (s.max() - s.min()) * shares for s in samples.T]
    grid = torch.cartesian_prod(*[(e[1:] + e[:-1]) / 2 for e in edges]).reshape(-1, 1, len(bounds))
    volumes = torch.cartesian_prod(*[e.diff() for e in edges]).reshape(len(grid), -1).prod(1)
    return grid, policy.log_prob(grid).exp().flatten() * volumes


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bounds", [[name] for name in BOUNDS] + [["both", "low"], ["high", "none"]], ids=str)
@torch.no_grad()
def test_density_integrates_to_one_and_has_the_policy_mean(bounds, kind):
    # A two-dimensional grid of this size resolves only a smoother flow.
    policy = RandomFlow(bounds, kind, size=0.3 if len(bounds) == 1 else 0.2)(random_normal(1, 1, CONTEXT))
    grid, mass = midpoint_rule(policy, bounds, 4000 if len(bounds) == 1 else 200)
    assert mass.sum().item() == pytest.approx(1, abs=1e-3)
    torch.testing.assert_close(policy.mean()[0], mass @ grid[:, 0], atol=3e-3, rtol=0)


@torch.no_grad()
def test_density_integrates_to_one_with_huge_spline_weights():
    policy = RandomFlow(["both"], size=100.0)(random_normal(1, 1, CONTEXT))
    actions = policy.act(torch.linspace(-6, 6, 50_000, dtype=torch.float64)[:, None, None])
    total = torch.trapezoid(policy.log_prob(actions).exp().flatten(), actions.flatten())
    assert total.item() == pytest.approx(1, abs=1e-3)


@examples
@given(bounds_lists, st.sampled_from(KINDS), st.sampled_from([0.3, 3.0]), seeds)
def test_log_density_agrees_with_the_jacobian(bounds, kind, size, seed):
    policy = RandomFlow(bounds, kind, size, seed=seed)(random_normal(1, 1, CONTEXT, seed=seed))
    noise = 1.5 * random_normal(1, len(bounds), seed=seed + 1)
    jacobian = torch.autograd.functional.jacobian(policy.act, noise)[0, :, 0]
    expected = Normal(0.0, 1.0).log_prob(noise).sum() - jacobian.slogdet().logabsdet
    assert policy.transform(noise)[1].item() == pytest.approx(expected.item(), abs=1e-6)


@examples
@given(bounds_lists, st.sampled_from(KINDS), st.sampled_from([0.3, 3.0, 1e3]), seeds)
@torch.no_grad()
def test_samples_carry_the_density_that_log_prob_gives(bounds, kind, size, seed):
    # Beyond two coordinates, huge couplings amplify rounding in the inverse past any tolerance.
    bounds = bounds if size < 1 else bounds[:2]
    policy = RandomFlow(bounds, kind, size, agents=2, seed=seed)(random_normal(2, 7, CONTEXT, seed=seed))
    actions, log_prob = policy.transform(random_normal(3, 4, 7, 2 * len(bounds), seed=seed))
    assert log_prob.shape == (3, 4, 7, 2)
    torch.testing.assert_close(policy.log_prob(actions), log_prob, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("bound", "kind", "shift"),
    [("unit", "logistic", -60), ("both", "logistic", 25), ("unit", "normal", -10), ("low", "normal", -60)],
)
@torch.no_grad()
def test_density_stays_exact_next_to_a_bound(bound, kind, shift):
    policy = RandomFlow([bound], kind, shift=shift)(random_normal(1, 50, CONTEXT))
    actions, log_prob = policy.transform(random_normal(50, 1))
    assert min((actions - side).abs().min() for side in BOUNDS[bound]) < 1e-7
    torch.testing.assert_close(policy.log_prob(actions), log_prob, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shift", [-1e6, -40.0, 0.0, 40.0, 1e6])
def test_huge_parameters_give_actions_strictly_inside_and_no_nan(shift, kind, dtype):
    actor = RandomFlow(list(BOUNDS), kind, 1e3, shift, dtype=dtype)
    policy = actor(random_normal(1, 64, CONTEXT, dtype=dtype))
    actions, log_prob = policy.transform(3 * random_normal(64, len(BOUNDS), dtype=dtype))
    assert ((actions > actor.low) & (actions < actor.high)).all()
    assert (1 / actions[:, 1:3].square()).isfinite().all()
    assert log_prob.isfinite().all() and policy.log_prob(actions).isfinite().all()
    (actions.sum() + log_prob.sum()).backward()
    assert all(weight.grad.isfinite().all() for weight in actor.parameters())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bound", list(BOUNDS))
def test_density_is_zero_on_and_outside_the_bounds(bound, kind):
    low, high = BOUNDS[bound]
    actor = RandomFlow([bound, "none"], kind)
    first = torch.tensor([0.5, -math.inf, low - 1, low, high, high + 1, math.inf], dtype=torch.float64)
    log_prob = actor(random_normal(1, 7, CONTEXT)).log_prob(torch.stack([first, torch.ones(7)], 1))
    assert log_prob[0].isfinite() and (log_prob[1:] == -math.inf).all()
    log_prob[0].backward()
    assert all(weight.grad.isfinite().all() for weight in actor.parameters())


@pytest.mark.parametrize("kind", KINDS)
def test_zero_latent_has_a_gradient(kind):
    actor = RandomFlow(list(BOUNDS), kind)
    squash = actor(random_normal(1, 1, CONTEXT)).squash
    assert torch.autograd.gradcheck(squash.forward, torch.zeros(1, 1, 5, dtype=torch.float64).requires_grad_())


def test_affine_policy_is_the_multivariate_normal():
    loc, log_scale, mixing = random_normal(2, 5, 3), random_normal(2, 5, 3, seed=1), random_normal(2, 3, 3)
    policy = Policy(loc, [Affine(loc, log_scale, mixing.tril(-1))], None, False)
    factor = log_scale.exp()[..., None] * (torch.eye(3) + mixing.tril(-1))[:, None]
    actions, log_prob = policy.transform(random_normal(5, 6, seed=2))
    expected = MultivariateNormal(loc, scale_tril=factor).log_prob(actions.view(5, 2, 3).transpose(0, 1)).T
    torch.testing.assert_close(log_prob, expected)
    torch.testing.assert_close(policy.log_prob(actions), expected)
    torch.testing.assert_close(policy.mean(), loc.transpose(0, 1).flatten(1))


def test_path_gradient_leaves_out_exactly_the_score():
    actor, context, noise = RandomFlow(["unit", "both"]), random_normal(1, 9, CONTEXT), random_normal(9, 2)

    def gradient(log_prob):
        parts = torch.autograd.grad(log_prob.sum(), list(actor.parameters()), materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    actions, whole = actor(context).transform(noise)
    path = actor(context).transform(noise, path_gradient=True)[1]
    torch.testing.assert_close(path, whole)
    score = actor(context).log_prob(actions.detach())
    torch.testing.assert_close(gradient(path) + gradient(score), gradient(whole))
