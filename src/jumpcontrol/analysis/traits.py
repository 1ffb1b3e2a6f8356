"""All that the default method needs to know of a problem's kind."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.analysis.structure import (
    amounts,
    bound_offsets,
    cost_of_action,
    has_gaussian_optimum,
    singular_bounds,
    steers_noise,
)
from jumpcontrol.model.system import System
from jumpcontrol.numerics.region import Region


@dataclass(frozen=True)
class Traits:
    """What probing the coefficients shows.

    Attributes:
        steers_noise: whether the action moves the diffusion or the jumps.
        gaussian: whether the best policy with entropy is Gaussian.
        diffuses: whether there is Brownian noise.
        pathwise: whether exits and jumps happen whatever the state is, so that gradients along paths have little noise.
        plannable: whether the problem without its noise is a smooth one of the same kind.
        poles: `[d]`, a state's one bound if it is only approached, and else ∞. Values go like powers of the distance.
        singular: `[2,n·m]`, the lower and upper action bounds at which the reward or its slope is infinite.
        amounts: `[d,n·m]`, 1 where an action is an amount of one of those states, such as a harvest.
        costs: `[n·m]`, the reward that one action scale loses by the reward's curvature.
    """

    steers_noise: bool
    gaussian: bool
    diffuses: bool
    pathwise: bool
    plannable: bool
    poles: Tensor
    singular: Tensor
    amounts: Tensor
    costs: Tensor

    @property
    def powers(self) -> Tensor:
        return self.poles.isfinite()

    @classmethod
    @torch.no_grad()
    def of(cls, system: System, region: Region) -> "Traits":
        states, criterion, steers = system.states, system.criterion, steers_noise(system, region)
        x = region.sample(16, torch.Generator().manual_seed(0))
        u = system.actions.nearest((region.action_centre + region.action_scale / 4).expand(len(x), -1))
        t = torch.linspace(0, region.time_span, len(x)).to(x)[:, None]
        decides = criterion.stopping or system.impulses is not None
        continuous = system.action_dim > 0 and system.actions.choices is None and not bool(states.integer.all())
        powers = (torch.stack(bound_offsets(system, region)) == 0).any(0) & (states.high - states.low).isinf()
        return cls(
            steers_noise=steers,
            gaussian=has_gaussian_optimum(system, region),
            diffuses=steers or bool(system.diffusion(t, x, u).any()),
            pathwise=not (states.can_exit or (system.has_intensity and system.jumps is not None)),
            plannable=continuous
            and system.agents == 1
            and not (steers or decides or criterion.recursive or states.can_exit),
            poles=states.low.where(states.low.isfinite(), states.high).masked_fill(~powers, torch.inf),
            costs=cost_of_action(system, region),
            amounts=amounts(system, region, powers),
            singular=singular_bounds(system, region),
        )
