"""The directions along which a problem is nonlinear.

If a reward is a sum of functions hᵢ(aᵢ·x), its Hessian is Σ hᵢ″ aᵢaᵢᵀ at every state, and the Jacobian of a drift made
of such functions has the same rows. So the aᵢ are the factors that a few of these matrices have in common.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from jumpcontrol.model.randomness import normal, stream
from jumpcontrol.model.slopes import gradient
from jumpcontrol.model.system import System
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.simulator import confine

_MATRICES = 24
# The radius of a cloud in spreads, and its points for each coordinate. The second sees kinks, which the first misses.
_CLOUDS, _MOST_POINTS = ((1e-3, 4), (0.25, 300)), 3000
_SWEEPS, _ATTEMPTS = 60, 3
# Matrices that vary by less than this share are constant, and factors that leave more than this of it are none.
_CONSTANT, _UNEXPLAINED = 1e-6, 0.5
# A subspace has at most this many directions, and leaves at most this share of the matrices' squares outside.
_FEW, _OUTSIDE = 4, 0.08


@torch.no_grad()
def ridge_directions(system: System, region: Region) -> list[list[float]]:
    """`[d][d]`, one in each column: the axes if no others stand out, and none if the problem is linear-quadratic."""
    generator, size = stream(0, "structure"), system.state_dim
    best, least, is_nonlinear = None, _UNEXPLAINED, False
    for varying in _varying_slopes(system, region, generator):
        is_nonlinear = True
        if best is not None:
            break
        # Whitening makes the factors nearly orthogonal and equally strong, which the decomposition needs.
        rows, columns = (_whitening(matrices) for matrices in (varying.mT, varying))
        varying = rows @ varying @ columns
        for attempt in range(_ATTEMPTS):
            start = _eigen_start(varying, generator) if attempt else torch.eye(size).double()
            factors, unexplained = _common_factors(varying / varying.norm(), start / start.norm(dim=0))
            if unexplained < 0.9 * least:
                best, least = (
                    _spanning(torch.linalg.solve(columns, factors)) / region.spread.cpu()[:, None],
                    unexplained,
                )
    if best is not None:
        return best.tolist()
    is_bounded = bool((system.actions.low.isfinite() | system.actions.high.isfinite()).any())
    if is_bounded and system.states.free and not is_nonlinear:
        return _steered_directions(system, region).tolist()
    is_plain = system.states.free and not (is_nonlinear or system.extensions)
    is_round = not is_bounded and system.states.has_inside and radial_centre(system, region) is not None
    return [] if is_plain or is_round else torch.eye(size).tolist()


@torch.no_grad()
def is_quadratic_by_regime(system: System, region: Region) -> bool:
    """Whether the problem is linear-quadratic once its integer states are held at their initial values."""
    continuous = ~system.states.integer
    bounds = system.states.low[continuous], system.states.high[continuous], system.actions.low, system.actions.high
    if any(bool(bound.isfinite().any()) for bound in bounds) or system.criterion.stopping or system.states.has_inside:
        return False
    return next(_varying_slopes(system, region, stream(0, "structure"), continuous), None) is None


@torch.no_grad()
def windings(system: System, region: Region) -> Tensor:
    """`[k,k]`: the whole multiples of the k angles along which the problem is nonlinear, such as their differences.

    They must tell all states apart, as they do if their determinant is ±1. Otherwise they are the angles themselves.
    """
    wrapped, plain = system.states.wrapped.cpu(), torch.eye(int(system.states.wrapped.sum())).double()
    if len(plain) < 2 or not (found := ridge_directions(system, region)):
        return plain
    directions, spread = torch.tensor(found, dtype=torch.float64), region.spread.cpu()[:, None]
    shares = normalize(directions * spread, dim=0)[wrapped].norm(dim=0)
    turns = (directions * (system.states.high - system.states.low).cpu()[:, None])[wrapped]
    turns = turns[:, shares.topk(len(plain)).indices.sort().values]
    turns = turns / turns.gather(0, turns.abs().argmax(0, keepdim=True))
    is_whole = bool((turns - turns.round()).abs().max() < 0.1)
    return turns.round() if is_whole and round(abs(float(turns.round().det()))) == 1 else plain


@torch.no_grad()
def active_subspace(system: System, region: Region) -> list[list[float]]:
    """`[d][k]`: a few directions, in the columns, outside which the problem is linear-quadratic; or else none."""
    varying = [slopes / slopes.norm() for slopes in _varying_slopes(system, region, stream(0, "structure"))]
    if not varying:
        return []
    variances, axes = torch.linalg.eigh(sum((slopes.mT @ slopes).sum(0) for slopes in varying))
    count = int((variances.cumsum(0) > _OUTSIDE * variances.sum()).sum())
    return (axes[:, -count:] / region.spread.cpu()[:, None]).tolist() if count <= min(_FEW, len(axes) / 2) else []


@torch.no_grad()
def radial_centre(system: System, region: Region) -> Tensor | None:
    """`[d]`: the point on which the slopes of the domain's shape or of a reward all meet, if there is one."""
    x = region.sample(8 * system.state_dim, stream(0, "structure"))
    for function in [system.inside] * system.states.has_inside + _rewards(system, region)[::-1]:
        slopes = normalize(gradient(function, x).nan_to_num(0, 0, 0), dim=1)
        points = x - region.centre
        across = points - slopes * (slopes * points).sum(1, keepdim=True)
        matrix = torch.eye(system.state_dim).to(x) - slopes.T @ slopes / len(x)
        centre = torch.linalg.pinv(matrix, rtol=1e-3, hermitian=True) @ across.mean(0)
        missed = across - centre + slopes * (slopes @ centre)[:, None]
        if missed.norm() < 0.05 * points.norm():
            return region.centre + centre
    return None


