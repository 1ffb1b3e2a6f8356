"""Keeps the networks' inputs and outputs of order one as the policy moves the states elsewhere."""

from functools import partial

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.critic import FeatureCritic
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.structure import is_smooth
from jumpcontrol.solvers.training.method import Team

_STATE_DRIFT = 1.7
_ACTION_DRIFT = 2.5
_SMOOTHNESS_PROBES = 256


@torch.no_grad()
def first_scales(
    actor: ScaledActor, critic: FeatureCritic, system: System, region: Region, t: Tensor, x: Tensor
) -> None:
    """Standardise on the start states."""
    for name, scale in zip(critic.guides, critic.guide_scale, strict=True):
        size = critic.guide(name, t, x, system).abs().mean(0)
        scale.copy_(torch.where(size > 0, 1 / size, 0.0))
    admit_guides(critic, system, region, t, x, Team())
    rescale_states(actor, critic, system, t, x, Team(), force=True)


@torch.no_grad()
def rescale_states(
    actor: ScaledActor,
    critic: FeatureCritic,
    system: System,
    t: Tensor,
    x: Tensor,
    team: Team,
    force: bool = False,
) -> bool:
    """Standardise on the given states if they have drifted. Policy and value are kept, by a new fit."""
    observed, old = system.observe(x), actor.coordinates
    levels = torch.tensor([0.05, 0.95]).to(x)
    lower, upper = team.average(old.warp(observed).quantile(levels, dim=1, keepdim=True))
    centre = (lower + upper) / 2
    scale = torch.where(upper > lower, (upper - lower) / 3.3, old.scale)
    ratio = torch.maximum(scale / old.scale, old.scale / scale) + (centre - old.centre).abs() / old.scale / 2
    if not force and float(ratio.max()) < _STATE_DRIFT:
        return False
    before, value = actor.features(t, observed), critic(t, x, system)
    for coordinates in (actor.coordinates, critic.coordinates):
        coordinates.centre.copy_(centre)
        coordinates.scale.copy_(scale)
    after = actor.features(t, observed)
    for head, inputs, new_inputs in zip((actor.location, actor.log_scale), before, after, strict=True):
        if head is not None:
            # A feature that is not in use stays so.
            new_inputs = new_inputs * (head.weight[:, :-1].abs().amax(-1) > 1e-6)[:, None]
            ones = torch.ones_like(new_inputs[..., :1])
            head.weight.copy_(_regression(torch.cat([new_inputs, ones], -1), head(inputs), team))
    _fit_critic(critic, system, t, x, value, team)
    return True


@torch.no_grad()
def rescale_actions(actor: ScaledActor, system: System, t: Tensor, x: Tensor, team: Team) -> bool:
    """Match the size of the actor's steps to the size of its actions. The policy is kept."""
    features, hidden = actor.features(t, system.observe(x))
    moved = actor.gain * actor.location(features)
    has_low, has_high = actor.low.isfinite(), actor.high.isfinite()
    # Towards a bound the location is a logarithm, and large values need no larger steps.
    moved = moved * ~((has_low & ~has_high & (moved < 0)) | (has_high & ~has_low & (moved > 0)))
    size = moved.abs().quantile(0.7, dim=1, keepdim=True)
    if actor.log_scale is not None:
        size = size + actor.width * actor.log_scale(hidden).mean(1, keepdim=True).exp()
    gain = team.average(size).clamp(actor.gain / 4, actor.gain * 4)
    least = torch.where(has_low ^ has_high, 1.0, 0.02).to(gain)
    gain = torch.where(has_low & has_high, gain.clamp_max(1).clamp_min(actor.gain), gain.clamp_min(least))
    if float(torch.maximum(gain / actor.gain, actor.gain / gain).max()) < _ACTION_DRIFT:
        return False
    actor.location.weight.mul_(actor.gain / gain)
    actor.gain.copy_(gain)
    return True


@torch.no_grad()
def admit_guides(critic: FeatureCritic, system: System, region: Region, t: Tensor, x: Tensor, team: Team) -> None:
    """Switch off any guide with a kink near the states.

    The generator is blind to a kink, so a critic with one could fit every state and still be wrong.
    """
    near = slice(max(32, min(_SMOOTHNESS_PROBES, 4096 // system.state_dim)))
    for name, scale in zip(critic.guides, critic.guide_scale, strict=True):
        if bool(scale.any()):
            guide = partial(critic.guide, name, view=system)
            smooth = is_smooth(guide, t[near], x[near], region.time_span, region.length(x[near]))
            if float(team.average(x.new_tensor(float(smooth)))) < 1:
                value = critic(t, x, system)
                scale.zero_()
                critic.anchored &= name != "terminal_reward"
                _fit_critic(critic, system, t, x, value, team)


def _fit_critic(critic: FeatureCritic, system: System, t: Tensor, x: Tensor, value: Tensor, team: Team) -> None:
    size = value.abs() + 0.01 * value.abs().median(0).values
    weight = torch.where(size > 0, 1 / size, 1.0).T[..., None]
    features = torch.cat(critic.features(t, x, system), -1)
    critic.weights.copy_(_regression(features * weight, (value - critic.anchor(x, system)).T[..., None] * weight, team))


def _regression(inputs: Tensor, outputs: Tensor, team: Team) -> Tensor:
    """Weights `[n,P,c]` that map `inputs [n,B,P]` to `outputs [n,B,c]`, slightly shrunk."""
    gram, moments = team.average(inputs.mT @ inputs), team.average(inputs.mT @ outputs)
    size = gram.diagonal(dim1=1, dim2=2)[..., None].sqrt()
    inverse = torch.where(size > 0, 1 / size, 0.0)
    matrix = gram * inverse * inverse.mT + 1e-6 * torch.eye(gram.shape[-1]).to(gram)
    return inverse * torch.linalg.solve_ex(matrix, moments * inverse).result
