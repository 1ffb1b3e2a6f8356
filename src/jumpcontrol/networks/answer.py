"""What an actor and a critic mean together, whichever method made them: the value, the action and when to stop."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.system import View
from jumpcontrol.networks.base import ActionLaw, Actor, Critic
from jumpcontrol.numerics.generator import Stencil
from jumpcontrol.numerics.paths import StoppingRule


@dataclass(frozen=True)
class Answer:
    """Methods take `t [B,1]` and `x [B,d]`. `view` is a `System`, or what a saved solution has in its place."""

    view: View
    actor: Actor
    critic: Critic

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """`[B,n]`: the critic, or the stopping reward where that is larger, or the exit reward past an exit."""
        view, within = self.view, self._within(x)
        value = self.critic(t, within, view)
        if view.criterion.stopping:
            value = torch.maximum(value, view.stopping_reward(t, within))
        if view.states.can_exit and bool((gone := view.states.outside(x := view.states.wrap(x))).any()):
            rows = gone.nonzero()[:, 0]
            value = value.index_copy(0, rows, view.exit_reward(t[rows], x[rows]))
        return value

    def stops(self, t: Tensor, x: Tensor) -> Tensor:
        """`[B]`: whether stopping earns at least as much as going on. Never, without `stopping` or past an exit."""
        view = self.view
        if not view.criterion.stopping:
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        within = self._within(x)
        stops = (view.stopping_reward(t, within) >= self.critic(t, within, view))[:, 0]
        return stops & ~view.states.outside(view.states.wrap(x)) if view.states.can_exit else stops

    @property
    def stopping_rule(self) -> StoppingRule | None:
        """For the path loop."""
        return self.stops if self.view.criterion.stopping else None

    @property
    def average_reward(self) -> Tensor | None:
        """`[n]`, the long-run mean reward, if that is the criterion."""
        return torch.as_tensor(self.critic.average_reward).reshape(-1) if self.view.criterion.average else None

    def policy(self, t: Tensor, x: Tensor) -> ActionLaw:
        """The actor's own law, before any constraint."""
        return self.actor(t, self._within(x), self.view)

    def action(self, t: Tensor, x: Tensor) -> Tensor:
        """The admissible control, or the policy's mean."""
        return self.view.admissible(t, self._within(x), self.policy(t, x).mean())

    def act(self, t: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        """The admissible control, or the draw for standard normal `noise [B,n·m]`."""
        return self.view.admissible(t, self._within(x), self.behaviour(t, self._within(x), noise))

    def behaviour(self, t: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        """`act` for the path loop, which keeps states in their space and actions admissible by itself."""
        policy = self.actor(t, x, self.view)
        return policy.centre() if policy.deterministic else policy.act(noise)

    def generated(self, stencil: Stencil) -> tuple[Tensor, Tensor]:
        """The critic and (∂ₜ + 𝓛ᵘ) of it, each `[B,n]`. After a jump the agent may stop."""
        t, x = stencil.points
        values = self.critic(t, x, self.view)
        if self.view.criterion.stopping and (near := stencil.local * stencil.x.shape[1]) < len(x):
            after_jumps = torch.maximum(values[near:], self.view.stopping_reward(t[near:], x[near:]))
            values = torch.cat([values[:near], after_jumps])
        return stencil.apply(values)

    def _within(self, x: Tensor) -> Tensor:
        """Networks see no state beyond a bound that a keyword gave its meaning, nor between two integers."""
        states = self.view.states
        if states.boundary is None and not states.integers:
            return x
        return states.fold(x).clamp(states.low, states.high)
