"""The HJB equation at the target critic V. The little q-function is q(t, x, u) = f + (∂ₜ + 𝓛ᵘ)V − βV.

In a game, row b of every batch belongs to agent b mod n, so that each row has one value, one q and one costate.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import PerceptronActor
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.critic import PerceptronCritic
from jumpcontrol.numerics.equation import flow, intervene
from jumpcontrol.numerics.generator import Resolution, build_stencil

# The generator's differences span this share of a path's step: enough for single precision, and all but unbiased.
_SHARE = 3e-3
# The critic is well fitted within so many standard deviations.
_FITTED = 4.0


def own(values: Tensor) -> Tensor:
    """`[B,n,...] -> [B,...]`."""
    rows = torch.arange(len(values), device=values.device)
    return values[rows, rows % values.shape[1]]


@dataclass(frozen=True)
class Equation:
    """Methods take `t [B,1]`, `x [B,d]` and the paths' `step [B,1]`, and give `[B]`."""

    system: System
    actor: PerceptronActor
    critic: PerceptronCritic
    gamma: float
    resolution: Resolution
    generator: torch.Generator

    @property
    def answer(self) -> Answer:
        return Answer(self.system, self.actor, self.critic)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.critic.own(t, x, self.system)

    def bounded(self, value: Tensor) -> Tensor:
        """`[B,1]`, within the range that a recursive reward takes."""
        low, high = self.system.criterion.value_bounds
        margin = 1e-3 * self.critic.unit.mean()
        return value[:, None].clamp(low + margin, high - margin) if self.system.criterion.recursive else value[:, None]

    def flow(self, t: Tensor, x: Tensor, u: Tensor, value: Tensor) -> Tensor:
        """f − βV, less any long-run mean."""
        return own(flow(self.system, t, x, u, self.bounded(value)) - self.critic.average_reward)

    def q(self, t: Tensor, x: Tensor, u: Tensor, step: Tensor, copies: int = 1) -> Tensor:
        """For admissible actions. `copies` equal blocks of the batch share their random draws."""
        stencil = build_stencil(self.system, t, x, u, x, self.resolution, self.generator, copies, _SHARE * step)
        value, generated = stencil.apply_linear(self.value(*stencil.points))
        q = self.flow(t, x, u, value[:, 0]) + generated[:, 0]
        return q if stencil.income is None else q + own(stencil.income)

    def residual(self, t: Tensor, x: Tensor, step: Tensor, copies: int = 1) -> Tensor:
        """q − γ log π at a draw of the policy. Its mean is 0 if V is the policy's value."""
        policy, bonus = self.actor(t, x, self.system), torch.zeros_like(t[:, 0])
        if policy.deterministic:
            u = policy.centre()
        else:
            noise = normal((len(x) // copies, len(self.system.actions.low)), self.generator, x)
            u, log_prob = policy.transform(noise.repeat(copies, 1))
            bonus = -self.gamma * own(log_prob)
        return self.q(t, x, self.system.admissible(t, x, u, step), step, copies) + bonus

    def after_impulse(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """One that lands far out counts as a loss. Otherwise impulses would seek out the critic's errors there."""
        after, paid = intervene(self.system, t, x, y)
        beyond = self.actor.distance(t, after, self.system) - self.actor.distance(t, x, self.system).clamp_min(_FITTED)
        loss = self.value(t, x).detach() - self.critic.unit.mean() * beyond
        return torch.where(beyond > 0, loss, (paid + self.answer.value(t, after))[:, 0])

    def obstacles(self, t: Tensor, x: Tensor) -> Tensor:
        """`[B,2]`: what stopping now and the actor's impulse are worth, or −∞ where there is no such choice."""
        criterion, rule = self.system.criterion, self.answer.impulse_rule
        stop = impulse = torch.full_like(x[:, 0], -torch.inf)
        if criterion.stopping and criterion.stopping_dates is None:
            stop = self.system.stopping_reward(t, x)[:, 0]
        if rule is not None:
            # The impulse is best, so its own change with x does not count.
            impulse = self.after_impulse(t, x, rule(t, x)[1].detach())
        return torch.stack([stop, impulse], 1)
