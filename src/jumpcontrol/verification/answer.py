"""A policy and a critic under examination, and their little q-function."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.jumps import CompoundPoisson, PoissonJumps
from jumpcontrol.model.marks import GRID_NODES, is_scalar
from jumpcontrol.model.randomness import normal
from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.generator import Resolution, build_stencil
from jumpcontrol.numerics.region import Region

_EXACT_UP_TO = 128
_SAMPLED_MARKS = 32
_SAMPLED_VECTORS = 128


@dataclass(frozen=True)
class Answer:
    system: System
    actor: Actor
    critic: Critic
    gamma: float
    region: Region

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.critic(t, x, self.system)

    def act(self, t: Tensor, x: Tensor, generator: torch.Generator) -> Tensor:
        policy = self.actor(t, x, self.system)
        return policy.centre() if policy.deterministic else policy.act(self._noise(x, generator))

    @property
    def path_resolution(self) -> Resolution:
        """For the many states along paths: sums where they are short, since noise would widen every estimate."""
        system, fine = self.system, self.fine_resolution
        if system.agents > 4:
            return Resolution(fine.directions if fine.directions <= 4 else 1, min(fine.marks, 2))
        return Resolution(fine.directions if fine.directions <= 32 else 4, min(fine.marks, GRID_NODES))

    def residual(self, t: Tensor, x: Tensor, generator: torch.Generator) -> Tensor:
        """An unbiased sample of f̃ + (∂ₜ + 𝓛^π)V − βV and of f̃ alone, `[2,B,n]`. Actions come in mirrored pairs."""
        system, policy, count = self.system, self.actor(t, x, self.system), len(x)
        if policy.deterministic:
            u, bonus = policy.centre(), x.new_zeros(())
        else:
            noise = self._noise(x, generator)
            u, log_prob = policy.transform(torch.stack([noise, -noise]))
            t, x, u, bonus = (
                t.repeat(2, 1),
                x.repeat(2, 1),
                u.flatten(0, 1),
                -self.gamma * log_prob.flatten(0, 1),
            )
        stencil = build_stencil(system, t, x, u, self.region.length(x), self.path_resolution, generator)
        value, generated = stencil.apply(self.value(*stencil.points))
        reward = system.reward(t, x, u) + bonus
        return torch.stack([reward + generated - system.discount * value, reward]).unflatten(1, (-1, count)).mean(1)

    @property
    def fine_resolution(self) -> Resolution:
        jumps, marks = self.system.jumps, 0
        if isinstance(jumps, PoissonJumps):
            marks = len(jumps.marks)
        elif isinstance(jumps, CompoundPoisson):
            marks = _SAMPLED_MARKS if is_scalar(jumps.law) else _SAMPLED_VECTORS
        return Resolution(min(self.system.noise_dim, _EXACT_UP_TO), min(marks, _EXACT_UP_TO))

    def deviations(self, t: Tensor, x: Tensor, joint: Tensor, own: Tensor, seed: int) -> Tensor:
        """Each agent's Hamiltonian `[N,n]` when it alone plays `own [N,n,m]` and the others play `joint [N,n·m]`.

        One seed gives every action the same sample of the generator.
        """
        system, agents = self.system, self.system.agents
        alone = torch.eye(agents, dtype=torch.bool)[:, None, :, None]
        u = torch.where(alone, own, joint.reshape(own.shape)).flatten(0, 1).flatten(1)
        t, x, generator = t.repeat(agents, 1), x.repeat(agents, 1), torch.Generator().manual_seed(seed)
        stencil = build_stencil(system, t, x, u, self.region.length(x), self.fine_resolution, generator, agents)

        def side_by_side(rows: Tensor) -> Tensor:
            """`[S, n·N, c] -> [S·N, n·c]`."""
            return rows.unflatten(1, (agents, -1)).transpose(1, 2).flatten(2).flatten(0, 1)

        view = _OwnStates(system)
        values = self.critic(side_by_side(stencil.t)[:, :1], side_by_side(stencil.x), view)
        values = values.reshape(len(stencil.x), -1, agents)
        weights = stencil.weights.unflatten(1, (agents, -1)).transpose(1, 2)
        reward = system.reward(t, x, u).unflatten(0, (agents, -1)).diagonal(dim1=0, dim2=2)
        return reward + (weights * (values[1:] - values[0])).sum(0)

    def _noise(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return normal((len(x), len(self.region.action_scale)), generator, x)


@dataclass(frozen=True)
class _OwnStates:
    """A view in which every agent has a state of its own, `x [B, n·d]`, so that one critic pass serves all."""

    system: System

    def observe(self, x: Tensor) -> Tensor:
        return self._own(self.system.observe(self._rows(x)))

    def reward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        agents = self.system.agents
        return self._own(
            self.system.reward(t.repeat_interleave(agents, 0), self._rows(x), u.repeat_interleave(agents, 0))
        )

    def terminal_reward(self, x: Tensor) -> Tensor:
        return self._own(self.system.terminal_reward(self._rows(x)))

    def _rows(self, x: Tensor) -> Tensor:
        return x.reshape(-1, self.system.state_dim)

    def _own(self, results: Tensor) -> Tensor:
        own = results.unflatten(0, (-1, self.system.agents)).diagonal(dim1=1, dim2=2)
        return own.movedim(-1, 1).contiguous()
