"""The size against which the critic's errors count."""

from dataclasses import dataclass

import torch
from torch import Tensor

_SMALLEST_SHARE = 0.005


@dataclass(frozen=True)
class ValueScale:
    """It is measured from the median, so that a constant added to the reward changes little, and grows with the
    distance from there, so that a few huge values do not decide.

    Attributes:
        floor: if the value goes like a power of a state, errors count relative to it down to this size. Else ∞.
    """

    median: Tensor
    spread: Tensor
    floor: Tensor

    @classmethod
    def of(cls, value: Tensor, others: list[Tensor], earned: Tensor, start: Tensor | None) -> "ValueScale":
        """From the critic's values, `others` that it should take, and what a few steps earn, each `[·,n]`.

        `start [n]` is the value at the initial state, if the rewards go like powers of a state.
        """
        median = value.median(0).values
        deviations = [sample - sample.median(0).values for sample in (value, earned, *others) if len(sample)]
        spread = torch.stack([deviation.abs().quantile(0.85, dim=0) for deviation in deviations]).amax(0)
        spread = spread + 0.02 * earned.abs().mean(0) + 1e-3 * median.abs()
        floor = torch.full_like(spread, torch.inf)
        if start is not None:
            share = _SMALLEST_SHARE * start.abs()
            one_sign = (value * start.sign() > -share).double().mean(0) > 0.97
            floor = torch.where(one_sign & (share > 0), share, floor)
        return cls(median, torch.where(spread > 0, spread, 1.0), floor)

    def __call__(self, value: Tensor) -> Tensor:
        return torch.minimum((value - self.median).abs() + self.spread, 2 * (value.abs() + self.floor))
