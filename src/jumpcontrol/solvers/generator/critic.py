"""Policy evaluation: least squares for the value's level, and gradient steps on values and gradients for the rest."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.critic import PerceptronCritic
from jumpcontrol.solvers.generator.targets import Targets
from jumpcontrol.solvers.training.method import Team

# An error of more than this many typical ones counts in proportion, and not squared (Huber, 1964).
_OUTLIER = 3.0
# Nor is a critic's error of this share of its size one. Else a region with few states would never be fitted.
_NO_OUTLIER = 0.2


def by_agent(rows: Tensor, agents: int) -> Tensor:
    """`[N,...] -> [n,N/n,...]`."""
    return rows.unflatten(0, (-1, agents)).transpose(0, 1)


def typical(sizes: Tensor, weight: Tensor, agents: int = 1) -> Tensor:
    """`[n]`: each agent's weighted mean of `sizes [N]`, with the largest tenth capped."""
    sizes, weight = by_agent(sizes, agents), by_agent(weight, agents)
    cap = sizes.masked_fill(weight == 0, torch.nan).nanquantile(0.9, dim=1, keepdim=True)
    return (sizes.minimum(cap) * weight).sum(1) / weight.sum(1)


def robust(sizes: Tensor, least: float = 0.0) -> Tensor:
    """Weights `[B]` that keep a few large `sizes` from deciding a step. None below `least` is large."""
    return (
        (_OUTLIER * sizes.clamp_max(sizes.quantile(0.98)).mean()).clamp_min(least) / sizes.clamp_min(1e-30)
    ).clamp_max(1)


def with_sizes(targets: Targets, unit: Tensor, team: Team) -> tuple[Targets, Tensor]:
    """Errors count relative to how much the value changes near their state. Also the typical change, `[n]`."""
    agents = len(unit)
    steep = ((targets.slope + targets.slope_error) * targets.length).norm(dim=1)
    errors = by_agent(targets.error.masked_fill(targets.weight == 0, torch.nan), agents)
    uneven = (errors - errors.nanmedian(1, keepdim=True).values).abs().T.flatten().nan_to_num(0)
    usual = team.average(
        typical(steep, targets.weight, agents).maximum(typical(uneven, targets.weight, agents))
    ).maximum(unit / 4)
    return sized(targets, usual), usual


def sized(targets: Targets, usual: Tensor) -> Targets:
    own = (targets.slope * targets.length).norm(dim=1)
    return replace(targets, size=(usual.repeat(len(own) // len(usual)) + own) / 2)


def without_outliers(targets: Targets) -> Targets:
    """A path through a singularity of the model gives targets that would spoil the fit everywhere else."""
    miss = _misses(targets)
    limit = (5 * miss[targets.weight > 0].quantile(0.9)).clamp_min(1.5)
    return replace(targets, weight=targets.weight / (1 + (miss / limit) ** 2))


def surprise(targets: Targets) -> float:
    """The typical relative difference between the costates and the critic's gradient."""
    return float(typical(_misses(targets), targets.weight))


def _misses(targets: Targets) -> Tensor:
    return (targets.slope_error * targets.length).norm(dim=1) / targets.size


def move_level(
    critics: Sequence[PerceptronCritic], targets: list[Targets], usual: Tensor, rate: float, system: System, team: Team
) -> list[Targets]:
    """Move the level by `rate` towards its least squares on the first `targets`, and correct all of them for that.

    TD steps would take as many rollouts to set it as fit into the duration (Bradtke and Barto, 1996).
    """
    new, n = targets[0], len(usual)
    relative, each = (new.error / new.size).abs(), len(new.x) // n
    # Where the value is flat, the size is half the usual one, and an error says most about the level.
    weight = (new.weight > 0) / (new.size / usual.repeat(each) - 0.45) ** 2
    weight = by_agent(weight / (1 + relative / (4 * typical(relative, new.weight, n).repeat(each) + 1e-30)), n)[
        ..., None
    ]
    rows = by_agent(new.response, n)
    gram, moments = (team.average(rows.mT @ (weight * part)) for part in (rows, by_agent(new.error, n)[..., None]))
    ridge = 1e-4 * gram.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] + 1e-30
    change = -rate * torch.linalg.solve(gram + ridge * torch.eye(gram.shape[-1]).to(gram), moments)
    level = torch.cat([change[:, :1] * (not system.criterion.average), change[:, 1:]], 1)
    for critic in critics:
        critic.level += level
        critic.average_reward += (change - level)[:, 0, 0]

    def corrected(old: Targets) -> Targets:
        value = (by_agent(critics[0].inputs.clock(old.t), n) @ level)[..., 0].T.flatten()
        error = (by_agent(old.response, n) @ change)[..., 0].T.flatten()
        return replace(old, value=old.value + value, error=old.error + error)

    return [corrected(old) for old in targets]


def critic_loss(critic: PerceptronCritic, system: System, batch: Targets, value_weight: float) -> Tensor:
    """Squared errors of the value and of its gradient (Czarnecki et al., 2017)."""
    x = batch.x.clone().requires_grad_()
    value = critic.own(batch.t, x, system)
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    miss = ((slope - batch.slope - batch.slope_error) * batch.length * ~system.states.integer).square().sum(1)
    miss = (miss + value_weight * (value - batch.value - batch.error).square()) / batch.size**2
    return (miss * robust(miss.detach().sqrt(), _NO_OUTLIER)).mean()
