"""Builds the actor and the critic, in the problem's units and on top of any local solution."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor, nn

from jumpcontrol.analysis.local import Expansion
from jumpcontrol.analysis.traits import Traits
from jumpcontrol.model.randomness import uniform
from jumpcontrol.model.slopes import gradient
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import ControlActor, FlowActor, ListActor, PerceptronActor
from jumpcontrol.networks.critic import PerceptronCritic
from jumpcontrol.networks.local import LocalMap
from jumpcontrol.networks.perceptron import Perceptron
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.generator.recipe import Recipe

# A local solution's matrices keep this relative accuracy over time, within this many numbers.
_ACCURACY, _NUMBERS = 1e-4, 3e4
# The value's level has at least this many smooth functions of time.
_LEVELS = 14


def last_time(system: System, region: Region) -> float:
    """With no horizon or period, time runs on past the region's span, since the value looks ahead."""
    is_endless = region.time_span > 0 and not (system.horizon or system.criterion.period)
    return region.time_span + 5 * region.duration * is_endless


def build_critic(
    system: System, region: Region, traits: Traits, recipe: Recipe, local: Expansion | None
) -> PerceptronCritic:
    critic = PerceptronCritic(_inputs(system, region, traits, recipe), recipe.hidden, None).to(region.centre)
    if local is not None:
        slopes = torch.cat([0 * local.slope[..., None], local.curvature / 2], 2)
        quadratic = _local_map(system, region, traits, local, torch.cat([local.value[:, None], local.slope], 1), slopes)
        critic.local, critic.spec["local"] = quadratic.to(region.centre), quadratic.spec
    critic.unit.copy_(_range_of_rewards(system, region)[:, None, None])
    critic.level[:, 0] = system.criterion.resting_value
    return critic


def build_actor(
    system: System, region: Region, traits: Traits, recipe: Recipe, local: Expansion | None, gamma: float
) -> PerceptronActor:
    actions = system.actions
    actor: PerceptronActor
    impulses = 0 if system.impulses is None else len(system.impulses.low)
    common: dict[str, Any] = {"inputs": _inputs(system, region, traits, recipe), "hidden": recipe.hidden}
    common |= {"local": None, "impulses": impulses}
    if actions.choices is not None:
        actor = ListActor(actions.choices.tolist(), gamma > 0, size=len(actions.choices), **common).to(region.centre)
    else:
        actor = _continuous_actor(system, region, traits, recipe, local, gamma, common)
    if actor.intervention is not None:
        actor.intervention.box.copy_(_impulse_box(system, region))
    return actor


def _continuous_actor(
    system: System,
    region: Region,
    traits: Traits,
    recipe: Recipe,
    local: Expansion | None,
    gamma: float,
    common: dict[str, Any],
) -> PerceptronActor:
    def by_agent(joint: Tensor) -> Tensor:
        return joint.reshape(*joint.shape[:-1], system.agents, 1, system.action_dim)

    actions, stochastic = system.actions, gamma > 0 and system.action_dim > 0
    centre, scale, low, high = map(by_agent, (region.action_centre, region.action_scale, actions.low, actions.high))
    common = common | {"size": system.action_dim}
    actor: ControlActor | FlowActor
    if stochastic:
        bounded = bool((low.isfinite() | high.isfinite()).any())
        actor = FlowActor(bounded, recipe.bins * (recipe.model == "flow"), **common).to(centre)
        actor.reach.copy_(scale)
    else:
        amounts = [[j, i, float(region.centre[i])] for i, j in traits.amounts.nonzero().tolist()]
        actor = ControlActor(bool(traits.singular.any()), amounts, **common).to(centre)
        actor.poles.copy_(torch.stack([low, high]).masked_fill(~by_agent(traits.singular), torch.inf))
    actor.low.copy_(low)
    actor.high.copy_(high)
    actor.offset.copy_(actor.unlink(centre))

    def slope(location: Tensor) -> Tensor:
        return gradient(lambda at: actor.link(at).sum((0, 2)), location)

    actor.unit.copy_(scale / slope(actor.offset))
    if isinstance(actor, FlowActor):
        cost = by_agent(traits.costs)
        actor.width.copy_(actor.unit * (gamma / (2 * cost)).sqrt().where(cost > 2 * gamma * (not traits.gaussian), 0.5))
    if local is not None:
        inside = local.action.clamp(
            low.lerp(centre, 0.01).nan_to_num(-math.inf), high.lerp(centre, 0.01).nan_to_num(math.inf)
        )
        location = (
            actor.unlink(inside) if actor.spec.get("bounded") or actor.spec.get("singular") else local.action[None]
        )
        feedback = _local_map(
            system, region, traits, local, (location - actor.offset)[0], local.gain.mT / slope(location)[0, :, None]
        )
        actor.local, actor.spec["local"] = feedback.to(centre), feedback.spec
    return actor


def in_training_precision(*networks: nn.Module) -> None:
    """Hidden layers are twice as fast in single precision. Levels and local solutions keep their digits."""
    for module in nn.ModuleList(networks).modules():
        if isinstance(module, Perceptron):
            for layer in (module.first, module.layers, module.head):
                layer.weight = nn.Parameter(layer.weight.detach().float())
            module.float()