def _at_rest(region: Region, coefficient: Callable[..., Tensor], x: Tensor) -> Tensor:
    return coefficient(torch.zeros_like(x[:, :1]), x, region.action_centre.expand(len(x), -1))


def _rewards(system: System, region: Region) -> list[Callable[[Tensor], Tensor]]:
    rewards: list[Callable[[Tensor], Tensor]] = [partial(_at_rest, region, system.reward)]
    rewards += [system.terminal_reward] * (system.horizon is not None)
    return rewards + [lambda x: system.stopping_reward(0 * x[:, :1], x)] * system.criterion.stopping


def _varying_slopes(
    system: System, region: Region, generator: torch.Generator, moving: Tensor | None = None
) -> Iterator[Tensor]:
    """`[K,d,d]` for each reward's gradient and for the drift, unless it is affine: its slopes at K states, centred.

    Only the coordinates that are `moving [d]` count, by default all.
    """
    rounding = max(_CONSTANT, 1e3 * torch.finfo(region.centre.dtype).eps)
    fields = [(partial(gradient, reward), region.spread) for reward in _rewards(system, region)]
    for field, unit in [*fields, (partial(_at_rest, region, system.drift), 1 / region.spread)]:
        for radius, points in _CLOUDS:
            centres = region.sample(_MATRICES, generator, 1.5).repeat_interleave(
                min(points * system.state_dim, _MOST_POINTS), 0
            )
            moves = radius * region.spread * normal(tuple(centres.shape), generator, centres)
            x = confine(system, centres, centres + moves)[0]
            x = x if moving is None else x.where(moving, region.centre)
            parts = [x / region.spread, torch.cat([field(rows) for rows in x.split(4096)]).nan_to_num(0, 0, 0) * unit]
            parts = parts if moving is None else [part[:, moving] for part in parts]
            clouds, values = (part.unflatten(0, (_MATRICES, -1)).cpu().double() for part in parts)
            clouds, changes = (part - part.mean(1, keepdim=True) for part in (clouds, values))
            slopes = (torch.linalg.pinv(clouds.mT @ clouds, hermitian=True) @ clouds.mT @ changes).mT
            varying = slopes - slopes.mean(0)
            is_smooth = (changes - clouds @ slopes.mT).norm() < 0.05 * changes.norm()
            stands_out = varying.norm() > rounding * (slopes.norm() + values[:, 0].norm())
            if stands_out and (is_smooth or radius == _CLOUDS[-1][0]):
                yield varying
                break


def _eigen_start(matrices: Tensor, generator: torch.Generator) -> Tensor:
    """If the factors are exact, they are the eigenvectors of the ratio of two mixtures of the matrices."""
    first, second = torch.einsum("ck,kij->cji", normal((2, len(matrices)), generator, matrices), matrices)
    vectors = torch.linalg.eig(first @ torch.linalg.pinv(second, rtol=1e-8)).eigenvectors
    return vectors.real + vectors.imag


def _steered_directions(system: System, region: Region) -> Tensor:
    """Those that one action each moves, as a bound on the action bends the value along them; or else the axes."""
    size = system.state_dim
    if len(region.action_centre) == size:
        t, x, u = region.centre.new_zeros(size, 1), region.centre.expand(size, -1), region.action_centre
        pushes = (system.drift(t, x, u + region.action_scale.diag() / 2) - system.drift(t, x, u.expand(size, -1))).cpu()
        if bool(pushes.isfinite().all()) and torch.linalg.cond(pushes / region.spread.cpu()) < 1e3:
            return torch.linalg.inv(pushes)
    return torch.eye(size)


def _spanning(factors: Tensor) -> Tensor:
    """The factors, with each that repeats others replaced by a direction that none covers."""
    factors = factors / factors.norm(dim=0)
    for _ in range(len(factors)):
        uncovered, sizes, repeats = torch.linalg.svd(factors)
        if sizes[-1] > 0.1:
            break
        factors[:, repeats[-1].abs().argmax()] = uncovered[:, -1]
    return factors


def _whitening(matrices: Tensor) -> Tensor:
    """The inverse root of the covariance of their rows, with a floor for directions in which they do not vary."""
    variances, axes = torch.linalg.eigh((matrices.mT @ matrices).sum(0))
    return axes * (variances + 1e-2 * variances.mean()).rsqrt() @ axes.T


def _common_factors(matrices: Tensor, start: Tensor) -> tuple[Tensor, float]:
    """A, such that each of `matrices [K,d,d]` is about B·diag(cₖ)·Aᵀ, and the share of their norm that this misses.

    It is a canonical polyadic decomposition by alternating least squares. The ridge holds a factor that the matrices
    leave open near its `start`.
    """
    identity = torch.eye(matrices.shape[1], dtype=matrices.dtype)
    left = right = start

    def solved(projected: Tensor, first: Tensor, second: Tensor, before: Tensor | float) -> Tensor:
        gram = (first.T @ first) * (second.T @ second)
        ridge = 1e-4 * gram.diagonal().mean() + 1e-30
        return torch.linalg.solve(gram + ridge * identity, (projected + ridge * before).T).T

    for _ in range(_SWEEPS):
        weights = solved(torch.einsum("kij,ir,jr->kr", matrices, left, right), left, right, 0.0)
        left = solved(torch.einsum("kij,kr,jr->ir", matrices, weights, right), weights, right, left)
        right = solved(torch.einsum("kij,kr,ir->jr", matrices, weights, left), weights, left, right)
        fitted = torch.einsum("kr,ir,jr->kij", weights, left, right)
        left, right = left / left.norm(dim=0), right / right.norm(dim=0)
    return right, float((matrices - fitted).norm())
