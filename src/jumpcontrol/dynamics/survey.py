"""Finds a problem's scales of state, action and time from its coefficients, whatever units it is stated in."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.dynamics.randomness import signs, stream
from jumpcontrol.dynamics.region import Region
from jumpcontrol.dynamics.speeds import speeds
from jumpcontrol.dynamics.structure import depends_on_time
from jumpcontrol.dynamics.system import System

# The default spread, as a share of the initial state, and its limit as a share of the distance to a bound.
_SPREAD = 0.3
_SPREAD_NEAR_BOUND = 0.5
# Without a horizon or a period, answers are sought for this many discount times.
_TIME_SPAN = 20.0
# Action scales are searched between e^−40 and e^40.
_LOG_RANGE = 40.0
_PROBES = 64


@torch.no_grad()
def survey(system: System, gamma: float) -> Region:
    """The region in which to solve the problem."""
    problem, start = system.problem, system.initial_state
    low, high = problem.action_low, problem.action_high
    rest = torch.where(
        low.isfinite() & high.isfinite(), (low + high) / 2, torch.zeros_like(low).clamp(low, high)
    )
    time = _passive_time(system, rest)
    region = Region(
        centre=start,
        spread=_passive_spread(system, rest, time),
        low=problem.state_low,
        high=problem.state_high,
        action_centre=rest,
        action_scale=torch.ones_like(rest),
        time_span=0.0,
        time_scale=time,
    )
    acting = _with_action_scale(system, region, gamma)
    time, moved = _excursion(system, acting)
    if bool((region.spread == 0).any()):
        moved = torch.where(moved > 0, moved, 1.0)
        region = replace(region, spread=torch.where(region.spread > 0, region.spread, moved))
        acting = _with_action_scale(system, region, gamma)
    return replace(acting, time_scale=time, time_span=_time_span(system, acting))


def _time_span(system: System, region: Region) -> float:
    if system.horizon is not None:
        return system.horizon
    if system.problem.stationary or not depends_on_time(system, region):
        return 0.0
    return system.problem.period or _TIME_SPAN * system.duration


def _passive_time(system: System, rest: Tensor) -> float:
    """The discount time, or the time constant of the uncontrolled drift if that is shorter."""
    size = system.state_dim
    with torch.enable_grad():
        x = system.initial_state.repeat(size, 1).requires_grad_()
        drift = system.drift(x.new_zeros(size, 1), x, rest.expand(size, -1))
        if not drift.requires_grad:
            return system.duration
        (jacobian,) = torch.autograd.grad(drift.trace(), x, materialize_grads=True)
    rate = float(torch.linalg.eigvals(jacobian.nan_to_num(0, 0, 0).cpu()).abs().max())
    return 1 / max(rate, 1 / system.duration)


def _passive_spread(system: System, rest: Tensor, time: float) -> Tensor:
    """The spread that needs no action scale. It is 0 for a coordinate that only the control moves."""
    problem, start = system.problem, system.initial_state
    t = torch.linspace(0, time, _PROBES).to(start)[:, None]
    drift, variance = speeds(
        system, t, start.expand(_PROBES, -1), rest.expand(_PROBES, -1), stream(0, "survey")
    )
    noise = (variance.nan_to_num(0, 0, 0).mean(0) * time).sqrt()
    room = torch.minimum(start - problem.state_low, problem.state_high - start)
    spread = torch.maximum(_SPREAD * start.abs(), noise)
    spread = torch.where(room.isfinite() & (room > 0), _SPREAD_NEAR_BOUND * room, spread)
    if problem.initial_spread is not None:
        spread = torch.where(problem.initial_spread > 0, problem.initial_spread, spread)
    if not bool(spread.any()):
        spread = _SPREAD * time * drift.nan_to_num(0, 0, 0).abs().mean(0)
    return spread if bool(spread.any()) else torch.ones_like(spread)


def _with_action_scale(system: System, region: Region, gamma: float) -> Region:
    """An action matters once it costs as much as the reward varies, or else once it moves the state."""
    low, high, rest = system.problem.action_low, system.problem.action_high, region.action_centre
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
        return system.reward(t, x, actions.clamp(low, high)).gather(1, owner[:, None])[:, 0]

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
    for _ in range(12):
        middle = (low + high) / 2
        over = exceeds(middle.exp())
        low, high = torch.where(over, low, middle), torch.where(over, middle, high)
    return torch.where((high < _LOG_RANGE) & (low > -_LOG_RANGE), high.exp(), math.inf)


def _excursion(system: System, region: Region) -> tuple[float, Tensor]:
    """How long typical actions take to move the state by its spread, and how far each coordinate gets."""
    generator, problem = stream(0, "survey"), system.problem
    start = region.sample(_PROBES, generator)
    push = signs((_PROBES, len(region.action_centre)), generator, start) * region.action_scale
    one_sided = problem.action_low.isfinite() ^ problem.action_high.isfinite()
    u = region.action_centre + push * torch.where(one_sided, 0.25, 1.0)
    x, variance, time = start, torch.zeros_like(start), 0.0
    known, moved = region.spread > 0, torch.zeros_like(region.spread)
    for end in (region.time_scale * 1.5 ** -torch.arange(24.0, -1, -1)).tolist():
        drift, growth = speeds(system, start.new_full((_PROBES, 1), time), x, u, generator)
        x = (x + drift.nan_to_num(0, 0, 0) * (end - time)).clamp(region.low, region.high)
        variance, time = variance + growth.nan_to_num(0, 0, 0) * (end - time), end
        moved = ((x - start).square() + variance).mean(0).sqrt()
        if bool((moved > region.spread)[known].any()):
            break
    return time, moved
