"""What the faces of the state space do to a step, without the √dt bias of looking only at its end.

Between its ends an Euler step is a Brownian bridge. One at distances a and b from a face, with variance s² across
it, touches the face with probability exp(−2ab/s²), and its lowest point has a closed form too (Gobet 2000,
Lépingle 1995). Both take an exponential number E: the bridge touches if 2ab < s²E.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.slopes import gradient
from jumpcontrol.model.states import StateSpace
from jumpcontrol.model.system import System, shock, variances

# A step that would cross a bound which the process cannot cross ends at this share of its distance from it.
_KEPT_DISTANCE = 0.1
# Noise or drift that falls below this share of itself on the way to a face vanishes there.
_VANISHING = 1e-4
_SECANT_STEPS = 4
# A move that ends within this many roundings of a bound lands on it.
_ROUNDINGS = 8


@dataclass(frozen=True)
class Crossing:
    """The paths `rows [E]` that exit in a step, after the `share [E,1]` of it, at `points [E,d]` of the boundary."""

    rows: Tensor
    share: Tensor
    points: Tensor


def hold_back(before: Tensor, after: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Keep a step off bounds that a finite step can reach though the process cannot. Also, which rows would have."""
    reached = (after <= low) | (after >= high)
    if not bool(reached.any()):
        return after, reached.any(-1)
    bound = after.detach().clamp(low, high)
    # On the bound the gradient is cut, since that of a square root is infinite there.
    held = torch.where(before == bound, bound, bound + _KEPT_DISTANCE * (before - bound))
    return torch.where(reached, held, after), (reached & (after != before)).any(-1)


