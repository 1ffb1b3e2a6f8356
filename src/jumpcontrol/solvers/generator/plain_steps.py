"""How the actor's location moves during the opening."""

import torch
from torch import Tensor

from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.solvers.training.method import Team

# The root mean square change of the location in one step, in units of the actor's gain.
_FIRST_STRIDE = 0.03
_STRIDES = (0.002, 0.2)
# This far into a squash the action is at its bound, and going on would only make the way back longer.
_SATURATED = 5.0


class PlainSteps:
    """Natural-gradient steps on the plain features, each action with a stride that grows while it lags.

    They point straight at the best response to the critic. An optimiser that normalises its steps would also
    move where there is no gradient, and near the edge of stability a stray feedback gain is fatal.
    """

    def __init__(self, actor: ScaledActor) -> None:
        self.actor = actor
        self.heading = torch.zeros_like(actor.location.weight)
        self.stride = torch.full_like(actor.gain, _FIRST_STRIDE)

    @torch.no_grad()
    def step(self, features: Tensor, gradient: Tensor, weight: Tensor, speed: float, team: Team) -> None:
        """From the location's `features [n,B,F]`, its weights' `gradient`, and the states' `weight [B,n]`."""
        plain = self.actor.plain_rows()
        features = torch.cat([features, torch.ones_like(features[..., :1])], -1)[..., plain]
        weight = (weight / weight.sum(0)).T[..., None]
        gram = team.average(features.mT @ (features * weight))
        ridge = 1e-3 * torch.eye(gram.shape[-1]).to(gram)

        def inner(a: Tensor, b: Tensor) -> Tensor:
            return (a * (gram @ b)).sum(1, keepdim=True)

        direction = torch.linalg.solve_ex(gram + ridge, team.average(gradient[:, plain])).result
        direction = (direction / inner(direction, direction).sqrt()).nan_to_num(0, 0, 0)
        heading = self.heading[:, plain]
        self.stride = (self.stride * torch.where(inner(direction, heading) > 0.2, 1.2, 0.7)).clamp(*_STRIDES)
        self.heading[:, plain] = heading.lerp(direction, 0.5)
        actor, mean = self.actor, (features * weight).sum(1, keepdim=True)
        location, move = mean @ actor.location.weight[:, plain] * actor.gain, -mean @ self.heading[:, plain]
        saturating = actor.low.isfinite() & actor.high.isfinite() & (location * move.sign() > _SATURATED)
        actor.location.weight.sub_(speed * self.stride * self.heading * ~saturating)

    def forget(self) -> None:
        self.heading.zero_()
        self.stride.clamp_(max=_FIRST_STRIDE)
