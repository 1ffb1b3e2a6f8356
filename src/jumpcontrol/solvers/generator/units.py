"""Keeps the networks' inputs and outputs of order one, as the paths and the values move."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from jumpcontrol.model.randomness import signs
from jumpcontrol.networks.actor import ControlActor
from jumpcontrol.networks.critic import PerceptronCritic
from jumpcontrol.solvers.generator.actor import affordable, joined, own_actions, slopes, split
from jumpcontrol.solvers.generator.critic import robust
from jumpcontrol.solvers.generator.equation import Equation
from jumpcontrol.solvers.generator.recipe import Recipe
from jumpcontrol.solvers.generator.sampling import Paths
from jumpcontrol.solvers.generator.targets import Targets, with_gradient
from jumpcontrol.solvers.training.method import Team

# The range between these quantiles holds so many standard deviations.
_QUANTILES, _DEVIATIONS = (0.03, 0.97), 3.5
_LEAST_SHARE = 1e-3


@torch.no_grad()
def standardise(
    paths: Paths, critics: Sequence[PerceptronCritic], t: Tensor, x: Tensor, rate: float, team: Team
) -> None:
    """Move the inputs' centres and scales by `rate` towards the states'. Below a rate of 1 they only widen."""
    system, actor, levels = paths.system, paths.actor, x.new_tensor(_QUANTILES)
    low, high = system.states.limits(None)
    # On a bound that others only approach, a logarithm has no useful value.
    inner = (((x > low) & (x < high)) | ~paths.powers).all(1)
    t, x = (t[inner], x[inner]) if bool(inner.any()) else (t, x)
    plan = None if actor.local is None else actor.local(t, x)[0]
    inputs = actor.inputs
    lower, upper = team.average(
        inputs.raw(system.observe(x).transpose(0, 1), plan).quantile(levels, dim=1, keepdim=True)
    )
    if rate < 1:
        half = inputs.scale * _DEVIATIONS / 2
        lower, upper = lower.minimum(inputs.centre - half), upper.maximum(inputs.centre + half)
    scale = torch.where(upper - lower > 1e-6 * upper.abs(), (upper - lower) / _DEVIATIONS, inputs.scale)
    centre, scale = inputs.centre.lerp((lower + upper) / 2, rate), inputs.scale.lerp(scale, rate)
    for each in (inputs, *(critic.inputs for critic in critics)):
        each.centre.copy_(centre)
        each.scale.copy_(scale)
    lower, upper = team.average((x if plan is None else x - plan).quantile(levels, dim=0))
    paths.width = paths.width.lerp(((upper - lower) / _DEVIATIONS).maximum(paths.least_width), rate)


@torch.no_grad()
def rescale_critics(
    critics: Sequence[PerceptronCritic], batch: Targets, usual: Tensor, rate: float, team: Team
) -> None:
    """Move the critics' unit by `rate`, and leave their values as they are (van Hasselt, 2016).

    It follows what the perceptron adds to the local solution, up to the value's `usual [n]` change. The optimiser's
    noise is in proportion to the unit, and would otherwise spoil a local solution that is nearly right.
    """
    wanted = usual
    if critics[0].local is not None:
        slope = batch.slope + batch.slope_error - with_gradient(critics[0].local_value, batch.t, batch.x)[:, 1:]
        squares = (slope * batch.length).square().sum(1) + (batch.error - batch.error.median()).square()
        wanted = team.average(squares.mean().sqrt()).clamp(_LEAST_SHARE * usual, usual)
    for critic in critics:
        factor = wanted[:, None, None] / critic.unit
        _rescale(critic, (factor**rate).maximum(factor / 2))


@torch.no_grad()
def rescale_actor(equation: Equation, recipe: Recipe, batch: Targets, team: Team) -> None:
    """Move a control's unit towards the size that the perceptron's output would have after a Newton step."""
    actor, agents = equation.actor, equation.system.agents
    if not (isinstance(actor, ControlActor) and equation.system.action_dim):
        return
    batch = affordable(batch, recipe, agents)
    mine = own_actions(equation, batch)
    z, base, unit = actor.encode(batch.t, batch.x, equation.system)
    now = actor.network(z)[0].to(base)
    low, high = (((actor.unlink(bound) - base) / unit).expand_as(now) for bound in (actor.low, actor.high))
    low, high = low.nan_to_num(-math.inf), high.nan_to_num(math.inf)
    now, nudge = now.clamp(low, high), split(0.1 * signs(tuple(mine.shape), equation.generator, z) * mine, agents)
    moved = (now + nudge).clamp(low, high)
    both, units = torch.cat([base + unit * now, base + unit * moved], 1), unit.expand_as(now).repeat(1, 2, 1)
    slope, other = slopes(equation, recipe, batch, both, units).chunk(2)
    now, moved, low, high = map(joined, (now, moved, low, high))
    weight = mine * robust(slope.norm(dim=1))[:, None]
    curvature = ((slope - other) * (moved - now) * weight).sum(0) / ((moved - now) ** 2 * weight).sum(0)
    step = (slope / curvature.nan_to_num(0).clamp_min(1e-30)).clamp(-3, 3)
    step = step * (curvature > 0).logical_or((high - low).isfinite())  # without a maximum there is no Newton step
    size = (((now + step).clamp(low, high) - (0 * now).clamp(low, high)).square() * weight).sum(0) / weight.sum(0)
    most = (1 / actor.unit).masked_fill(actor.poles.isinf().all(0), 10)  # a logarithm needs no unit above 1
    _rescale(actor, team.average(size.sqrt().nan_to_num(1).view_as(actor.unit).clamp_min(1 / 3).minimum(most)) ** 0.3)


def _rescale(network: PerceptronCritic | ControlActor, factor: Tensor) -> None:
    network.network.head.weight[..., :-1].div_(factor.float())
    network.unit *= factor
