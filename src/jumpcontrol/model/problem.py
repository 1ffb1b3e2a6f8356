"""The classes that users derive from to state a control problem or a game."""

import math
import numbers
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor, nn

from jumpcontrol.errors import InputError
from jumpcontrol.model.arguments import flag, shown, tensor_of
from jumpcontrol.model.jumps import Jumps

MOST_STATES = 2000
MOST_ACTIONS = 2000  # of all agents together
MOST_AGENTS = 1000


class Problem(nn.Module):
    """Maximise E ∫ e^(−βt) f(t, X, u) dt, plus a discounted terminal reward if there is a horizon, where

        dX = drift dt + diffusion dW + ∫ jump(z) N(dt, dz).

    Methods take `t [B,1]`, `x [B,d]`, `u [B,m]` and `z [B,k]`.

    Args:
        initial_state: where the state starts, `[d]`.
        action_dim: the number of controls.
        discount: β. It may be 0 with a finite horizon.
        jumps: `PoissonJumps`, `CompoundPoisson` or, by default, None.
        action_bounds: `(low, high)`, scalars or one for each coordinate; either side may be infinite.
        state_bounds: likewise. The domain that the dynamics stay in, not a barrier.
        horizon: the final time, or by default None for an infinite horizon.
        stationary: a promise that no coefficient depends on time.
        period: a promise that the coefficients repeat with this period.
        initial_spread: how far around the initial state the answer must hold: a standard deviation in
            the state's units, scalar or `[d]`. By default it is found from the problem.
    """

    initial_state: Tensor
    initial_spread: Tensor | None
    action_low: Tensor
    action_high: Tensor
    state_low: Tensor
    state_high: Tensor
    agents = 1

    def __init__(
        self,
        *,
        initial_state: Any,
        action_dim: int,
        discount: float,
        jumps: Jumps | EllipsisType | None = ...,
        action_bounds: tuple[Any, Any] | None = None,
        state_bounds: tuple[Any, Any] | None = None,
        horizon: float | EllipsisType | None = ...,
        stationary: bool = False,
        period: float | None = None,
        initial_spread: Any = None,
    ) -> None:
        super().__init__()
        # check_problem tells a keyword that was forgotten from one that was set to None on purpose.
        self._omitted = {name for name, value in (("jumps", jumps), ("horizon", horizon)) if value is ...}
        jumps = None if jumps is ... else jumps
        state = _vector("initial_state", initial_state)
        if len(state) == 0 or not bool(state.isfinite().all()):
            raise InputError(f"initial_state must hold at least one number, all finite, got {shown(state.tolist())}")
        self.state_dim = _count("the length of initial_state", len(state), MOST_STATES)
        self.action_dim = _count("action_dim", action_dim, MOST_ACTIONS // self.agents)
        self.horizon = _horizon(horizon)
        self.period = None if period is None else _positive("period", period)
        self.discount = _discount(discount, self.horizon)
        self.stationary = flag("stationary", stationary)
        if jumps is not None and not isinstance(jumps, Jumps):
            raise InputError(f"jumps must be None, PoissonJumps or CompoundPoisson, got {shown(jumps)}")
        self.jumps = jumps
        self.register_buffer("initial_state", state.to(torch.get_default_dtype()))
        self.register_buffer("initial_spread", _spread(initial_spread, self.state_dim))
        self._register_bounds("state", state_bounds, self.state_dim)
        self._register_bounds("action", action_bounds, self.action_dim)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """`[B,d]`."""
        raise InputError(f"{type(self).__name__} must define drift(t, x, u)")

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """`[B,d]` for independent noise in each coordinate, or `[B,d,w]`. No noise by default."""
        return torch.zeros_like(x)

    def jump(self, t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """The change of state for the mark `z`, `[B,d]`."""
        raise InputError(f"{type(self).__name__} has jumps, so it must define jump(t, x, u, z)")

    def jump_intensity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """Optional: a factor on the jump rates, `[B]` or `[B,J]`."""
        return torch.ones_like(x[:, 0])

    def compensator(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """Optional, for speed: the jumps' mean change of state per unit time, intensity included, `[B,d]`."""
        raise NotImplementedError

    def reward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The reward per unit of time, `[B]`."""
        raise InputError(f"{type(self).__name__} must define reward(t, x, u)")

    def terminal_reward(self, x: Tensor) -> Tensor:
        """The reward at a finite horizon, shaped like `reward`. Zero by default."""
        return x.new_zeros(len(x), self.agents).squeeze(1)

    def _register_bounds(self, kind: str, bounds: tuple[Any, Any] | None, size: int) -> None:
        name = f"{kind}_bounds"
        try:
            low, high = (None, None) if bounds is None else bounds
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a pair (low, high), got {shown(bounds)}") from None
        copies = self.agents if kind == "action" else 1
        low = _broadcast(name, -math.inf if low is None else low, size, copies)
        high = _broadcast(name, math.inf if high is None else high, size, copies)
        if not bool((low < high).all()):
            raise InputError(f"{name} needs low < high, got low {low.tolist()} and high {high.tolist()}")
        self.register_buffer(f"{kind}_low", low)
        self.register_buffer(f"{kind}_high", high)


class Game(Problem):
    """`agents` players share one state, and each maximises its own reward.

    `action_dim` is per agent, `u` is `[B, agents * action_dim]` and `reward` is `[B, agents]`.
    """

    def __init__(self, *, agents: int, **keywords: Any) -> None:
        self.agents = _count("agents", agents, MOST_AGENTS)
        super().__init__(**keywords)

    def observe(self, x: Tensor) -> Tensor:
        """Optional: what each agent's networks see, `[B, agents, o]`. The whole state by default."""
        return x[:, None].expand(-1, self.agents, -1)


def _vector(name: str, value: Any) -> Tensor:
    vector = tensor_of(name, value)
    if vector.ndim > 1:
        raise InputError(f"{name} must be a number or a flat list, got shape {list(vector.shape)}")
    return vector.reshape(-1)


def _broadcast(name: str, value: Any, size: int, copies: int = 1) -> Tensor:
    vector = _vector(name, value)
    if len(vector) not in (1, size, size * copies):
        raise InputError(f"{name} needs one number or one for each of {size} coordinates, got {len(vector)}")
    return vector.repeat(size * copies // len(vector))


def _spread(spread: Any, size: int) -> Tensor | None:
    if spread is None:
        return None
    vector = _broadcast("initial_spread", spread, size)
    if not bool((vector.isfinite() & (vector >= 0)).all()):
        raise InputError(f"initial_spread must be finite and not negative, got {vector.tolist()}")
    return vector


def _count(name: str, value: Any, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, got {shown(value)}")
    if int(value) > most:
        raise InputError(f"{name} is {value}, past the limit of {most}: state a smaller problem")
    return int(value)


def _positive(name: str, value: Any) -> float:
    vector = _vector(name, value)
    if len(vector) != 1 or not 0 < float(vector) < math.inf:
        raise InputError(f"{name} must be a positive number, got {shown(value)}")
    return float(vector)


def _horizon(value: Any) -> float | None:
    if value is None or value is ... or _vector("horizon", value).tolist() == [math.inf]:
        return None
    return _positive("horizon", value)


def _discount(value: Any, horizon: float | None) -> float:
    if _vector("discount", value).tolist() != [0]:
        return _positive("discount", value)
    if horizon is None:
        raise InputError("discount is 0, which needs a finite horizon: set horizon, or a positive discount")
    return 0.0
