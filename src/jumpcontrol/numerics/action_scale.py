"""Finds a neutral action, and how large a change of action must be to matter."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.model.randomness import stream
from jumpcontrol.model.system import System
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.speeds import speeds

# Scales are searched between e^−40 and e^40.
_LOG_RANGE = 40.0
_PROBES = 64
# Bounds this many scales apart are a formality, and their midpoint is no neutral action.
_LOOSE = 30.0


def resting_action(low: Tensor, high: Tensor) -> Tensor:
    """The midpoint between two bounds; otherwise zero, or the bound that excludes it."""
    return torch.where(low.isfinite() & high.isfinite(), (low + high) / 2, torch.zeros_like(low).clamp(low, high))


def with_action_scale(system: System, region: Region, gamma: float) -> Region:
    low, high = system.problem.action_low, system.problem.action_high
    first = _within(system, region, gamma, low, high)
    loose = (high - low).isfinite() & (high - low > _LOOSE * first.action_scale)
    if not bool(loose.any()):
        return first
    # Look again from zero, without the bounds that are far from it.
    origin = torch.zeros_like(low).clamp(low, high)
    far_low, far_high = (loose & (gap > 4 * first.action_scale) for gap in (origin - low, high - origin))
    second = _within(system, region, gamma, low.masked_fill(far_low, -math.inf), high.masked_fill(far_high, math.inf))
    margin = torch.minimum(second.action_scale / 2, (high - low) / 8)
    return replace(
        second,
        action_centre=second.action_centre.clamp(low + margin, high - margin),
        action_scale=torch.minimum(second.action_scale, (high - low) / 4),
    )


def _within(system: System, region: Region, gamma: float, low: Tensor, high: Tensor) -> Region:
    """An action matters once it costs as much as the reward varies, or else once it moves the state."""
    rest, limits = resting_action(low, high), (system.problem.action_low, system.problem.action_high)
    one_sided = low.isfinite() ^ high.isfinite()
    inward = torch.where(high.isfinite() & one_sided, -1.0, 1.0).to(rest)
    base = torch.where(one_sided, torch.where(low.isfinite(), low, high), rest)
    room = torch.where(low.isfinite() & high.isfinite(), (high - low) / 4, math.inf)
    count, generator = len(rest), stream(0, "survey")
    t, x = rest.new_zeros(count, 1), region.centre.expand(count, -1)
    states = region.sample(_PROBES, generator)
    owner = torch.arange(count, device=rest.device) // system.action_dim
    length = torch.where(region.spread > 0, region.spread, math.inf)

    def moves(size: Tensor) -> Tensor:
        (drift, variance), (still, quiet) = (
            speeds(system, t, x, u, stream(0, "survey"))
            for u in (base + torch.diag(inward * size), base.expand(count, -1))
        )
        change = (drift - still).abs() / length + (variance - quiet).abs() / length**2
        return ~(change.amax(1) * region.time_scale < 1)

    moving = torch.minimum(_threshold(moves, rest), room)
    centre = base + one_sided * inward * torch.where(moving.isfinite(), moving, 1.0) / 2

    def reward(shift: Tensor) -> Tensor:
        actions = centre + torch.diag(base + shift - centre)
        return system.reward(t, x, actions.clamp(*limits)).gather(1, owner[:, None])[:, 0]

    rewards = system.reward(t[:1].expand(_PROBES, 1), states, centre.expand(_PROBES, -1))
    stake = _variation(rewards) + gamma
    if system.horizon is not None:
        stake = stake + _variation(system.terminal_reward(states)) / system.horizon

    def costs(size: Tensor) -> Tensor:
        size = torch.minimum(size, room)
        around = reward(0 * size) - (reward(size) + reward(-size)) / 2
        cost = torch.where(one_sided, reward(inward * size) - reward(2 * inward * size), around)
        return ~(cost <= stake[owner]) & (stake[owner] > 0)

    costly = _threshold(costs, rest)
    scale = torch.where(one_sided | costly.isinf(), torch.minimum(moving, costly), costly)
    scale = torch.minimum(torch.where(scale.isfinite(), scale, 1.0), room)
    return replace(region, action_centre=base + one_sided * inward * scale / 2, action_scale=scale)


def _variation(values: Tensor) -> Tensor:
    return (values - values.nanmedian(0).values).abs().nanmedian(0).values * 1.5


def _threshold(exceeds: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """For each coordinate the size at which `exceeds` turns true, by bisection; infinite if it never does."""
    low, high = torch.full_like(like, -_LOG_RANGE), torch.full_like(like, _LOG_RANGE)
    for _ in range(32):
        middle = (low + high) / 2
        over = exceeds(middle.exp())
        low, high = torch.where(over, low, middle), torch.where(over, middle, high)
    return torch.where((high < _LOG_RANGE) & (low > -_LOG_RANGE), high.exp(), math.inf)
