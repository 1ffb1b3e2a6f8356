import math

import pytest
import torch
from torch import distributions as laws

from jumpcontrol.model.marks import sample_marks, stratified_levels, weighted_marks

LIKE = torch.empty(0, dtype=torch.float64)
LAWS = {
    "normal": laws.Normal(-0.1, 0.2),
    "batch of one": laws.Normal(torch.tensor([0.5]), torch.tensor([2.0])),
    "exponential": laws.Exponential(2.0),
    "lognormal": laws.LogNormal(0.0, 0.5),
    "gamma, with no quantile function": laws.Gamma(2.0, 3.0),
    "discrete": laws.Bernoulli(0.3),
    "vector": laws.Normal(torch.tensor([1.0, -1.0]), 0.5),
    "multivariate": laws.MultivariateNormal(torch.ones(2), torch.tensor([[1.0, 0.5], [0.5, 1.0]])),
    "multivariate of one": laws.MultivariateNormal(torch.ones(1), torch.eye(1)),
    "independent of one": laws.Independent(laws.Normal(torch.ones(1), 1.0), 1),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("nodes", [None, 4, 8])
def test_marks_have_the_laws_moments(name, nodes):
    law, count = LAWS[name], 40_000
    if nodes:
        marks, weights = weighted_marks(law, nodes, count, torch.Generator().manual_seed(0), LIKE)
        marks, weights = marks.flatten(0, 1), weights.flatten() / count
    else:
        marks, weights = sample_marks(law, count, 0, LIKE), LIKE.new_full((count,), 1 / count)
    assert marks.shape == (count * (nodes or 1), law.mean.numel())
    assert marks.dtype == torch.float64
    assert ((weights @ marks - law.mean).abs() < 4 * law.stddev / count**0.5).all()
    assert ((weights @ (marks - law.mean) ** 2 / law.variance - 1).abs() < 0.06).all()


def test_a_seed_repeats_and_spares_the_global_generator():
    state = torch.get_rng_state()
    first, again, other = (sample_marks(LAWS["normal"], 5, seed, LIKE) for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), state)


def test_levels_fill_every_stratum_and_every_cell():
    levels = stratified_levels(4, 25, torch.Generator().manual_seed(0), LIKE)
    assert torch.equal((4 * levels).long(), torch.arange(4)[:, None].expand(-1, 25))
    assert (100 * levels).long().flatten().sort().values.tolist() == list(range(100))


@pytest.mark.parametrize("name", ["normal", "gamma, with no quantile function", "multivariate"])
def test_every_column_alone_has_the_laws_mean(name):
    law = LAWS[name]
    marks, weights = weighted_marks(law, 8, 100, torch.Generator().manual_seed(0), LIKE)
    assert (((weights[..., None] * marks).sum(0) - law.mean).abs() < 0.005 * law.stddev).all()


def test_an_integrand_with_a_kink_has_no_bias():
    marks, weights = weighted_marks(LAWS["exponential"], 8, 4000, torch.Generator().manual_seed(0), LIKE)
    excess = (weights * (marks[..., 0] - 1).clamp_min(0)).sum(0).mean()
    assert excess.item() == pytest.approx(math.exp(-2) / 2, rel=1e-3)