def stop_at(before: Tensor, after: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Put a move that ends on or past a bound exactly there. Also, which coordinates went clearly past."""
    slack = _ROUNDINGS * torch.finfo(after.dtype).eps * (before.abs() + after.abs()).detach()
    landed = torch.where(after <= low + slack, low, torch.where(after >= high - slack, high, after))
    return landed, (after - landed).abs() > slack + 1e-6 * (after - before).abs()


def reflect(states: StateSpace, before: Tensor, after: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The end of a reflected step, its pushes, and where they were paid; `spread` is s²E. All are `[B,d]`."""
    low, high = states.limits("reflect")
    move = after - before
    reach = (move.square() + 2 * spread).clamp_min(torch.finfo(move.dtype).tiny).sqrt()
    up, down = (low - before - (move - reach) / 2).relu(), (before + (move + reach) / 2 - high).relu()
    end = (after + up - down).clamp(low, high)
    return end, up + down, torch.where(up > down, low, torch.where(down > 0, high, end))


def land(states: StateSpace, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    """Where jumps from `before` to `after [..., d]` end, the pushes at reflecting faces, and which broke a bound.

    A jump that ends on a bound stays there. One past an exit face stays outside.
    """
    pushes, escaped = None, after.new_zeros(after.shape[:-1], dtype=torch.bool)
    if None in states.kinds:
        landed, beyond = stop_at(before, after, *states.limits(None))
        after, escaped = torch.where(beyond, landed + _KEPT_DISTANCE * (before - landed), landed), beyond.any(-1)
    if "constrain" in states.kinds:
        after, beyond = stop_at(before, after, *states.limits("constrain"))
        escaped = escaped | beyond.any(-1)
    if "reflect" in states.kinds:
        pushes = (after - after.clamp(*states.limits("reflect"))).abs()
    return states.fold(after), pushes, escaped


def first_exit(
    system: System, t: Tensor, x: Tensor, u: Tensor, end: Tensor, diffusion: Tensor, dt: float | Tensor, levels: Tensor
) -> tuple[Crossing | None, Tensor | None]:
    """The exits of steps from `x` to `end`, for exponential `levels [B,d+1]`: one a coordinate, and one for `inside`.

    Also, if a gradient is being taken, the log-probability `[B]` that each path exits or not as it does.
    """
    states, size = system.states, x.shape[1]
    start, finish, variance, slope = _distances(system, x, end, diffusion)
    variance = variance * dt
    levels = torch.cat([levels[:, :size]] * (2 * ("exit" in states.kinds)) + [levels[:, size:]] * states.has_inside, 1)
    crossed = (finish < 0) | (2 * start * finish < variance * levels)
    if slope is not None:
        crossed[:, -1] |= finish[:, -1] == 0
    rows, crossing = crossed.any(1).nonzero()[:, 0], None
    if len(rows) > 0:
        a, b = start[rows], finish[rows]
        shares = a / (a + b.abs()).clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        share, face = shares.masked_fill(~crossed[rows], 2).min(1, keepdim=True)
        normal = torch.eye(size, dtype=x.dtype, device=x.device)[face[:, 0] % size] * torch.where(face < size, 1, -1)
        curved = (face == crossed.shape[1] - 1) & states.has_inside
        normal = normal if slope is None else torch.where(curved, slope[rows], normal)
        before, after, noise = x[rows], end[rows], diffusion.expand(len(x), *diffusion.shape[1:])[rows]
        points = _on_boundary(system, before, after, noise, normal, share, a.gather(1, face), b.gather(1, face), curved)
        with torch.no_grad():
            if slope is not None:
                normal = torch.where(curved, _slope(system, points), normal)
            real = _can_cross(system, t[rows], before, u[rows], points, noise, normal)
        crossing = Crossing(rows[real], share[real], points[real])
    if not end.requires_grad:
        return crossing, None
    exponent = 2 * start * finish / variance.clamp_min(torch.finfo(x.dtype).tiny ** 0.25)
    survival = (-torch.expm1(-exponent.clamp(1e-6, 30))).log().sum(1)
    if crossing is None:
        return None, survival
    exits = (-torch.expm1(survival[crossing.rows].clamp_max(-1e-6))).log()
    return crossing, survival.index_fill(0, rows, 0).index_copy(0, crossing.rows, exits)


def _distances(
    system: System, x: Tensor, end: Tensor, diffusion: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """To each lower face, each upper one and the edge of `inside`: a, b and s²/dt, `[B,F]`. Last, ∇inside."""
    states, parts, slope = system.states, [], None
    if "exit" in states.kinds:
        variance = variances(diffusion).expand_as(x)
        for is_exit, bound, inward in zip(states.faces("exit"), (states.low, states.high), (1, -1), strict=True):
            ends = (torch.where(is_exit, inward * (point - bound), 1) for point in (x, end))
            parts.append((*ends, variance * is_exit))
    if states.has_inside:
        slope = _slope(system, x)
        # Beyond the bounds, `inside` need not be defined.
        levels = system.inside(torch.cat([x, states.fold(end).clamp(states.low, states.high)]))[:, None]
        parts.append((*levels.chunk(2), _across(diffusion, slope).square().sum(1, keepdim=True)))
    start, finish, variance = (torch.cat(part, 1) for part in zip(*parts, strict=True))
    return start, finish, variance, slope


def _on_boundary(
    system: System,
    x: Tensor,
    end: Tensor,
    diffusion: Tensor,
    normal: Tensor,
    share: Tensor,
    start: Tensor,
    finish: Tensor,
    curved: Tensor,
) -> Tensor:
    """Where paths meet the boundary: on the chord, or where the noise that carries them there takes the others too."""
    states, tiny = system.states, torch.finfo(x.dtype).tiny ** 0.5
    across = _across(diffusion, normal)
    by_noise = shock(diffusion, across) / across.square().sum(1, keepdim=True).clamp_min(tiny)
    # Along this direction the distance grows at about unit speed.
    direction = torch.where(finish > 0, by_noise, (x - end) / (start - finish).clamp_min(tiny))
    points = torch.lerp(x, end, share) - direction * torch.lerp(start, finish, share)
    if states.has_inside and bool(curved.any()):
        speed, last, moved = torch.ones_like(share), None, torch.zeros_like(share)
        for _ in range(_SECANT_STEPS):
            level = system.inside(states.fold(points).clamp(states.low, states.high))[:, None]
            if last is not None:
                speed = ((level - last) / moved).detach().nan_to_num(1, 1, 1).clamp(0.25, 4)
            last, moved = level, torch.where(curved, -level / speed, 0)
            points = points + moved * direction
    low, high = states.limits("exit")
    points = torch.where(curved | (normal == 0), points, torch.where(normal > 0, low, high))
    return states.fold(points).clamp(low, high)


def _can_cross(
    system: System, t: Tensor, x: Tensor, u: Tensor, points: Tensor, diffusion: Tensor, normal: Tensor
) -> Tensor:
    """`[E]`: whether noise or an outward drift is left at the boundary, as it is not for a share price at 0."""
    noise, there = (_across(sigma, normal).norm(dim=1) for sigma in (diffusion, system.diffusion(t, points, u)))
    crosses = ~(there <= _VANISHING * noise)
    if bool(crosses.all()):
        return crosses
    drift, there = ((system.net_drift(t, point, u) * normal).sum(1) for point in (x, points))
    return crosses | ~(there >= -_VANISHING * drift.abs()) | (normal == 0).all(1)


def _across(diffusion: Tensor, normal: Tensor) -> Tensor:
    """σᵀ·normal, `[B,w]`."""
    return diffusion * normal if diffusion.ndim == 2 else (diffusion * normal[..., None]).sum(1)


def _slope(system: System, x: Tensor) -> Tensor:
    return gradient(system.inside, x).nan_to_num(0, 0, 0)
