"""Drawing jump marks, for simulation and for integrals against the jump measure."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from jumpcontrol.dynamics.randomness import next_seed, seeded, uniform

# Quantile functions of single-precision laws overflow closer to 0 and 1 than this.
_TAIL = 1e-7


def sample_marks(law: Distribution, count: int, seed: int, like: Tensor) -> Tensor:
    """Independent marks, `[count, k]`."""
    with seeded(seed):
        return law.sample(torch.Size([count])).reshape(count, -1).to(like)


def stratified_levels(strata: int, batch: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """Uniform numbers `[strata, batch]`: each column has one in every stratum, and each row fills its own evenly."""
    order = torch.rand(strata, batch, generator=generator).argsort(1).to(like)
    within = (order + uniform((strata, batch), generator, like)) / batch
    return (torch.arange(strata).to(like)[:, None] + within) / strata


def stratified_marks(
    law: Distribution, strata: int, batch: int, generator: torch.Generator, like: Tensor
) -> Tensor:
    """Marks `[strata, batch, k]` whose column means are unbiased, and quiet if the law is scalar."""
    if (law.batch_shape + law.event_shape).numel() > 1:
        return sample_marks(law, strata * batch, next_seed(generator), like).reshape(strata, batch, -1)
    levels = stratified_levels(strata, batch, generator, torch.empty(0, dtype=torch.float64))
    try:
        marks = law.icdf(levels.clamp(_TAIL, 1 - _TAIL).reshape(-1, *law.batch_shape))
    except NotImplementedError:
        ordered = sample_marks(law, strata * batch, next_seed(generator), levels).flatten().sort().values
        marks = ordered[(levels * len(ordered)).long().clamp_max(len(ordered) - 1)]
    return marks.reshape(strata, batch, 1).to(like)
