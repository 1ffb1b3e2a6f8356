"""The answer under examination, and its Hamiltonian."""

import math
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal
from jumpcontrol.model.system import System, View
from jumpcontrol.networks.answer import Answer
from jumpcontrol.numerics.generator import Resolution, build_stencil
from jumpcontrol.numerics.region import Region

# Past this many states, or agents, fewer paths are followed: each costs more, and a sum over many has less noise.
_MANY_STATES, _MANY_AGENTS = 100, 25


@dataclass(frozen=True)
class Subject:
    system: System
    answer: Answer
    gamma: float
    region: Region

    @property
    def self_check(self) -> dict[str, Any] | None:
        """A grid's `measures` of its own error, their `limits` and its `advice`."""
        return getattr(self.answer.critic, "self_check", None)

    @property
    def tabulated(self) -> bool:
        """Whether the answer is a grid's table, which has no second derivatives."""
        return self.self_check is not None

    def count(self, usual: int) -> int:
        """How many paths or states to use instead of the `usual` number."""
        share = min(1, _MANY_STATES / self.system.state_dim, _MANY_AGENTS / self.system.agents)
        return max(2, round(usual * share))

    def behaviour(self, t: Tensor, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The action and its entropy bonus, for the path loop."""
        if self.gamma == 0 or self.system.action_dim == 0:
            return self.answer.behaviour(t, x, noise), x.new_zeros(len(x), self.system.agents)
        u, log_prob = self.answer.actor(t, x, self.system).transform(noise)
        return u, -self.gamma * log_prob

    def noise(self, rows: int, generator: torch.Generator) -> Tensor:
        return normal((rows, len(self.system.actions.low)), generator, self.region.centre)

    def resolution(self, directions: int, marks: int) -> Resolution:
        jumps = self.system.jumps
        return Resolution(min(self.system.noise_dim, directions), jumps.nodes_for(marks, marks, marks) if jumps else 0)

    @property
    def mean_reward(self) -> Tensor:
        """`[n]`: the long-run mean that the critic claims, or 0 under any other criterion."""
        claimed = self.answer.average_reward
        return self.region.centre.new_zeros(self.system.agents) if claimed is None else claimed.double()

    def hamiltonian(
        self, t: Tensor, x: Tensor, joint: Tensor, own: Tensor, resolution: Resolution, seed: int
    ) -> Tensor:
        """Each agent's f + 𝓛V, `[N,n]`, when it alone plays `own [N,n,m]` and the others play `joint [N,n·m]`.

        One seed gives every action the same sample of the generator.
        """
        system, agents = self.system, self.system.agents
        alone = torch.eye(agents, dtype=torch.bool)[:, None, :, None]
        u = torch.where(alone, own, joint.reshape(own.shape)).flatten(0, 1).flatten(1)
        t, x, generator = t.repeat(agents, 1), x.repeat(agents, 1), torch.Generator().manual_seed(seed)
        u = system.admissible(t, x, u)
        # With a length, the stencil's step would depend on the action, and near a kink so would its error.
        length = self.region.length(x) * (math.inf if math.isfinite(system.duration) else 1)
        stencil = build_stencil(system, t, x, u, length, resolution, generator, agents)
        if agents == 1:
            return system.reward(t, x, u) + self.answer.generated(stencil)[1]

        def side_by_side(rows: Tensor) -> Tensor:
            """`[S, n·N, c] -> [S·N, n·c]`."""
            return rows.unflatten(1, (agents, -1)).transpose(1, 2).flatten(2).flatten(0, 1)

        view = cast(View, _OwnStates(system))
        values = self.answer.critic(side_by_side(stencil.t)[:, :1], side_by_side(stencil.x), view)
        generated = stencil.apply(values.unflatten(0, (len(stencil.x), -1)).mT.flatten())[1]
        return (system.reward(t, x, u) + generated).unflatten(0, (agents, -1)).diagonal(dim1=0, dim2=2)


@dataclass(frozen=True)
class _OwnStates:
    """A view in which every agent has a state of its own, `x [B, n·d]`, so that one critic pass serves all."""

    system: System

    def __getattr__(self, name: str) -> Any:
        """A method of the system's takes each agent's state in turn, and keeps that agent's part of the result."""
        member, agents, size = getattr(self.system, name), self.system.agents, self.system.state_dim
        if not callable(member):
            return member

        def for_each(*arguments: Tensor) -> Tensor:
            state = 0 if len(arguments) == 1 else 1
            rows = [
                a.reshape(-1, size) if i == state else a.repeat_interleave(agents, 0) for i, a in enumerate(arguments)
            ]
            own = member(*rows).unflatten(0, (-1, agents)).diagonal(dim1=1, dim2=2)
            return own.movedim(-1, 1).contiguous()

        return for_each
