"""All that a problem declares in its constructor, but for its jumps."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from jumpcontrol.model.problem import Game, Problem


@dataclass(frozen=True)
class Outline:
    """Tensors are on the CPU in double precision; action bounds are `[agents · action_dim]`."""

    name: str
    is_game: bool
    agents: int
    state_dim: int
    action_dim: int
    discount: float
    horizon: float | None
    stationary: bool
    period: float | None
    initial_state: Tensor
    state_low: Tensor
    state_high: Tensor
    action_low: Tensor
    action_high: Tensor

    @classmethod
    def of(cls, problem: Problem) -> Self:
        vectors = {
            name: getattr(problem, name).detach().to("cpu", torch.float64, copy=True)
            for name in ("initial_state", "state_low", "state_high", "action_low", "action_high")
        }
        return cls(
            name=type(problem).__name__,
            is_game=isinstance(problem, Game),
            agents=problem.agents,
            state_dim=problem.state_dim,
            action_dim=problem.action_dim,
            discount=float(problem.discount),
            horizon=problem.horizon,
            stationary=problem.stationary,
            period=problem.period,
            **vectors,
        )

    @property
    def repeats(self) -> bool:
        """Whether the problem promises to look the same at all times, or in every period."""
        return self.stationary or self.period is not None

    def cast_action(self, u: Tensor, dtype: torch.dtype) -> Tensor:
        """`u` in `dtype`, and strictly inside the bounds however it rounds."""
        return u.to(dtype).clamp(*self.inner_action_bounds(dtype))

    def inner_action_bounds(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        low, high = self.action_low.to(dtype), self.action_high.to(dtype)
        return (
            torch.where(low > self.action_low, low, low.nextafter(high)),
            torch.where(high < self.action_high, high, high.nextafter(low)),
        )
