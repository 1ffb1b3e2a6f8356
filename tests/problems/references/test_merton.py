import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp
from support.hjb import hjb_residual

from jumpcontrol.problems.merton import EntropyMerton, Merton
from jumpcontrol.problems.references import merton_pinn
from jumpcontrol.problems.references.catalog import reference_for
from jumpcontrol.problems.references.merton_pinn import PinnSettings, solve_with_pinn
from jumpcontrol.problems.references.policies import Gibbs

SMALL_PINN = PinnSettings(wealth_points=100, action_points=30, width=24, depth=2, learning_rate=1e-2, iterations=300)


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


@pytest.mark.parametrize(
    "market",
    [Merton(), Merton(power=-2.0, jump_size=-0.2, discount=0.1), Merton(mu=0.5, action_bounds=(0, math.inf))],
)
def test_the_closed_form_solves_the_hjb_equation(market):
    assert hjb_residual(market, reference_for(market, 0.0), 0.0) < 1e-9


def test_a_binding_bound_is_the_answer():
    policy = reference_for(Merton(mu=0.5, action_bounds=(0, 1)), 0.0).policy(column(0), column(1))
    assert policy.mean().item() == 1


@pytest.mark.parametrize(
    ("market", "gamma"),
    [(Merton(discount=0.01), 0.0), (Merton(discount=0.01), 0.1), (Merton(action_bounds=(0, math.inf)), 0.1)],
)
def test_an_infinite_value_has_no_reference(market, gamma):
    assert reference_for(market, gamma) is None


def test_the_grid_solution_solves_the_soft_hjb_equation():
    market, gamma = Merton(power=-1.0, action_bounds=(0, 1)), 0.01
    reference, x = reference_for(market, gamma), 8.0
    # The table is piecewise linear, so derivatives come from a polynomial through many of its nodes.
    near = torch.linspace(0.6 * x, 1.5 * x, 2001, dtype=torch.float64)[:, None]
    curve = np.polynomial.Polynomial.fit(near[:, 0], reference.value(0 * near, near)[:, 0], 9)
    u = torch.linspace(market.action_low.item(), market.action_high.item(), 20001, dtype=torch.float64)[:, None]
    t, state = 0 * u, x + 0 * u
    jump = market.jump(t, state, u, market.jumps.marks)
    generated = (
        (market.drift(t, state, u) - market.jump_rate * jump) * curve.deriv(1)(x)
        + market.diffusion(t, state, u) ** 2 / 2 * curve.deriv(2)(x)
        + market.jump_rate * (reference.value(t, state + jump) - curve(x))
    )
    soft_maximum = gamma * logsumexp(generated.numpy() / gamma, b=(u[1] - u[0]).item())
    expected = market.reward(t, state, u)[0].item() + soft_maximum
    assert market.discount * curve(x) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("std", [1e-4, 0.1, 3.0])
def test_a_gibbs_policy_has_the_right_quantiles_at_any_width(std):
    law, noise = stats.truncnorm(-1.3 / std, 1.7 / std, 0.3, std), column(-3.5, -1, 0, 0.4, 2.5)
    policy = Gibbs(lambda u: -0.5 * ((u - 0.3) / std) ** 2, -1 + 0 * noise[:, 0], 2 + 0 * noise[:, 0])
    np.testing.assert_allclose(policy.act(noise), law.ppf(stats.norm.cdf(noise)), atol=1e-3 * law.std())
    np.testing.assert_allclose(policy.mean(), law.mean(), atol=1e-7)
    np.testing.assert_allclose(policy.log_density, law.logpdf(policy.nodes), atol=1e-6)


def test_a_small_pinn_approaches_the_grid_solution_and_is_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("JUMPCONTROL_CACHE", str(tmp_path))
    x = column(2, 10, 30)
    learned = solve_with_pinn(EntropyMerton(), 0.05, SMALL_PINN)(x.log().numpy(), 0)
    np.testing.assert_allclose(learned, reference_for(EntropyMerton(), 0.05).value(0 * x, x), rtol=0.03)

    monkeypatch.setattr(merton_pinn, "_train", lambda market, gamma, wealth, settings: 0 * wealth)
    assert (solve_with_pinn(EntropyMerton(), 0.05, SMALL_PINN)(x.log().numpy(), 0) == learned).all()
    (cached,) = tmp_path.iterdir()
    cached.write_bytes(cached.read_bytes()[:200])
    for market in EntropyMerton(mu=0.11), EntropyMerton():
        assert not solve_with_pinn(market, 0.05, SMALL_PINN)(x.log().numpy(), 0).any()