def _inputs(system: System, region: Region, traits: Traits, recipe: Recipe) -> dict[str, Any]:
    states, span, times = system.states, last_time(system, region), recipe.time_functions * bool(region.time_span)
    periodic = bool(system.criterion.period) and not system.horizon
    layer = min(region.time_scale, span / 8) / 8 if system.horizon else -region.duration
    clock = [span, max(times, _LEVELS) if span else 0, periodic, layer, [t for t in region.dates if 0 < t < span]]
    spec = {"agents": system.agents, "clock": clock, "times": times}
    if system.has_observation:
        return spec | {"linear": list(range(system.observe(region.centre[None]).shape[-1])), "angles": [], "logs": []}
    logs, powers = [], traits.powers
    for sign, bounds in ((1, states.low), (-1, states.high)):
        # Values bend most near a bound, so each that is within reach gets a log scale.
        room = (region.centre - bounds).abs()
        gaps = torch.where(powers, 0, 0.1 * room.masked_fill(room == 0, torch.inf).minimum(2 * region.spread))
        # Where noise crosses a face the value is smooth, and a sharp input would make the residuals unstable.
        soft = (states.faces("reflect")[sign < 0] | states.faces("exit")[sign < 0]) & ~states.integer
        for i in (
            (powers & bounds.isfinite() | (room < 10 * region.spread) & ~states.wrapped & ~soft)
            .nonzero()[:, 0]
            .tolist()
        ):
            logs.append([i, sign, float(bounds[i] - sign * gaps[i])])
    angles = [[i, float(states.high[i] - states.low[i])] for i in states.wrapped.nonzero()[:, 0].tolist()]
    return spec | {"linear": (~powers & ~states.wrapped).nonzero()[:, 0].tolist(), "angles": angles, "logs": logs}


def _local_map(
    system: System, region: Region, traits: Traits, local: Expansion, offsets: Tensor, matrices: Tensor
) -> LocalMap:
    """The `matrices [K,d,·]` become sums of a few, by their singular value decomposition."""
    units = region.spread[:, None] / (matrices * region.spread[:, None]).abs().amax((0, 1)).clamp_min(1e-30)
    rows = (matrices * units).flatten(1)
    _, sizes, basis = torch.linalg.svd(nn.functional.normalize(rows, dim=1), full_matrices=False)
    rank = max(1, min(int((sizes > _ACCURACY * sizes[0]).sum()), math.ceil(_NUMBERS / rows.shape[1])))
    columns = torch.cat([local.state, offsets, rows @ basis[:rank].T], 1)
    knots, splines = _splines(local.times, columns, region.dates) if len(rows) > 1 else (local.times[:0], None)
    periods = torch.where(system.states.wrapped, system.states.high - system.states.low, 0).tolist()
    result = LocalMap(len(knots), rank, periods, bool(traits.powers.any()), offsets.shape[1])
    result.poles.copy_(traits.poles)
    result.knots.copy_(knots)
    result.matrices.copy_((basis[:rank].unflatten(1, matrices.shape[1:]) / units).transpose(0, 1).flatten(1))
    result.splines.copy_(torch.cat([0 * columns.expand(3, -1, -1), columns[None]]) if splines is None else splines)
    return result


def _splines(times: Tensor, columns: Tensor, dates: Sequence[float]) -> tuple[Tensor, Tensor]:
    """The starts `[P]` and coefficients `[4,P,·]` of cubic pieces through the `columns [K,·]`. They jump at dates."""
    t, y = times.cpu().numpy(), columns.cpu().numpy()
    cells, edges, starts, pieces = np.searchsorted(dates, t), [0.0, *dates], [], []
    for cell in np.unique(cells):
        here, values = t[cells == cell], y[cells == cell]
        spline = CubicSpline(here, values) if len(here) > 1 else CubicSpline([0, 1], values[[0, 0]])
        starts.append(np.r_[edges[cell], here[1:-1]])
        pieces.append([spline(starts[-1], order) / math.factorial(order) for order in (3, 2, 1, 0)])
    return torch.from_numpy(np.concatenate(starts)), torch.from_numpy(np.concatenate(pieces, 1))


def _range_of_rewards(system: System, region: Region) -> Tensor:
    """`[n]`: a first guess of how much values differ."""
    generator = torch.Generator().manual_seed(0)
    x = region.sample(64, generator)
    u = system.actions.nearest(
        region.action_centre + region.action_scale * (uniform((64, len(region.action_scale)), generator, x) - 0.5)
    )
    rewards = system.reward(region.times(uniform((64, 1), generator, x)), x, u).nan_to_num(0, 0, 0)
    return (rewards - rewards.median(0).values).abs().median(0).values * region.time_scale + 1e-12


def _impulse_box(system: System, region: Region) -> Tensor:
    """`[4,k]`, as in `Intervention`. The unit moves the state by about a spread."""
    assert system.impulses is not None
    low, high = system.impulses.low, system.impulses.high
    t, x, rest = low.new_zeros(len(low), 1), region.centre.expand(len(low), -1), torch.zeros_like(low).clamp(low, high)
    step = torch.where(rest < high, 1e-3, -1e-3) * (high - low).clamp_max(1)
    moves = system.impulse(t, x, rest + torch.diag(step)) - system.impulse(t, x, rest.expand(len(low), -1))
    unit = (step.abs() / (moves / region.spread).abs().amax(1).clamp_min(1e-9)).minimum((high - low) / 2)
    return torch.stack([low, high, rest.clamp(low + unit / 2, high - unit / 2), unit])
