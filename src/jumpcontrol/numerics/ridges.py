"""The directions along which a problem is nonlinear.

If a reward is a sum of functions hᵢ(aᵢ·x), its Hessian is Σ hᵢ″ aᵢaᵢᵀ at every state, and the Jacobian of a drift made
of such functions has the same rows. So the aᵢ are the factors that a few of these matrices have in common.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal, stream
from jumpcontrol.model.system import System
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.simulator import confine

_MATRICES = 24
_SWEEPS, _ATTEMPTS = 60, 3
# Matrices that vary by less than this share are constant, and factors that leave more than this of it are none.
_CONSTANT, _UNEXPLAINED = 1e-6, 0.5


@torch.no_grad()
def ridge_directions(system: System, region: Region) -> list[list[float]]:
    """`[d][d]`, one in each column: the axes if no others stand out, and none if the problem is linear-quadratic."""
    generator, size = stream(0, "structure"), system.state_dim
    centres = region.sample(_MATRICES, generator, 1.5).repeat_interleave(24 * size, 0)
    # Slopes over a small cloud see a kink, which a derivative at a point would not.
    x = confine(system, centres, centres + 0.25 * region.spread * normal(tuple(centres.shape), generator, centres))[0]
    t, u = torch.zeros_like(x[:, :1]), region.action_centre.expand(len(x), -1)
    rewards: list[Callable[[Tensor], Tensor]] = [lambda y: system.reward(t, y, u)]
    rewards += [system.terminal_reward] * (system.horizon is not None)
    rewards += [partial(system.stopping_reward, t)] * system.criterion.stopping
    fields = [_gradient(reward, x) * region.spread for reward in rewards] + [system.drift(t, x, u) / region.spread]

    clouds = (x / region.spread).unflatten(0, (_MATRICES, -1)).cpu().double()
    clouds, best, least, is_nonlinear = clouds - clouds.mean(1, keepdim=True), None, _UNEXPLAINED, False
    for field in fields:
        values = field.nan_to_num(0, 0, 0).unflatten(0, (_MATRICES, -1)).cpu().double()
        slopes = (torch.linalg.pinv(clouds) @ (values - values.mean(1, keepdim=True))).mT
        varying = slopes - slopes.mean(0)
        if not varying.norm() > max(_CONSTANT, 1e3 * torch.finfo(x.dtype).eps) * slopes.norm():
            continue
        is_nonlinear = True
        if best is not None:
            break
        # Whitening makes the factors nearly orthogonal and equally strong, which the decomposition needs.
        rows, columns = (_whitening(matrices) for matrices in (varying.mT, varying))
        varying = rows @ varying @ columns
        for attempt in range(_ATTEMPTS):
            start = torch.eye(size).double() + attempt * normal((size, size), generator, clouds)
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
    is_plain = system.states.free and not (is_nonlinear or system.extensions or system.has_intensity)
    return [] if is_plain else torch.eye(size).tolist()


def _steered_directions(system: System, region: Region) -> Tensor:
    """Those that one action each moves, as a bound on the action bends the value along them; or else the axes."""
    size = system.state_dim
    if len(region.action_centre) == size:
        t, x, u = region.centre.new_zeros(size, 1), region.centre.expand(size, -1), region.action_centre
        pushes = (system.drift(t, x, u + region.action_scale.diag() / 2) - system.drift(t, x, u.expand(size, -1))).cpu()
        if bool(pushes.isfinite().all()) and torch.linalg.cond(pushes / region.spread.cpu()) < 1e3:
            return torch.linalg.inv(pushes)
    return torch.eye(size)


def _gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with torch.enable_grad():
        total = function(at := x.clone().requires_grad_()).sum()
        return torch.autograd.grad(total, at, materialize_grads=True)[0] if total.requires_grad else 0 * x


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
