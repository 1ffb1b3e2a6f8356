"""The size against which the critic's errors count."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jumpcontrol.solvers.generator import tuning

_SMALLEST_SHARE = 0.005


@dataclass(frozen=True)
class ValueScale:
    """It is measured from the median, so that a constant added to the reward changes little, and grows with the
    distance from there, so that a few huge values do not decide.

    Attributes:
        floor: if the value goes like a power of a state, errors count relative to it down to this size. Else ∞.
        surplus: what `narrowed` has taken off the spread.
    """

    median: Tensor
    spread: Tensor
    floor: Tensor
    surplus: Tensor | float = 0.0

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

    def narrowed(self, returns: Tensor) -> "ValueScale":
        """So that errors count where values are of a typical size, though many `returns [·,n]` are far larger."""
        typical = returns.abs().median(0).values
        most = (tuning.TYPICAL_VALUES * typical).maximum(tuning.LEAST_SPREAD * self.spread)
        # Most returns are 0 until the critic has met the terminal reward.
        most = most.where(typical > 0, self.spread)
        return replace(self, spread=self.spread.minimum(most), surplus=(self.spread - most).relu())

    def __call__(self, value: Tensor) -> Tensor:
        return torch.minimum((value - self.median).abs() + self.spread, 2 * (value.abs() + self.floor))
