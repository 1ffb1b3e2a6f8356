"""What is maximised: how rewards are discounted, and for how long they count."""

import math
from dataclasses import dataclass
from typing import Any

from jumpcontrol.errors import InputError
from jumpcontrol.model.arguments import positive, vector


@dataclass(frozen=True)
class Criterion:
    """`average` stands for the long-run mean reward, and `stopping` for the right to stop at any time."""

    discount: float
    horizon: float | None = None
    period: float | None = None
    stationary: bool = False
    average: bool = False
    stopping: bool = False

    @property
    def duration(self) -> float:
        """1/β, or the horizon if that is shorter. With neither it is infinite: `Region.duration` never is."""
        rate = max(self.discount, 1 / self.horizon if self.horizon else 0.0)
        return 1 / rate if rate > 0 else math.inf


def read_horizon(value: Any) -> float | None:
    if value is None or vector("horizon", value).tolist() == [math.inf]:
        return None
    return positive("horizon", value)


def read_discount(value: Any, horizon: float | None, can_end: bool, average: bool) -> float:
    """`can_end` says whether an exit or stopping may end a run."""
    discount = 0.0 if vector("discount", value).tolist() == [0] else positive("discount", value)
    if average and (discount > 0 or horizon is not None):
        raise InputError("average_reward=True needs discount=0 and no horizon: set those, or remove it")
    if average and can_end:
        raise InputError("average_reward=True needs a run that never ends: remove it, or the exit or the stopping")
    if discount == 0 and horizon is None and not (can_end or average):
        raise InputError(
            "discount is 0, which needs a finite horizon, boundary='exit', stopping=True or average_reward=True: "
            "set one of them, or a positive discount"
        )
    return discount
