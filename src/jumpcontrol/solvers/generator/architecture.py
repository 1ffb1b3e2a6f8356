"""Sizes the networks from the problem's dimensions, and sets their first scales."""

import math

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.critic import FeatureCritic
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.structure import action_powers, bound_offsets, has_gaussian_optimum
from jumpcontrol.solvers.generator.settings import GeneratorSettings

# Least squares costs the square of the number of features, for each agent.
_PLAIN_FEATURES = 280
_MANY_AGENTS = 4


def last_time(system: System, region: Region) -> float:
    """Where the clock stops. With no horizon or period it runs on a while, since the value looks ahead."""
    return region.time_span + 5 * system.duration * (region.time_span > 0 and _clock_kind(system) == "open")


def _clock_kind(system: System) -> str:
    return "finite" if system.horizon else "open" if system.problem.period is None else "periodic"


def build_networks(
    system: System, region: Region, gamma: float, settings: GeneratorSettings
) -> tuple[ScaledActor, FeatureCritic]:
    problem = system.problem
    observed = system.observe(region.centre[None]).shape[-1]
    warped = system.has_state_bounds and not system.has_observation
    hidden = settings.hidden or (32 if system.agents <= _MANY_AGENTS else 16 if observed <= 4 else 32)
    kind = _clock_kind(system)
    times = 1 if region.time_span == 0 else {"finite": 12, "periodic": 11, "open": 48}[kind]
    budget = _PLAIN_FEATURES / math.sqrt(system.agents)
    degree = 2 if settings.quadratic_prior else 1
    while degree > 0 and math.comb(observed + degree, degree) * min(times, 4) > budget:
        degree -= 1
    if times > 1:
        times = min(times, max(4, int(budget // (math.comb(observed + degree, degree) + 2))))
    shared = {
        "agents": system.agents,
        "observed": observed,
        "action_dim": system.action_dim,
        "hidden": hidden,
        "clock": [
            kind,
            last_time(system, region),
            times,
            system.duration if kind == "open" else region.time_scale,
        ],
        "warped": warped,
    }
    wants_flow = settings.model == "flow" or (settings.model == "auto" and not has_gaussian_optimum(system, region))
    bounded = bool((problem.action_low.isfinite() | problem.action_high.isfinite()).any())
    bins = settings.bins if gamma > 0 and wants_flow else 0
    actor = ScaledActor(**shared, bounded=bounded, stochastic=gamma > 0, bins=bins).to(region.centre)  # type: ignore[arg-type]
    guides = ["reward"] * settings.reward_prior + ["terminal_reward"] * (system.horizon is not None)
    form = settings.quadratic_prior and degree < 2
    critic = FeatureCritic(**shared, degree=degree, quadratic_form=form, guides=guides).to(region.centre)  # type: ignore[arg-type]
    critic.action.copy_(region.action_centre)
    _scale_actions(actor, system, region, gamma)
    if warped:
        below, above = bound_offsets(system, region)
        for coordinates in (actor.coordinates, critic.coordinates):
            coordinates.low.copy_(region.low - below)
            coordinates.high.copy_(region.high + above)
        scale_free = region.low.isfinite() & region.high.isinf() & (below == 0)
        _tie_amounts_to_states(actor, critic, system, region, scale_free)
    return actor, critic


def _scale_actions(actor: ScaledActor, system: System, region: Region, gamma: float) -> None:
    def per_agent(joint: Tensor) -> Tensor:
        return joint.reshape(system.agents, 1, -1)

    low, high = per_agent(system.problem.action_low), per_agent(system.problem.action_high)
    scale = per_agent(region.action_scale)
    two_sided = low.isfinite() & high.isfinite()
    actor.low.copy_(low)
    actor.high.copy_(high)
    actor.unit.copy_(scale)
    centre = per_agent(region.action_centre)
    offset, _ = actor.squash(scale).inverse(centre)
    slope = (actor.squash(scale).forward(offset + 1e-3)[0] - centre) / 1e-3
    actor.offset.copy_(offset)
    actor.gain.copy_(torch.where(two_sided, (scale / slope).clamp_max(1), 1.0))
    # Start wide, but no wider than the reward's own curvature will leave the policy.
    cost = per_agent(_cost_of_action(system, region))
    actor.width.copy_(actor.gain * torch.where(cost > 2 * gamma, (gamma / (2 * cost)).sqrt(), 0.5))


def _cost_of_action(system: System, region: Region) -> Tensor:
    """`[n·m]`: the reward lost, by its curvature, to one action scale in each coordinate."""
    count, step = len(region.action_scale), torch.diag(region.action_scale) / 4
    t, x = step.new_zeros(count, 1), region.centre.expand(count, -1)
    owner = torch.arange(count, device=step.device)[:, None] // system.action_dim
    less, same, more = (system.reward(t, x, region.action_centre + k * step).gather(1, owner) for k in (-1, 0, 1))
    return 16 * (same - (less + more) / 2)[:, 0]


def _tie_amounts_to_states(
    actor: ScaledActor, critic: FeatureCritic, system: System, region: Region, scale_free: Tensor
) -> None:
    powers = action_powers(system, region, scale_free).unflatten(1, (system.agents, -1)).transpose(0, 1)
    powers = powers * ~(actor.low.isfinite() & actor.high.isfinite())
    at_start = torch.exp(actor.coordinates.warp(system.observe(region.centre[None])) @ powers)
    actor.powers.copy_(powers)
    actor.unit.div_(at_start)
    critic.powers.copy_(powers)
    critic.base.copy_(torch.where(actor.low.isfinite(), actor.low, actor.high.nan_to_num(posinf=0)).flatten())
    critic.action.copy_(critic.base + (critic.action - critic.base) / at_start.flatten())
