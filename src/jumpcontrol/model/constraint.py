"""Actions that keep the state inside at a "constrain" face.

On such a face the drift must not point outward, and the noise across it must vanish. A step of length dt that
starts near the face may use up the room that is left, and no more.
"""

from typing import Protocol

import torch
from torch import Tensor

from jumpcontrol.model.actions import ActionSpace
from jumpcontrol.model.states import StateSpace

# Newton's method needs one step for a linear drift, one more for each bound or face that it meets, and a few if curved.
_ITERATIONS = 12
# A state within single-precision rounding of a face is on it.
_ON_FACE = 1.2e-7


class Dynamics(Protocol):
    states: StateSpace
    actions: ActionSpace

    def net_drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor: ...
    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor: ...


def admissible(
    model: Dynamics, t: Tensor, x: Tensor, u: Tensor, dt: Tensor | None = None, origin: Tensor | None = None
) -> Tensor:
    """The action nearest to `u` that keeps the state inside, or the best try if there is none.

    With `dt [B,1]` it does so for a whole step of that length from `origin`, which is `x` by default.
    """
    if "constrain" not in model.states.kinds or u.shape[1] == 0:
        return u
    slowest, fastest = _drift_limits(model.states, x if origin is None else origin, dt)
    project = _projected if model.actions.choices is None else _nearest_choice
    if torch.compiler.is_exporting():
        return project(model, t, x, u, slowest, fastest)
    with torch.no_grad():
        near = (slowest.isfinite() | fastest.isfinite()).any(1)
        if not bool(near.any()):
            return u
        rows = (_violations(model, t, x, u, slowest, fastest) != 0).any(1).logical_and(near).nonzero()[:, 0]
    if len(rows) == 0:
        return u
    return u.index_copy(0, rows, project(model, *(a[rows] for a in (t, x, u, slowest, fastest))))


