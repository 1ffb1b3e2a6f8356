"""Whether training has blown up, and the cause in words if that lies in the problem."""

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.answer import Answer
from jumpcontrol.numerics.paths import Position, roll_out
from jumpcontrol.solvers.generator.sampling import Paths, Rollout
from jumpcontrol.solvers.generator.targets import Targets

# A rare overflow far out is passed over.
_RARE = 0.02
# Values have run away once they are this many times those of the networks that were last kept.
_RUNAWAY = 1e5
_PATHS, _STEPS = 256, 600


@torch.no_grad()
def undefined_coefficient(system: System, rollout: Rollout) -> str:
    """Names a coefficient that is not a number on the paths, if there is one."""
    steps = rollout.steps
    results = torch.cat([torch.cat([step.reward, end.x], 1) for step, end in zip(steps, rollout.ends, strict=True)])
    if float(results.isnan().any(1).float().mean()) < _RARE:
        return ""
    t, x, u = (torch.cat([getattr(step, name) for step in steps]) for name in "txu")
    moderate = torch.cat([x, u], 1).abs().amax(1) < 1e12
    for name in ("reward", "drift", "diffusion"):
        undefined = getattr(system, name)(t, x, u).flatten(1).isnan().any(1)
        if len(rows := (undefined & moderate).nonzero()[:, 0]):
            state, action = (", ".join(f"{v:.3g}" for v in part[rows[0], :4].tolist()) for part in (x, u))
            return (
                f"{name} is not finite at x = [{state}], u = [{action}]. "
                "Declare state_bounds and action_bounds that keep it finite"
            )
    return ""


def has_run_away(targets: Targets, unit: Tensor) -> bool:
    """`unit` is that of the networks that were last kept. Also true if no path is left."""
    slopes = (targets.slope * targets.length).norm(dim=1)[targets.weight > 0]
    return not (len(slopes) > 1 and bool(slopes.median() < _RUNAWAY * unit.max()))


@torch.no_grad()
def infinite_value(paths: Paths, answer: Answer) -> str:
    """Whether the policy's rewards are positive and outgrow the discount, however far its paths are followed."""
    system, generator = paths.system, torch.Generator().manual_seed(0)
    can_end = system.horizon or system.states.can_exit or system.criterion.stopping
    if can_end or not system.discount or system.criterion.recursive:
        return ""
    start = Position.at(0.0, paths.region.sample(_PATHS, generator))
    dt = 0.5 * float(paths.step(start.t, start.x)[0].median())
    steps = roll_out(system, answer.behaviour, start, _STEPS, dt, generator, **answer.rules).steps
    late = steps.reward[_STEPS // 2 :]
    # The mean of a product of independent factors is the product of their means, which have little noise.
    factors = (steps.decay[_STEPS // 2 : -1] * late[1:] / late[:-1]).flatten()
    # A reward that only fluctuates has a mean factor above 1 too.
    has_grown = bool((late > 0).all()) and bool(late[-1].median() > 10 * steps.reward[0].abs().median())
    if has_grown and bool(factors.mean() - 3 * factors.std() / len(factors) ** 0.5 > 1):
        return (
            "the value appears to be infinite, as rewards grow faster than they are discounted. "
            "Raise the discount, or bound the actions that make them grow"
        )
    return ""
