"""The likely cause of a blow-up, in words."""

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.critic import FeatureCritic
from jumpcontrol.numerics.region import Region

INFINITE_VALUE = (
    "the value appears to be infinite: it grows without limit as the discount is lowered towards {discount:.3g} "
    "(the problem's is {own:.3g}). Raise the discount, bound the actions, or check that the drift can be stabilised"
)
_RUNAWAY = 1e3


@torch.no_grad()
def on_wrong_root(system: System, actor: ScaledActor, critic: FeatureCritic, t: Tensor, x: Tensor) -> Tensor:
    """1 if, at the outermost states, reward and value depart from their medians in opposite directions, else 0.

    That is how the critic looks for a policy whose value is infinite: a finite solution of the wrong sign.
    """
    reach = actor.coordinates(system.observe(x)).norm(dim=-1).amax(0)
    both = torch.stack([system.reward(t, x, actor(t, x, system).centre()), critic(t, x, system)])
    reward, value = (both - both.median(1, keepdim=True).values)[:, reach >= reach.quantile(0.9)]
    alignment = (reward * value).sum(0) / (reward.norm(dim=0) * value.norm(dim=0))
    return (alignment < -0.8).any().to(x)


@torch.no_grad()
def likely_cause(system: System, region: Region, actor: ScaledActor, t: Tensor, x: Tensor) -> str:
    u = actor(t, x, system).centre()
    if bool((x.isfinite().all(1) & u.isfinite().all(1)).all()):
        for name in ("reward", "drift", "diffusion"):
            bad = (~getattr(system, name)(t, x, u).flatten(1).isfinite().all(1)).nonzero()[:, 0]
            if len(bad):
                state, action = (", ".join(f"{v:.3g}" for v in row[bad[0], :4].tolist()) for row in (x, u))
                return (
                    f"{name} is not finite at x = [{state}], u = [{action}]. "
                    "Declare state_bounds and action_bounds that keep it finite"
                )
    if not float(((u - region.action_centre) / region.action_scale).abs().median()) < _RUNAWAY:
        return "the actions grew without limit. Check that large actions are costly, or set action_bounds"
    return (
        "the critic could not fit the policy's value, which may be infinite or undefined near the paths. "
        "Check the discount and the bounds, narrow initial_spread, or lower the learning rates"
    )
