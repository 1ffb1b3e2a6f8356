"""The critic's step. With τ a few time steps, and each error relative to the size of the value, it descends

    (V − return)² + (τ · E r)² + (miss of a boundary condition)².

The returns say which solution of the HJB equation is the value, and the residual gives it its last digits. All three
errors are affine in the critic's weights, which least squares fits. The features follow the gradient.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.networks.critic import BasisCritic
from jumpcontrol.solvers.generator import tuning
from jumpcontrol.solvers.generator.q_function import LinearForm, Samples
from jumpcontrol.solvers.generator.returns import Returns
from jumpcontrol.solvers.generator.rounds import Stage
from jumpcontrol.solvers.generator.sampling import Sampling
from jumpcontrol.solvers.generator.value_scale import ValueScale
from jumpcontrol.solvers.training.least_squares import LeastSquares
from jumpcontrol.solvers.training.method import Team


@dataclass(frozen=True)
class Evaluated:
    """`q [R·B,n]`; the `loss`, with half its gradient; and the variance that sampling adds to the residual."""

    q: Tensor
    loss: Tensor
    noise: Tensor


class PolicyEvaluation:
    def __init__(self, critic: BasisCritic, team: Team) -> None:
        self.critic, self.fit = critic, LeastSquares(team)
        # Where the data leave V open, the plain explanation wins: fixed features, and slow functions of time.
        self.shrinkage, times = torch.ones_like(critic.weights[0]), critic.encoding.clock.size
        leading = (1 + len(critic.rewards)) * times
        orders = torch.cat([torch.arange(leading) % times, torch.arange(critic.fixed - leading) % critic.times])
        self.shrinkage[: critic.fixed, 0] = 1e-4 + 0.1 * (orders / times) ** 2
        if critic.encoding.has_powers and critic.rewards:
            # Beside a reward that grows as V does, polynomials in a logarithm rarely belong in V.
            self.shrinkage[leading : critic.fixed] += 0.1
            self.shrinkage *= 10

    def step(
        self,
        batch: Returns,
        samples: Samples,
        sampling: Sampling,
        conditions: LinearForm | None,
        scale: ValueScale,
        stage: Stage,
    ) -> Evaluated:
        """Add the batch to the least squares, move the weights if that is due, and evaluate with the result."""
        critic = self.critic
        with torch.no_grad():
            rows, errors, weights = self._linear_system(batch, samples, sampling, conditions, scale, stage.polishing)
            weight = torch.cat(weights).T[..., None]
            weighted = torch.cat([sampling.others(errors[0]), *errors[1:]]).T[..., None] * weight
            self.fit.add(torch.cat(rows, 1).mul_(weight), weighted)
            if (rate := stage.critic_rate) is not None:
                loss = self.fit.team.average(weighted.square().sum(1, keepdim=True).clamp_max(0.1))
                ridge = tuning.CRITIC_RIDGE * torch.where(self.shrinkage < 1, 1, stage.shrinkage) + rate * loss
                self.fit.step(critic.weights, rate, ridge * self.shrinkage)
        values = critic.combine(samples.rough.features)
        q = samples.rough.of(values)
        if samples.rough is not samples.q:
            q = q + (samples.q.of(critic.combine(samples.q.features)) - q).detach()
        errors = [q + samples.bonus.detach(), values[: len(batch)] - batch.value]
        if conditions is not None:
            errors.append(conditions.of(critic.combine(conditions.features)))
        residual, *misses = (error * weight for error, weight in zip(errors, weights, strict=True))
        others = sampling.others(residual.detach())
        loss = (residual * others).sum() + sum((miss * miss.detach()).sum() for miss in misses)
        return Evaluated(q, loss, (residual.detach() - others).square().sum())

    def _linear_system(
        self,
        batch: Returns,
        samples: Samples,
        sampling: Sampling,
        conditions: LinearForm | None,
        scale: ValueScale,
        polishing: bool,
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """For the residuals, the returns and any conditions: rows `[n,N,P]`, errors `[N,n]` and their weights."""
        critic, count, replicas = self.critic, len(batch), sampling.replicas
        rows = [samples.q.rows(), samples.q.at_first_points()[:, :count]]
        given = [samples.q.given + samples.bonus, -batch.value]
        lasting = 1 / (1 / (tuning.RESIDUAL_STEPS * batch.step) + samples.stopping[:count])
        weights = [(lasting / batch.size).repeat(replicas, 1), batch.trust / batch.size]
        if conditions is not None:
            rows.append(conditions.rows())
            given.append(conditions.given)
            weights.append(1 / scale(critic.combine([conditions.at_first_points()])))
        errors = [part + critic.combine([block]) for part, block in zip(given, rows, strict=True)]
        sizes = [(error * weight).abs() for error, weight in zip(errors, weights, strict=True)]
        sizes[0] = sizes[0].unflatten(0, (replicas, -1)).mean(0).repeat(replicas, 1)
        huber = [
            (tuning.OUTLIER * size.clamp_max(1).mean(0) / size).nan_to_num(1).clamp_max(1) / len(size) for size in sizes
        ]
        if polishing:
            huber[1] = huber[1] * ((huber[0] * sizes[0].square()).sum(0) / tuning.SMALL_RESIDUAL).clamp(1e-6, 1)
        return rows, errors, [weight * share.sqrt() for weight, share in zip(weights, huber, strict=True)]
