"""The actor's step: each agent ascends E r in its own action.

The gradient over the curvature is a Newton step towards the best response to the critic, whatever the action's
units. Least squares fits the actor's weights to that step, and the features follow the gradient.
"""

from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed, signs
from jumpcontrol.networks.actor import BasisActor, ContinuousActor
from jumpcontrol.networks.choices import Categorical
from jumpcontrol.networks.critic import BasisCritic
from jumpcontrol.networks.policy import Policy
from jumpcontrol.solvers.generator import tuning
from jumpcontrol.solvers.generator.choices import q_of_choices
from jumpcontrol.solvers.generator.q_function import QFunction, Samples
from jumpcontrol.solvers.generator.returns import Returns
from jumpcontrol.solvers.generator.rounds import Stage
from jumpcontrol.solvers.generator.sampling import Sampling
from jumpcontrol.solvers.training.least_squares import LeastSquares
from jumpcontrol.solvers.training.method import Team

# Up to this many agents get one backward pass each. More share one, told apart by random signs.
_BACKWARD_PASSES = 4
# This far into a squash the slope has all but vanished. A gradient back towards the middle keeps the slope here.
_SATURATED = 4.0
# Of the cross-entropy in a logit, at most.
_LOGIT_CURVATURE = 0.25
_NUDGE = 0.02
_DIVERGENCE_SHARE = 0.2


