"""Probability laws of marks, from torch or SciPy: samples, random rules of integration, and fixed ones."""

import copyreg
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, Independent, Laplace, MultivariateNormal, Normal, Uniform
from torch.nn.functional import normalize

from jumpcontrol.errors import InputError
from jumpcontrol.model.randomness import next_seed, normal, seeded, uniform

# Quantile functions of single-precision laws overflow closer to 0 and 1 than this.
_TAIL = 1e-7
# The fewest nodes that resolve the normal density out to this many standard deviations.
GRID_NODES = 8
_REACH = 5.0
# A law with no quantile function is stood in for by this many draws: its mean is off by 0.1% of its spread.
_SAMPLE = 2**20
# A grid this fine finds the atoms of a discrete law, and their weights to 1e-5.
_ATOM_SEARCH = 2**16
_ORDERED_SAMPLES: WeakKeyDictionary[Distribution, Tensor] = WeakKeyDictionary()
_SYMMETRIC = (Normal, MultivariateNormal, Uniform, Laplace)

# torch forgets what an inverse transform inverts when it is copied or pickled, which breaks Gumbel and its like.
copyreg.pickle(type(ExpTransform().inv), lambda inverse: (getattr, (inverse.inv, "inv")))


class ScipyLaw(Distribution):
    """A frozen distribution of `scipy.stats`, such as `expon(scale=2)`, or one of its classes such as `Normal()`."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        super().__init__(event_shape=torch.Size(self._draw(2, 0).shape[1:]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        draws = self._draw(max(shape.numel(), 2), int(torch.randint(2**31, ())))[: shape.numel()]
        return torch.as_tensor(draws, dtype=torch.float64).reshape(shape + self.event_shape)

    def icdf(self, value: Tensor) -> Tensor:
        return self._apply(value, "ppf", "icdf")

    def log_prob(self, value: Tensor) -> Tensor:
        return self._apply(value, "logpdf", "logpmf")

    def _draw(self, count: int, seed: int) -> np.ndarray:
        if hasattr(self.frozen, "rvs"):
            return np.asarray(self.frozen.rvs(size=count, random_state=np.random.default_rng(seed)))
        return np.asarray(self.frozen.sample(count, rng=np.random.default_rng(seed)))

    def _apply(self, value: Tensor, *names: str) -> Tensor:
        for name in names:
            if hasattr(self.frozen, name):
                return torch.as_tensor(getattr(self.frozen, name)(value.cpu().numpy())).to(value)
        raise NotImplementedError


def read_law(law: Any) -> Distribution:
    if isinstance(law, Distribution):
        return law
    if not (hasattr(law, "rvs") or type(law).__module__.startswith("scipy.stats")):
        raise InputError(f"law must be a distribution of torch.distributions or scipy.stats, got {type(law).__name__}")
    try:
        return ScipyLaw(law)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"law cannot be sampled ({error}): give it one valid set of parameters, as in scipy.stats.gamma(2.0)"
        ) from None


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
    integrand and, unlike a Gauss rule, stays unbiased for one with a kink. A normal vector gets a
    spherical rule if `nodes` is odd.
    """
    even = like.new_full((nodes, batch), 1 / nodes)
    if not is_scalar(law):
        if nodes % 2 and nodes > 1 and has_spherical_rule(law):
            return _spherical_rule(law, nodes // 2, batch, generator, like)
        marks = sample_marks(law, nodes * batch, next_seed(generator), like).reshape(nodes, batch, -1)
        if isinstance(_unwrapped(law), _SYMMETRIC):
            half = nodes // 2
            marks[half : 2 * half] = 2 * law.mean.flatten().to(like) - marks[:half]
        return marks, even
    double = torch.empty(0, dtype=torch.float64)
    if nodes < GRID_NODES:
        return _quantiles(law, stratified_levels(nodes, batch, generator, double)).to(like), even
    shifted = torch.arange(nodes)[:, None] + stratified_levels(1, batch, generator, double)
    scores = _REACH * (2 * shifted / nodes - 1)
    return _quantiles(law, torch.special.ndtr(scores)).to(like), (-(scores**2) / 2).softmax(0).to(like)


def has_spherical_rule(law: Distribution) -> bool:
    """True for one normal vector. With fewer than three coordinates that rule's weights have infinite variance."""
    base = _unwrapped(law)
    is_one = isinstance(base, Normal) or (isinstance(base, MultivariateNormal) and base.batch_shape.numel() == 1)
    return is_one and law.mean.numel() >= 3


def _unwrapped(law: Distribution) -> Distribution:
    return law.base_dist if isinstance(law, Independent) else law


def _spherical_rule(
    law: Distribution, pairs: int, batch: int, generator: torch.Generator, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Genz and Monahan's rule for a normal vector: its mean, and opposite points on a sphere of random radius.

    The weights undo the radius, so a quadratic's only noise is that of the directions. The mean's may be negative.
    """
    base, size = _unwrapped(law), law.mean.numel()
    draws = normal((pairs, batch, size + 2), generator, like)
    squares = draws.square().sum(-1)
    scores = normalize(draws[..., :size], dim=-1) * squares[..., None].sqrt()
    if isinstance(base, MultivariateNormal):
        moves = scores @ base.scale_tril.reshape(size, size).to(like).T
    else:
        moves = scores * base.stddev.flatten().to(like)
    weights = size / (2 * pairs * squares)
    marks = law.mean.flatten().to(like) + torch.cat([moves, -moves, 0 * moves[:1]])
    return marks, torch.cat([weights, weights, 1 - 2 * weights.sum(0, keepdim=True)])


def fixed_rule(law: Distribution, nodes: int) -> tuple[Tensor, Tensor]:
    """At most `nodes` marks `[M,k]` and weights `[M]` that sum to 1, the same at every call, in double precision.

    A scalar law gets its atoms if it has few, and else an even grid of normal scores. Others get Sobol points.
    """
    double = torch.empty(0, dtype=torch.float64)
    if not is_scalar(law):
        marks = _sobol_marks(law, nodes, double)
        return marks, double.new_full((nodes,), 1 / nodes)
    for count in (_ATOM_SEARCH, nodes):
        scores = min(_REACH, count**0.5 * 1.25) * (2 * (torch.arange(count).double() + 0.5) / count - 1)
        marks, index = _quantiles(law, torch.special.ndtr(scores))[:, 0].double().unique(return_inverse=True)
        if len(marks) <= nodes:
            break
    return marks[:, None], torch.zeros_like(marks).index_add(0, index, (-(scores**2) / 2).softmax(0))


def _sobol_marks(law: Distribution, count: int, like: Tensor) -> Tensor:
    shape = law.batch_shape + law.event_shape
    levels = torch.quasirandom.SobolEngine(shape.numel(), scramble=True, seed=0).draw(-(-count // 2), dtype=like.dtype)
    levels = torch.cat([levels, 1 - levels])[:count].clamp(_TAIL, 1 - _TAIL).reshape(count, *shape)
    if isinstance(law, MultivariateNormal):
        marks = law.loc.to(like) + (law.scale_tril.to(like) @ torch.special.ndtri(levels)[..., None])[..., 0]
        return marks.reshape(count, -1)
    try:
        return _unwrapped(law).icdf(levels).reshape(count, -1).to(like)
    except NotImplementedError:
        return sample_marks(law, count, 0, like)


def _quantiles(law: Distribution, levels: Tensor) -> Tensor:
    try:
        marks = law.icdf(levels.clamp(_TAIL, 1 - _TAIL).reshape(-1, *law.batch_shape))
    except NotImplementedError:
        if law not in _ORDERED_SAMPLES:
            _ORDERED_SAMPLES[law] = torch.from_numpy(np.sort(sample_marks(law, _SAMPLE, 0, levels)[:, 0].numpy()))
        marks = _ORDERED_SAMPLES[law][(levels * _SAMPLE).long().clamp_max(_SAMPLE - 1)]
    return marks.reshape(*levels.shape, 1)
