"""The gradient of the policy's log-density at the actions that were taken."""

import torch
from torch import Tensor

from jumpcontrol.networks.resnet import ResNetActor
from jumpcontrol.solvers.paper.rollout import Transitions
from jumpcontrol.solvers.paper.tape import Tape, rows


def accumulate_score(actor: ResNetActor, tape: Tape, rollout: Transitions, weights: Tensor) -> None:
    """Add the gradient of Σ weights·log π(u | t, x), for `weights [S,n,L]`, to the actor's `grad`.

    For the Gaussian sample mean + σε, ∂ log π/∂ mean = ε/σ and ∂ log π/∂ log σ = ε² − 1. Autograd gives
    the flow's part, and the squash has no weights.
    """
    draws, inputs, weights = rollout.draws, rollout.inputs[:-1], weights[:, :, None]
    mean, log_factor = tape.outputs.tensor_split([draws.shape[2]], 2)
    std = torch.full_like(mean, actor.std) if actor.deterministic else log_factor.exp().mul_(actor.std)
    weighted = draws * weights
    cotangent = weighted / std
    if not actor.deterministic:
        cotangent = torch.cat([cotangent, weighted.mul_(draws).sub_(weights)], 2)
    tape.backward(inputs, cotangent)
    if actor.flow is not None and rollout.flowed is not None:
        z, log_det = actor.flow(rows(inputs[:, :, :-1])).inverse(rows(rollout.flowed.mT))
        log_density = log_det - 0.5 * ((z - rows(mean)) / rows(std)).square().sum(-1)
        log_density.backward(rows(weights)[..., 0])
