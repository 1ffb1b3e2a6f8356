"""Drawing jump marks, for simulation and for integrals against the jump measure."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Laplace, MultivariateNormal, Normal, Uniform

from jumpcontrol.model.randomness import next_seed, seeded, uniform

# Quantile functions of single-precision laws overflow closer to 0 and 1 than this.
_TAIL = 1e-7
# The fewest nodes that resolve the normal density out to this many standard deviations.
GRID_NODES = 8
_REACH = 5.0
# A law with no quantile function is stood in for by this many draws: its mean is off by 0.1% of its spread.
_SAMPLE = 2**20
_ORDERED_SAMPLES: WeakKeyDictionary[Distribution, Tensor] = WeakKeyDictionary()
_SYMMETRIC = (Normal, MultivariateNormal, Uniform, Laplace)


def is_scalar(law: Distribution) -> bool:
    return (law.batch_shape + law.event_shape).numel() == 1


def sample_marks(law: Distribution, count: int, seed: int, like: Tensor) -> Tensor:
    """Independent marks, `[count, k]`."""
    with seeded(seed):
        return law.sample(torch.Size([count])).reshape(count, -1).to(like)


def stratified_levels(strata: int, batch: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """Uniform numbers `[strata, batch]`: each column has one in every stratum, and each row fills its own evenly."""
    order = torch.rand(strata, batch, generator=generator).argsort(1).to(like)
    within = (order + uniform((strata, batch), generator, like)) / batch
    return (torch.arange(strata).to(like)[:, None] + within) / strata


def weighted_marks(
    law: Distribution, nodes: int, batch: int, generator: torch.Generator, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Marks `[nodes, batch, k]` and weights `[nodes, batch]`; each column is an unbiased rule for the law.

    A scalar law is integrated on a randomly shifted grid of normal scores. That is all but exact for a smooth
    integrand and, unlike a Gauss rule, stays unbiased for one with a kink.
    """
    even = like.new_full((nodes, batch), 1 / nodes)
    if not is_scalar(law):
        marks = sample_marks(law, nodes * batch, next_seed(generator), like).reshape(nodes, batch, -1)
        if isinstance(law.base_dist if isinstance(law, Independent) else law, _SYMMETRIC):
            half = nodes // 2
            marks[half : 2 * half] = 2 * law.mean.flatten().to(like) - marks[:half]
        return marks, even
    double = torch.empty(0, dtype=torch.float64)
    if nodes < GRID_NODES:
        return _quantiles(law, stratified_levels(nodes, batch, generator, double)).to(like), even
    shifted = torch.arange(nodes)[:, None] + stratified_levels(1, batch, generator, double)
    scores = _REACH * (2 * shifted / nodes - 1)
    return _quantiles(law, torch.special.ndtr(scores)).to(like), (-(scores**2) / 2).softmax(0).to(like)


def _quantiles(law: Distribution, levels: Tensor) -> Tensor:
    try:
        marks = law.icdf(levels.clamp(_TAIL, 1 - _TAIL).reshape(-1, *law.batch_shape))
    except NotImplementedError:
        if law not in _ORDERED_SAMPLES:
            _ORDERED_SAMPLES[law] = torch.from_numpy(np.sort(sample_marks(law, _SAMPLE, 0, levels)[:, 0].numpy()))
        marks = _ORDERED_SAMPLES[law][(levels * _SAMPLE).long().clamp_max(_SAMPLE - 1)]
    return marks.reshape(*levels.shape, 1)
