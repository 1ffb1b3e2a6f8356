"""The default method's two losses, from one evaluation of the little q-function

    q(t, x, u) = f + (∂ₜ + 𝓛ᵘ)V − βV,    r = q − γ log π(u).

The critic minimises (E r)² over the states, and the actor ascends r through the sampled action.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal, signs
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.critic import FeatureCritic
from jumpcontrol.numerics.generator import Stencil, build_stencil
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.generator.sampling import Sampling

# Up to this many agents get one backward pass each. More share one, told apart by random signs.
_BACKWARD_PASSES = 4
# The weight of a miss at the horizon, against that of a residual which lasts for the whole horizon.
_TERMINAL_WEIGHT = 2.0


@dataclass(frozen=True)
class Batch:
    """B states, each R times with its own action and stencil. Nothing here depends on the critic's last layer.

    Attributes:
        sampled: the actions `[R·B,n·m]` as functions of the actor; `u` is their detached copy.
        given: `[R·B,n]`, the part of q that the critic does not fit: the reward, and the anchor's terms.
        bonus: −γ log π.
        features: the critic's, at the stencil's points.
        weight: `[R·B,n]`, one over the size of the equation's terms, which makes residuals relative.
        central_reward, value: `[B,n]`, free of sampling noise.
        terminal: the terminal reward and the features at the horizon, if the critic is not anchored there.
    """

    discount: float
    sampled: Tensor
    u: Tensor
    given: Tensor
    bonus: Tensor
    stencil: Stencil
    features: list[Tensor]
    weight: Tensor
    central_reward: Tensor
    value: Tensor
    terminal: tuple[Tensor, list[Tensor]] | None


@dataclass(frozen=True)
class Losses:
    system: System
    region: Region
    actor: ScaledActor
    critic: FeatureCritic
    gamma: float
    sampling: Sampling
    generator: torch.Generator

    def evaluate(self, t: Tensor, x: Tensor, extra_discount: float) -> Batch:
        """An `extra_discount` acts like a chance of stopping early, with the terminal reward if there is one."""
        discount = self.system.discount + extra_discount
        system, replicas, count = self.system, self.sampling.replicas, len(x)
        policy = self.actor(t, x, system)
        if self.actor.stochastic:
            noise = normal((replicas + 1, count, len(self.region.action_scale)), self.generator, x)
            noise[0] = 0
            if self.sampling.mirrored:
                noise[2::2] = -noise[1::2]
            by_score = self.sampling.by_score
            actions, log_prob = policy.draw(noise) if by_score else policy.transform(noise, path_gradient=True)
            centre, sampled, bonus = (
                actions[0],
                actions[1:].flatten(0, 1),
                -self.gamma * log_prob[1:].flatten(0, 1),
            )
        else:
            centre = policy.centre()
            sampled, bonus = centre.repeat(replicas, 1), x.new_zeros(())
        u, times, states = (
            sampled.detach().requires_grad_(sampled.requires_grad),
            t.repeat(replicas, 1),
            x.repeat(replicas, 1),
        )
        reward, length = system.reward(times, states, u), self.region.length(states)
        stencil = build_stencil(system, times, states, u, length, self.sampling.resolution, self.generator)
        features = self.critic.features(*stencil.points, system)
        with torch.no_grad():
            central = system.reward(t, x, centre) if self.actor.stochastic else reward[:count].detach()
            fitted = self.critic.combine([block[:, :count] for block in features])
            value = self.critic.anchor(x, system) + fitted
            weight = (1 / self._size_of_terms(central, value, discount)).repeat(replicas, 1)
        given, terminal = reward, None
        if system.horizon is not None and bool(self.critic.anchored):
            anchor, generated = stencil.apply(system.terminal_reward(stencil.points[1]))
            given = reward + generated - system.discount * anchor
        elif system.horizon is not None:
            terminal = (
                system.terminal_reward(x),
                self.critic.features(torch.full_like(t, system.horizon), x, system),
            )
            given = reward + extra_discount * terminal[0].repeat(replicas, 1)
        return Batch(discount, sampled, u, given, bonus, stencil, features, weight, central, value, terminal)

    @torch.no_grad()
    def linear_system(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Weighted rows Ψ = ∂r/∂weights, their residuals, and those of the same states' other replicas."""
        weights = batch.stencil.weights
        weights = torch.cat([-weights.sum(0, keepdim=True) - batch.discount, weights])
        rows = torch.cat([_weighted_sum(block, weights) for block in batch.features], -1) * batch.weight.T[..., None]
        residuals = (batch.given + batch.bonus) * batch.weight + self.critic.combine([rows])
        partners = self._partners(residuals)
        if batch.terminal is not None:
            misses = self._terminal_misses(batch)
            rows = torch.cat([rows, -torch.cat(batch.terminal[1], -1) * self._terminal_weight(batch).T[..., None]], 1)
            residuals, partners = torch.cat([residuals, misses]), torch.cat([partners, misses])
        return rows, residuals.T, partners.T

    def backward(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Add both losses' gradients to the networks, and return the means of r², of −r and, free of noise, of r²."""
        value, generated = batch.stencil.apply(self.critic.combine(batch.features))
        q = (batch.given + generated - batch.discount * value) * batch.weight
        bonus = batch.bonus * batch.weight
        residuals = q + bonus.detach()
        if self.sampling.by_score:
            advantage = residuals.detach() - self._partners(residuals.detach())
            gain = -(advantage * batch.bonus).sum() / self.gamma
        else:
            gain = (self._own_gradients(q, batch.u) * batch.sampled).sum() + bonus.sum()
        (-gain / len(q)).backward(inputs=list(self.actor.parameters()))
        loss = (residuals * self._partners(residuals.detach())).sum(0)
        if batch.terminal is not None:
            misses = self._terminal_misses(batch)
            loss = loss + (misses * misses.detach()).sum(0)
        (loss.sum() / len(q)).backward(inputs=list(self.critic.parameters()))
        return residuals.detach().square().mean(), -residuals.detach().mean(), loss.detach().mean() / len(q)

    @torch.no_grad()
    def stencil_noise(self, t: Tensor, x: Tensor, extra_discount: float) -> Tensor:
        """The variance that sampling the generator adds to a relative residual."""
        system, length = self.system, self.region.length(x)
        u, draws = self.actor(t, x, system).centre(), []
        for _ in range(2):
            stencil = build_stencil(system, t, x, u, length, self.sampling.resolution, self.generator)
            value, generated = stencil.apply(self.critic(*stencil.points, system))
            draws.append(generated)
        size = self._size_of_terms(system.reward(t, x, u), value, system.discount + extra_discount)
        return ((draws[0] - draws[1]) / size).square().mean() / 2

    def margin(self, batch: Batch) -> Tensor:
        """How much lower the discount could be before the value became infinite.

        As (β − 𝓛)V = f, that is the ratio of f's variation to V's once V is dominated by its fastest growth.
        """
        if self.system.horizon is not None:
            return batch.value.new_tensor(batch.discount + self._horizon_rate)
        weight = batch.weight[: len(batch.value)].square()
        both = torch.stack([batch.central_reward, batch.value])
        centred = both - (both * weight).sum(1, keepdim=True) / weight.sum(0)
        reward, value = (centred.square() * weight).sum(1).sqrt()
        ratio = (reward + 1e-3 * self.gamma * weight.sum(0).sqrt()) / value
        return ratio.nan_to_num(batch.discount).min().clamp_max(batch.discount)

    @property
    def _horizon_rate(self) -> float:
        return 1 / self.system.horizon if self.system.horizon else 0.0

    def _partners(self, residuals: Tensor) -> Tensor:
        """The mean of the other replicas. Its noise is independent, so r times it estimates (E r)² without bias."""
        if self.sampling.replicas == 1:
            return residuals
        replicas = residuals.unflatten(0, (self.sampling.replicas, -1))
        if self.sampling.mirrored:
            return replicas.unflatten(0, (2, 2)).mean(1).flip(0).repeat_interleave(2, 0).flatten(0, 1)
        return ((replicas.sum(0) - replicas) / (len(replicas) - 1)).flatten(0, 1)

    def _own_gradients(self, q: Tensor, u: Tensor) -> Tensor:
        """∂qᵢ/∂uᵢ for every agent i: each improves its own reward alone."""
        agents = self.system.agents
        few = agents <= _BACKWARD_PASSES
        groups = torch.eye(agents).to(q)[:, None] if few else signs((1, *q.shape), self.generator, q)
        own = torch.zeros_like(u).unflatten(1, (agents, -1))
        for group in groups:
            (gradient,) = torch.autograd.grad((q * group).sum(), u, retain_graph=True, materialize_grads=True)
            own += gradient.reshape(own.shape) * group[..., None]
        return own.flatten(1)

    def _size_of_terms(self, reward: Tensor, value: Tensor, discount: float) -> Tensor:
        terms = torch.stack([reward.abs(), (discount + self._horizon_rate) * value.abs()])
        # Measured from the least, so that a constant added to the reward changes little.
        size, level = (terms - terms.amin(1, keepdim=True)).sum(0), terms.sum(0)
        floor = 0.7 * size.median(0).values
        if self.critic.coordinates.warped:
            # On a log scale all terms can shrink together without limit, and such states matter no less.
            one_sign = (reward.amin(0) * reward.amax(0) >= 0) & (value.amin(0) * value.amax(0) >= 0)
            floor = floor * torch.where(one_sign, (level / level.median(0).values).nan_to_num(1).clamp_max(1), 1)
        size = size + floor + self.gamma + 0.02 * level
        return torch.where(size > 0, size, 1.0)

    def _terminal_weight(self, batch: Batch) -> Tensor:
        return batch.weight[: len(batch.value)] * (_TERMINAL_WEIGHT * self._horizon_rate + batch.discount)

    def _terminal_misses(self, batch: Batch) -> Tensor:
        assert batch.terminal is not None
        reward, features = batch.terminal
        return (reward - self.critic.combine(features)) * self._terminal_weight(batch)


def _weighted_sum(block: Tensor, weights: Tensor) -> Tensor:
    """`[n,S·B,P]` and `[S,B]` to `[n,B,P]`, without a temporary as large as the block."""
    total = torch.zeros_like(block[:, : weights.shape[1]])
    for part, weight in zip(block.chunk(len(weights), 1), weights[..., None], strict=True):
        total.addcmul_(part, weight)
    return total
