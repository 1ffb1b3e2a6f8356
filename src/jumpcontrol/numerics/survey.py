"""Finds a problem's scales of state, action and time from its coefficients, whatever units it is stated in."""

from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.model.randomness import signs, stream
from jumpcontrol.model.system import System
from jumpcontrol.numerics.action_scale import resting_action, with_action_scale
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.speeds import speeds
from jumpcontrol.numerics.structure import FAR_BOUND, depends_on_time

# The default spread, as a share of the initial state, and its limit as a share of the distance to a bound.
_SPREAD = 0.3
_SPREAD_NEAR_BOUND = 0.5
# Without a horizon or a period, answers are sought for this many discount times.
_TIME_SPAN = 20.0
_PROBES = 64


@torch.no_grad()
def survey(system: System, gamma: float) -> Region:
    """The region in which to solve the problem."""
    problem, start = system.problem, system.initial_state
    rest = resting_action(problem.action_low, problem.action_high)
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
    acting = with_action_scale(system, region, gamma)
    time, moved = _excursion(system, acting)
    if bool((region.spread == 0).any()):
        moved = torch.where(moved > 0, moved, 1.0)
        region = replace(region, spread=torch.where(region.spread > 0, region.spread, moved))
        acting = with_action_scale(system, region, gamma)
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
    drift, variance = speeds(system, t, start.expand(_PROBES, -1), rest.expand(_PROBES, -1), stream(0, "survey"))
    noise = (variance.nan_to_num(0, 0, 0).mean(0) * time).sqrt()
    room = torch.minimum(start - problem.state_low, problem.state_high - start)
    spread = torch.maximum(_SPREAD * start.abs(), noise)
    near = room.isfinite() & (room > 0) & ((room < FAR_BOUND * spread) | (spread == 0))
    spread = torch.where(near, _SPREAD_NEAR_BOUND * room, spread)
    if problem.initial_spread is not None:
        spread = torch.where(problem.initial_spread > 0, problem.initial_spread, spread)
    if not bool(spread.any()):
        spread = _SPREAD * time * drift.nan_to_num(0, 0, 0).abs().mean(0)
    return spread if bool(spread.any()) else torch.ones_like(spread)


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
