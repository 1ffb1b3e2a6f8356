"""Where an answer is meant to hold: the start states and times that training and verification draw."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal


@dataclass(frozen=True)
class Region:
    """Start states around `centre`, with standard deviation about `spread`, inside `low` and `high`.

    Attributes:
        time_span: start times lie in [0, time_span]; 0 if the solution does not depend on time.
        time_scale: the time in which the state changes appreciably.
        action_centre: `[n·m]`, a neutral action inside the bounds.
        action_scale: `[n·m]`, a change of action that matters.
    """

    centre: Tensor
    spread: Tensor
    low: Tensor
    high: Tensor
    action_centre: Tensor
    action_scale: Tensor
    time_span: float
    time_scale: float

    def to(self, device: torch.device | str, dtype: torch.dtype) -> Self:
        """A copy that shares no tensor with this one."""
        tensors: dict[str, Any] = {
            name: value.detach().to(device, dtype, copy=True)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        return replace(self, **tensors)

    def sample(self, count: int, generator: torch.Generator, widen: float = 1.0) -> Tensor:
        """`[count, d]`. Normal in an unbounded coordinate, lognormal or logit-normal in a bounded one."""
        move = widen * self.spread * normal((count, len(self.centre)), generator, self.centre)
        below, above = self.centre - self.low, self.high - self.centre
        has_low, has_high = self.low.isfinite(), self.high.isfinite()
        below, above = torch.where(has_low, below, 1), torch.where(has_high, above, 1)
        reach = (move * (has_low / below + has_high / above)).nan_to_num(0)
        reach = reach / (widen * self.spread * (has_low / below + has_high / above) / 1.5).clamp_min(1)
        share = torch.sigmoid(torch.log(below / above) + reach)
        x = torch.where(has_low, self.low + below * reach.exp(), self.high - above * torch.exp(-reach))
        x = torch.where(has_low & has_high, self.low + share * (below + above), x)
        x = torch.where(has_low | has_high, x, self.centre + move)
        # From a start on a bound, all states lie to one side.
        x = torch.where(below == 0, self.low + move.abs(), torch.where(above == 0, self.high - move.abs(), x))
        return x.clamp(self.low, self.high)

    def length(self, x: Tensor) -> Tensor:
        """`[B,d]`: the distance over which a value function may change appreciably, shorter near a bound."""
        room = torch.minimum(x - self.low, self.high - x)
        reach = self.spread + (x - self.centre).abs()
        return torch.minimum(reach, room).clamp_min(1e-30)