def violations(model: Dynamics, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """`[B, ·]`: the outward drift of each coordinate that is on a face, and then its noise. All 0 if `u` is allowed."""
    return _violations(model, t, x, u, *_drift_limits(model.states, x, None))


def _drift_limits(states: StateSpace, x: Tensor, dt: Tensor | None) -> tuple[Tensor, Tensor]:
    """The least and the largest drift `[B,d]` that is allowed. Either is 0 on a face."""
    limits = []
    for bound, inward, words in zip(states.limits("constrain"), (1, -1), states.boundary or (), strict=True):
        if "constrain" not in words:
            limits.append(bound.expand_as(x))
            continue
        finite = bound.isfinite()
        room = inward * (x - torch.where(finite, bound, 0))
        speed = torch.full_like(x, torch.inf) if dt is None else room / dt.clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        speed = torch.where(room <= _ON_FACE * bound.abs(), 0, speed)
        limits.append(-inward * torch.where(finite, speed, torch.inf))
    return limits[0], limits[1]


def _conditions(
    model: Dynamics, t: Tensor, x: Tensor, u: Tensor, slowest: Tensor, fastest: Tensor
) -> tuple[Tensor, Tensor]:
    """The drift and the noise across the faces that the state is on, `[B,C]`, and the nearest values allowed."""
    drift, noise = model.net_drift(t, x, u), model.diffusion(t, x, u)
    on_face = (slowest == 0) | (fastest == 0)
    noise = torch.where(on_face if noise.ndim == 2 else on_face[..., None], noise, 0).flatten(1)
    return torch.cat([drift, noise], 1), torch.cat([drift.clamp(slowest, fastest), torch.zeros_like(noise)], 1)


def _violations(model: Dynamics, t: Tensor, x: Tensor, u: Tensor, slowest: Tensor, fastest: Tensor) -> Tensor:
    values, allowed = _conditions(model, t, x, u, slowest, fastest)
    return values - allowed


def _projected(model: Dynamics, t: Tensor, x: Tensor, u: Tensor, slowest: Tensor, fastest: Tensor) -> Tensor:
    """Gauss–Newton steps of least norm on the conditions that have been broken so far, within the action bounds."""
    low, high, eps = model.actions.low, model.actions.high, torch.finfo(u.dtype).eps
    first = active = inverse = None
    for _ in range(_ITERATIONS):
        values, allowed = _conditions(model, t, x, u, slowest, fastest)
        excess = (values - allowed).nan_to_num(0, 0, 0)
        if first is None or active is None or inverse is None:
            first, active = excess.detach().abs(), excess != 0
        elif not torch.compiler.is_exporting() and bool((excess.abs() <= eps**0.4 * first).all()):
            # What is left is the slopes' own error, which the same slopes remove.
            return (u - (inverse @ excess[..., None])[..., 0]).clamp(low, high)
        active = active | (excess != 0)
        with torch.no_grad():
            slopes = _slopes(model, t, x, u, slowest, fastest, values) * active[..., None]
            wish = -(slopes * excess[..., None]).sum(1)
            inverse = _inverse(slopes * ~(((u <= low) & (wish < 0)) | ((u >= high) & (wish > 0)))[:, None])
        change = (inverse @ excess[..., None])[..., 0]
        u = (u - change).clamp(low, high)
        if not torch.compiler.is_exporting() and bool((change.abs() <= eps**0.75 * u.abs()).all()):
            break
    return u


def _inverse(slopes: Tensor) -> Tensor:
    """The pseudo-inverse `[B,m,C]` of `[B,C,m]`, with every condition scaled alike, as each has its own units."""
    limits = torch.finfo(slopes.dtype)
    sizes = slopes.norm(dim=2, keepdim=True).clamp_min(limits.tiny**0.5)
    unit = slopes / sizes
    if slopes.shape[2] == 1:
        return (unit / (unit.square().sum(1, keepdim=True).clamp_min(1) * sizes)).mT
    return torch.linalg.pinv(unit, rtol=limits.eps**0.4) / sizes.mT


def _slopes(
    model: Dynamics, t: Tensor, x: Tensor, u: Tensor, slowest: Tensor, fastest: Tensor, values: Tensor
) -> Tensor:
    """`[B,C,m]`, by differences, which work in a saved or exported policy as autograd does not."""
    low, high, size = model.actions.low, model.actions.high, u.shape[1]
    unit = torch.where((high - low).isfinite(), high - low, torch.where(u == 0, 1, u.abs()).clamp_min(1e-3))
    step = torch.finfo(u.dtype).eps ** 0.5 * unit
    step = torch.where(u + step > high, -step, step)
    moved = (u[:, None] + torch.diag_embed(step)).flatten(0, 1)
    t, x, slowest, fastest = (a.repeat_interleave(size, 0) for a in (t, x, slowest, fastest))
    changes = _conditions(model, t, x, moved, slowest, fastest)[0].unflatten(0, (-1, size)) - values[:, None]
    return (changes / step[..., None]).nan_to_num(0, 0, 0).mT


def _nearest_choice(model: Dynamics, t: Tensor, x: Tensor, u: Tensor, slowest: Tensor, fastest: Tensor) -> Tensor:
    choices = model.actions.choices
    assert choices is not None
    own = _violations(model, t, x, u, slowest, fastest).abs().sum(1, keepdim=True)
    t, x, slowest, fastest = (a.repeat_interleave(len(choices), 0) for a in (t, x, slowest, fastest))
    each = _violations(model, t, x, choices.repeat(u.shape[0], 1), slowest, fastest).abs().sum(1)
    each = each.unflatten(0, (-1, len(choices)))
    best = each <= each.amin(1, keepdim=True) + 1e-6 * each.amax(1, keepdim=True)
    nearest = model.actions.distances(u)[:, 0].masked_fill(~best, torch.inf).argmin(1)
    return torch.where(own > 0, choices[nearest], u)
