"""How much a round of training changed the answer, which tells when to stop."""

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.critic import FeatureCritic

_STATES = 256
# A value is easier to get right than an action, and a divergence harder.
_VALUE_WEIGHT = 30.0
_DIVERGENCE_WEIGHT = 0.5


@torch.no_grad()
def record_answer(
    actor: ScaledActor,
    critic: FeatureCritic,
    system: System,
    t: Tensor,
    x: Tensor,
    generator: torch.Generator,
) -> dict[str, Tensor]:
    t, x = t[:_STATES].clone(), x[:_STATES].clone()
    policy = actor(t, x, system)
    record = {"t": t, "x": x, "value": critic(t, x, system), "mean": policy.mean()}
    if actor.stochastic:
        record["u"], record["log_prob"] = policy.transform(normal(tuple(record["mean"].shape), generator, x))
    return record


@torch.no_grad()
def change_since(record: dict[str, Tensor], actor: ScaledActor, critic: FeatureCritic, system: System) -> Tensor:
    """The largest of the weighted squared changes in value, mean action and distribution."""
    t, x = record["t"], record["x"]
    policy = actor(t, x, system)
    changes = [
        _VALUE_WEIGHT * _relative(critic(t, x, system), record["value"]),
        _relative(policy.mean(), record["mean"]),
    ]
    if actor.stochastic:
        # Near zero, the KL divergence is half the variance of the log-ratio.
        ratio = (policy.log_prob(record["u"]) - record["log_prob"]).nan_to_num(0, 0, 0)
        changes.append(_DIVERGENCE_WEIGHT * ratio.square().mean() / 2 / max(1, system.action_dim / 5))
    return torch.stack(changes).max()


def _relative(new: Tensor, old: Tensor) -> Tensor:
    """Σ|new − old|² / Σ|new|², with each state's weight capped so that a few huge ones do not decide."""
    size = new.square().sum(1)
    weight = 1 / (size + size.quantile(0.75))
    return (((new - old).square().sum(1) * weight).sum() / (size * weight).sum()).nan_to_num(0)
