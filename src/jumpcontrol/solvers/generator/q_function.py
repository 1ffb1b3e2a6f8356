"""The little q-function of a critic, from the problem's coefficients:

    q(t, x, u) = f + (∂ₜ + 𝓛ᵘ)V − βV,    r = q − γ log π(u).

The residual r has mean zero under π where V is the value of π, and the best policy maximises it. Two criteria add
a term to q. Stopping adds κ·(stopping reward − V)⁺, a chance to stop at a high rate κ. The long-run mean takes
off V(initial state) / duration, which settles at that mean, as in relative value iteration.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import BasisActor
from jumpcontrol.networks.base import ActionLaw
from jumpcontrol.networks.critic import BasisCritic
from jumpcontrol.numerics.generator import Resolution, build_stencil
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.generator import tuning
from jumpcontrol.solvers.generator.sampling import Sampling


@dataclass(frozen=True)
class LinearForm:
    """N numbers for each agent that are affine in the critic's weights: `given` + Σₛ `weights`ₛ · V(pointₛ).

    Attributes:
        given: `[N,n]`.
        weights: `[S,N]`.
        features: the critic's at the points, in blocks `[n,S·N,·]`.
    """

    given: Tensor
    weights: Tensor
    features: list[Tensor]

    def of(self, values: Tensor) -> Tensor:
        """`[N,n]`, from V at the points, `[S·N,n]`."""
        return self.given + (self.weights[..., None] * values.unflatten(0, self.weights.shape)).sum(0)

    def rows(self, features: list[Tensor] | None = None) -> Tensor:
        """`[n,N,P]`: the derivatives in the weights of these features, by default all."""
        blocks, weights = [], self.weights.detach()[..., None]
        for block in features or self.features:
            first, *parts = block.detach().chunk(len(weights), 1)
            blocks.append(first * weights[0])
            for part, weight in zip(parts, weights[1:], strict=True):
                blocks[-1].addcmul_(part, weight)
        return torch.cat(blocks, -1)

    def at_first_points(self, features: list[Tensor] | None = None) -> Tensor:
        """`[n,N,P]`: the features themselves there."""
        return torch.cat([block.detach()[:, : len(self.given)] for block in features or self.features], -1)


@dataclass(frozen=True)
class Samples:
    """B states, each R times with its own action and stencil.

    Attributes:
        sampled: the actions `[R·B,n·m]` as functions of the actor; `u` is their detached copy.
        q: its first points are the states themselves.
        rough: q, or a cheaper sample of it. Only this has gradients. Its noise in them fades with the residual.
        income, bonus: `[R·B,n]`, all rewards as a rate, and −γ log π.
        stopping: `[R·B,1]`, κ where the agent would stop, and else 0.
    """

    policy: ActionLaw
    sampled: Tensor
    u: Tensor
    q: LinearForm
    rough: LinearForm
    income: Tensor
    bonus: Tensor
    stopping: Tensor


@dataclass(frozen=True)
class QFunction:
    system: System
    region: Region
    actor: BasisActor
    gamma: float
    generator: torch.Generator
    extra_discount: float = 0.0

    def sample(self, critic: BasisCritic, policy: ActionLaw, t: Tensor, x: Tensor, sampling: Sampling) -> Samples:
        """With `by_score` the actions are constants, and only the bonus depends on the actor."""
        replicas = sampling.replicas
        if policy.deterministic:
            sampled, bonus = policy.centre().repeat(replicas, 1), x.new_zeros(())
        else:
            noise = normal((replicas, len(x), len(self.region.action_scale)), self.generator, x)
            if sampling.mirrored:
                noise[1::2] = -noise[::2]
            if sampling.by_score:
                actions, log_prob = policy.draw(noise)  # type: ignore[attr-defined]
            else:
                actions, log_prob = policy.transform(
                    noise, path_gradient=sampling.path_gradient and torch.is_grad_enabled()
                )
            sampled, bonus = actions.flatten(0, 1), -self.gamma * log_prob.flatten(0, 1)
        u = sampled.detach().requires_grad_(sampled.requires_grad)
        at = partial(self.at, critic, t.repeat(replicas, 1), x.repeat(replicas, 1), u)
        with torch.set_grad_enabled(torch.is_grad_enabled() and sampling.rough is None):
            q, income, stopping = at(sampling.resolution)
        return Samples(
            policy, sampled, u, q, q if sampling.rough is None else at(sampling.rough)[0], income, bonus, stopping
        )

    def at(
        self, critic: BasisCritic, t: Tensor, x: Tensor, u: Tensor, resolution: Resolution, copies: int = 1
    ) -> tuple[LinearForm, Tensor, Tensor]:
        """q, the income and the rate of stopping, for given actions."""
        system, region = self.system, self.region
        u = system.admissible(t, x, u)
        stencil = build_stencil(system, t, x, u, region.length(x), resolution, self.generator, copies)
        (times, points), weights, reward = stencil.points, stencil.weights, system.reward(t, x, u)
        given = reward if stencil.income is None else reward + stencil.income
        income = given.detach()
        own = (
            -weights.sum(0)
            - (system.discount + self.extra_discount)
            - (0 if stencil.exit_rate is None else stencil.exit_rate[:, 0])
        )
        if system.criterion.average:
            times, points = torch.cat([times, 0 * t]), torch.cat([points, region.centre.expand_as(x)])
            weights = torch.cat([weights, weights.new_full((1, len(x)), -1 / region.duration)])
        features, stopping = critic.features(times, points, system), torch.zeros_like(t)
        if system.criterion.stopping:
            with torch.no_grad():
                paid, value = system.stopping_reward(t, x), critic.combine([block[:, : len(x)] for block in features])
                stopping = (paid >= value).to(x) * (tuning.STOPPING_RATE / region.duration)
            income = income + paid / region.duration
            given, own = given + stopping * paid, own - stopping[:, 0]
        return LinearForm(given, torch.cat([own[None], weights]), features), income, stopping
