import copy
import math
import pickle

import pytest
import torch
from scipy import stats
from torch import distributions as laws

from jumpcontrol.model.laws import fixed_rule, read_law, sample_marks, stratified_levels, weighted_marks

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


@pytest.mark.parametrize("name", LAWS)
def test_the_fixed_rule_has_the_laws_moments(name):
    law = LAWS[name]
    marks, weights = fixed_rule(law, 256)
    tolerance = 0.05 if law.mean.numel() > 1 else 0.004
    assert len(marks) <= 256 and float(weights.sum()) == pytest.approx(1)
    assert ((weights @ marks - law.mean).abs() < tolerance * law.stddev).all()
    assert ((weights @ (marks - law.mean) ** 2 / law.variance - 1).abs() < 2 * tolerance).all()


def test_the_fixed_rule_finds_the_atoms_of_a_discrete_law():
    marks, weights = fixed_rule(read_law(stats.binom(2, 0.3)), 8)
    assert marks.flatten().tolist() == [0, 1, 2] and weights.tolist() == pytest.approx([0.49, 0.42, 0.09], abs=1e-4)


@pytest.mark.parametrize(
    ("law", "mean"),
    [(stats.gamma(2, scale=3), [6]), (stats.Normal(mu=2, sigma=1), [2]), (stats.multivariate_normal([1, 2]), [1, 2])],
)
def test_scipys_laws_are_sampled_by_seed_and_integrated(law, mean):
    law = read_law(law)
    assert torch.equal(sample_marks(law, 1, 3, LIKE), sample_marks(law, 1, 3, LIKE))
    marks, weights = weighted_marks(law, 16, 500, torch.Generator().manual_seed(0), LIKE)
    assert (weights[..., None] * marks).sum(0).mean(0).tolist() == pytest.approx(mean, abs=0.04)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda law: pickle.loads(pickle.dumps(law))])
def test_a_law_with_an_inverse_transform_survives_copying(duplicate):
    law = laws.Gumbel(1.0, 2.0)
    assert torch.equal(sample_marks(duplicate(law), 5, 0, LIKE), sample_marks(law, 5, 0, LIKE))


@pytest.mark.parametrize("nodes", [3, 7])
def test_the_spherical_rule_is_unbiased_and_exact_for_the_squared_distance(nodes):
    mean, root = torch.tensor([1.0, 0.0, -2.0]).double(), torch.tensor([[1, 0, 0], [0.5, 1, 0], [0, -1, 2]]).double()
    law = laws.MultivariateNormal(mean, scale_tril=root)
    marks, weights = weighted_marks(law, nodes, 100_000, torch.Generator().manual_seed(0), LIKE)
    squares = (weights * ((marks - mean) @ root.inverse().T).square().sum(2)).sum(0)
    torch.testing.assert_close(squares, torch.full_like(squares, 3))
    wave = (weights * (marks.sum(2) / 2).cos()).sum(0).mean()
    assert wave.item() == pytest.approx(math.cos(0.5) * math.exp(-law.covariance_matrix.sum() / 8), abs=5e-3)
