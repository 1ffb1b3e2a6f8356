"""All that a problem declares in its constructor, but for its jumps."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from jumpcontrol.model.actions import ActionSpace
from jumpcontrol.model.criterion import Criterion
from jumpcontrol.model.problem import Game, Options, Problem, options_of
from jumpcontrol.model.states import StateSpace


@dataclass(frozen=True)
class Declaration:
    """Tensors are on the CPU in double precision; action bounds are `[agents · action_dim]`.

    `options` holds the fields of `Options`.
    """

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
    options: dict[str, Any]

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
            options=asdict(options_of(problem)),
            **vectors,
        )

    def state_space(self, inside: Callable[[Tensor], Tensor] | None = None) -> StateSpace:
        options = Options(**self.options)
        return options.state_space(self.state_low, self.state_high, inside)

    @cached_property
    def states(self) -> StateSpace:
        """Without `inside`, which is no data."""
        return self.state_space()

    @cached_property
    def actions(self) -> ActionSpace:
        return Options(**self.options).action_space(self.action_low, self.action_high, self.agents)

    @cached_property
    def criterion(self) -> Criterion:
        return Options(**self.options).criterion(self.discount, self.horizon, self.period, self.stationary)

    @property
    def repeats(self) -> bool:
        """Whether the problem promises to look the same at all times, or in every period."""
        return self.stationary or self.period is not None

    def cast_action(self, u: Tensor, dtype: torch.dtype) -> Tensor:
        """`u` in `dtype`, and strictly inside the bounds however it rounds. Choices may lie on them."""
        return u.to(dtype).clamp(*self.inner_action_bounds(dtype))

    def inner_action_bounds(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        low, high = self.actions.low.to(dtype), self.actions.high.to(dtype)
        if self.actions.choices is not None:
            return low, high
        return (
            torch.where(low > self.action_low, low, low.nextafter(high)),
            torch.where(high < self.action_high, high, high.nextafter(low)),
        )