class PolicyImprovement:
    """`curvature [n,1,outputs]` is how fast the objective's gradient changes with each of the actor's outputs."""

    def __init__(self, actor: BasisActor, critic: BasisCritic, team: Team, is_large: bool, has_horizon: bool) -> None:
        self.has_horizon = has_horizon
        self.ridge, self.damping = tuning.ACTOR_RIDGE[is_large], tuning.ACTOR_DAMPING[is_large]
        self.actor, self.critic, self.fit = actor, critic, LeastSquares(team)
        self.curvature = torch.zeros_like(actor.weights[:, :1])
        self.shrinkage = torch.ones_like(actor.weights[0, :, :1])
        self.shrinkage[: actor.fixed] = 1e-2
        self.parameters = [parameter for parameter in actor.parameters() if parameter.requires_grad]

    def step(
        self,
        objective: Tensor,
        features: Tensor,
        output: Tensor,
        free: Tensor,
        misfit: float,
        nat: Tensor,
        stage: Stage,
    ) -> float:
        """For an `objective` that depends on `free`, the detached `output` of the actor's linear `features`.

        `misfit` is the critic's recent loss, and `nat [n]` what a KL divergence of 1 costs the objective. The result
        is the size of the whole step: relative and squared, or as a share of its divergence if that is more.
        """
        unit = self.curvature.mean() * output.shape[1]
        (-objective / unit).backward(inputs=[free, *self.parameters], retain_graph=True)
        with torch.no_grad():
            assert free.grad is not None
            linear = self.actor.linear_part(output)
            share = _share_of_typical(linear) if self.has_horizon else 1.0
            error = (free.grad * unit / self.curvature).nan_to_num(0, 0, 0) * share
            radius = tuning.TRUST_RADIUS * (1 + (share * linear).square().mean(1, keepdim=True).sqrt())
            radius = radius * max(0.1, tuning.TRUSTED_LOSS / max(misfit, tuning.TRUSTED_LOSS))
            limit = tuning.OUTLIER * error.abs().quantile(0.9, dim=1, keepdim=True).maximum(radius)
            error = error.clamp(-limit, limit)
            error = error / (error.square().mean(1, keepdim=True).sqrt() / radius).clamp_min(1)
            self.fit.add(features * share, error)
            error = error / share
            gap = error.square().sum((1, 2)) / (1 + output.square()).sum((1, 2))
            gain = (self.curvature * error.square()).sum((1, 2)) / 2
            gap = gap.maximum(_DIVERGENCE_SHARE * gain / nat.where(nat > 0, torch.inf))
        output.backward(error * share**2 / output.shape[1], inputs=self.parameters)
        if (rate := stage.actor_rate) is not None:
            with torch.no_grad():
                ridge = self.ridge * torch.where(self.shrinkage < 1, self.shrinkage, stage.shrinkage)
                self.fit.step(self.actor.weights, rate, ridge, self.damping * self.shrinkage)
        return float(gap.max())

    @torch.enable_grad()
    def measure_curvature(self, q: QFunction, sampling: Sampling, batch: Returns) -> None:
        """From gradients on either side of the outputs. A small sample may miss it, so it falls gradually."""
        if q.system.actions.choices is not None:
            self.curvature.fill_(_LOGIT_CURVATURE)
            return
        with torch.no_grad():
            features = self.actor.features(batch.t, batch.x, q.system)
            output = features.linear @ self.actor.weights
        nudge, seed, gradients = _NUDGE * signs(tuple(output.shape), q.generator, output), next_seed(q.generator), []
        once = replace(sampling, replicas=1, mirrored=False, by_score=False, path_gradient=False)
        once = replace(once, resolution=sampling.gradient_resolution, rough=None)
        for moved in (output - nudge, output + nudge):
            same = replace(q, generator=torch.Generator().manual_seed(seed))
            samples = same.sample(
                self.critic, self.actor.policy(features, moved.requires_grad_()), batch.t, batch.x, once
            )
            objective = self.objective(
                same, once, batch, samples, samples.q.of(self.critic.combine(samples.q.features)), 0
            )
            gradients.append(torch.autograd.grad(objective, moved)[0].nan_to_num(0, 0, 0))
        slopes = ((gradients[1] - gradients[0]) / (2 * nudge)).abs()
        typical = slopes.quantile(tuning.CURVATURE_QUANTILE, dim=1, keepdim=True).maximum(
            slopes.quantile(0.97, dim=1, keepdim=True) / 8
        )
        self.curvature = typical.maximum(0.25 * self.curvature).clamp_min(torch.finfo(slopes.dtype).eps)

    def objective(
        self, function: QFunction, sampling: Sampling, batch: Returns, samples: Samples, q: Tensor, pace: float
    ) -> Tensor:
        """A number with the gradient of the sum of E r over the states, each relative to the size of its value."""
        policy, weight = samples.policy, batch.step.median() / batch.size
        if isinstance(policy, Categorical):
            return -self._cross_entropy(function, sampling, batch, policy, weight, pace)
        assert isinstance(policy, Policy)
        weight = weight.repeat(sampling.replicas, 1) / sampling.replicas
        if sampling.by_score:
            advantage = (q + samples.bonus).detach()
            return -((advantage - sampling.others(advantage)) * weight * samples.bonus).sum() / function.gamma
        gradient = _own_gradients(q * weight, samples.u, function.generator).nan_to_num(0, 0, 0)
        if not policy.deterministic:
            return (gradient * samples.sampled).sum() + (samples.bonus * weight).sum()
        gradient = gradient.unflatten(0, (sampling.replicas, -1)).sum(0).unflatten(1, (len(policy.like), -1))
        gradient, location = gradient.transpose(0, 1), policy.like
        if policy.squash is not None:
            at = location.detach()
            at = torch.where(gradient * at < 0, at.clamp(-_SATURATED, _SATURATED), at).requires_grad_()
            (gradient,) = torch.autograd.grad(policy.squash.forward(at)[0], at, gradient)
        if "constrain" in function.system.states.kinds:
            gradient = gradient + self._towards_admissible(function, batch, policy)
        return (gradient * location).sum()

    @torch.no_grad()
    def _towards_admissible(self, function: QFunction, batch: Returns, policy: Policy) -> Tensor:
        """A weak pull on a location that a constraint overrules. It has no gradient, and would drift off."""
        assert isinstance(self.actor, ContinuousActor)
        allowed = function.system.admissible(batch.t, batch.x, policy.centre())[None]
        excess = (allowed if policy.squash is None else policy.squash.inverse(allowed)[0]) - policy.like
        unit = self.actor.gain * (self.actor.unit if policy.squash is None else 1)
        return (
            0.2 * self.curvature * torch.nn.functional.softshrink(excess / unit).nan_to_num(0, 0, 0).clamp(-1, 1) / unit
        )

    def _cross_entropy(
        self, function: QFunction, sampling: Sampling, batch: Returns, policy: Categorical, weight: Tensor, pace: float
    ) -> Tensor:
        """From the Gibbs policy of q over the choices. At γ = 0 its temperature falls with the learning rate."""
        with torch.no_grad():
            q = q_of_choices(function, self.critic, policy, batch.t, batch.x, sampling).nan_to_num(-torch.inf)
            count = len(q)
            gaps = (q.amax(-1, keepdim=True) - q).topk(min(2, q.shape[-1]), largest=False).values[..., -1]
            typical = (gaps.nan_to_num(0, 0) * weight[:count]).mean(0) / weight[:count]
            temperature = function.gamma or ((0.1 + 0.4 * pace) * typical)[..., None]
            best = (q / temperature).softmax(-1).nan_to_num(0)
        return -(best * policy.log_probabilities[:count]).sum() * (len(weight) / count)


def _share_of_typical(output: Tensor) -> Tensor:
    """`[n,B,1]`: 1, or less in proportion where the output is so large that only its relative error should count."""
    size = output.square().mean(2, keepdim=True).sqrt()
    return (tuning.TYPICAL_OUTPUTS * (size.median(1, keepdim=True).values + tuning.SMALL_OUTPUT) / size).clamp_max(1)


def _own_gradients(q: Tensor, u: Tensor, generator: torch.Generator) -> Tensor:
    """∂qᵢ/∂uᵢ for every agent i."""
    agents = q.shape[1]
    groups = torch.eye(agents).to(q)[:, None] if agents <= _BACKWARD_PASSES else signs((1, *q.shape), generator, q)
    own = torch.zeros_like(u).unflatten(1, (agents, -1))
    for group in groups:
        (gradient,) = torch.autograd.grad((q * group).sum(), u, retain_graph=True, materialize_grads=True)
        own += gradient.reshape(own.shape) * group[..., None]
    return own.flatten(1)
