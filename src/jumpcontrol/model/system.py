"""The solver's own copy of a problem: one dtype, one device, and control seen as a game with one agent."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from jumpcontrol.model.problem import Game, Problem


class View(Protocol):
    """All that networks ask of a problem. A saved solution supplies it without the problem's class."""

    def observe(self, x: Tensor) -> Tensor: ...
    def reward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor: ...
    def terminal_reward(self, x: Tensor) -> Tensor: ...


class System:
    """Calls the user's methods and gives every result an agent axis: rewards are `[B, n]`."""

    def __init__(self, problem: Problem, dtype: torch.dtype, device: torch.device | str = "cpu") -> None:
        self.problem = _converted(problem, dtype, torch.device(device))
        self.dtype = dtype
        self.agents = problem.agents
        self.state_dim = problem.state_dim
        self.action_dim = problem.action_dim
        self.discount = problem.discount
        self.horizon = problem.horizon
        self.jumps = self.problem.jumps
        # Rounding may have moved a start on a bound to just outside it.
        self.initial_state = self.problem.initial_state.clamp_(self.problem.state_low, self.problem.state_high)
        self.has_intensity = overrides(problem, "jump_intensity")
        self.has_compensator = overrides(problem, "compensator")
        self.has_observation = isinstance(problem, Game) and overrides(problem, "observe")
        self.has_state_bounds = bool(problem.state_low.isfinite().any() | problem.state_high.isfinite().any())
        self._mixes_dtypes = False

    @property
    def duration(self) -> float:
        """The time over which rewards count: 1/β, or the horizon if that is shorter."""
        return 1 / max(self.discount, 1 / self.horizon if self.horizon else 0.0)

    @cached_property
    def noise_dim(self) -> int:
        x = self.initial_state[None]
        u = x.new_ones(1, self.agents * self.action_dim)
        u = u.clamp(self.problem.action_low, self.problem.action_high)
        return self.diffusion(x.new_zeros(1, 1), x, u).shape[-1]

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.call(self.problem.drift, t, x, u)

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """`[B,d]` or `[B,d,w]`, as the problem gives it; `shock` applies either."""
        return self.call(self.problem.diffusion, t, x, u)

    def jump(self, t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return self.call(self.problem.jump, t, x, u, z)

    def jump_many(self, t: Tensor, x: Tensor, u: Tensor, marks: Tensor) -> Tensor:
        """The jumps `[M,B,d]` for marks `[M,B,k]`, in one call."""
        count = len(marks)
        jumps = self.jump(t.repeat(count, 1), x.repeat(count, 1), u.repeat(count, 1), marks.flatten(0, 1))
        return jumps.reshape(count, *x.shape)

    def rates(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The rate of each jump source, `[B,J]`."""
        assert self.jumps is not None
        if not self.has_intensity:
            return self.jumps.rates.expand(len(x), -1)
        return self.jumps.rates * self.call(self.problem.jump_intensity, t, x, u).reshape(len(x), -1)

    def reward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.call(self.problem.reward, t, x, u).reshape(len(x), self.agents)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return self.call(self.problem.terminal_reward, x).reshape(len(x), self.agents)

    def observe(self, x: Tensor) -> Tensor:
        """`[B,n,o]`."""
        if isinstance(self.problem, Game):
            return self.call(self.problem.observe, x)
        return x[:, None]

    def call(self, method: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """Run one of the problem's methods in this system's dtype, whatever constants it holds or makes."""
        default = torch.get_default_dtype()
        if default != self.dtype:
            torch.set_default_dtype(self.dtype)
        try:
            if not self._mixes_dtypes:
                try:
                    return _cast(method(*arguments), self.dtype)
                except RuntimeError:
                    self._mixes_dtypes = True
            with _Promotion(self.initial_state):
                return _cast(method(*arguments), self.dtype)
        finally:
            if default != self.dtype:
                torch.set_default_dtype(default)


def shock(diffusion: Tensor, directions: Tensor) -> Tensor:
    """σ·ε `[..., B, d]` for directions ε `[..., B, w]`."""
    if diffusion.ndim == 2:
        return diffusion * directions
    if directions.ndim == 2:
        # A row vector times σᵀ is several times faster than σ times a column.
        return torch.bmm(directions[:, None], diffusion.mT.expand(len(directions), -1, -1))[:, 0]
    return torch.einsum("bdw,...bw->...bd", diffusion, directions)


def overrides(problem: Problem, method: str) -> bool:
    """Whether the problem has its own version of an optional method."""
    base = Game if isinstance(problem, Game) else Problem
    return getattr(getattr(problem, method), "__func__", None) is not getattr(base, method)


def _cast(result: Tensor, dtype: torch.dtype) -> Tensor:
    return result.to(dtype) if isinstance(result, Tensor) and result.dtype != dtype else result


class _Promotion(TorchFunctionMode):
    """Retries an operation that refuses mixed tensors, such as `x @ A` with a global single-precision A."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return func(*args, **(kwargs or {}))
        except RuntimeError:
            args, kwargs = tree_map_only(Tensor, lambda a: _moved(a, self.like), (args, kwargs or {}))
            return func(*args, **kwargs)


def _moved(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)


def _converted(problem: Problem, dtype: torch.dtype, device: torch.device) -> Problem:
    """A copy on `device` in `dtype`, tensors kept as plain attributes included."""
    problem = copy.deepcopy(problem).to(device=device, dtype=dtype).requires_grad_(False)
    module: nn.Module
    for module in problem.modules():
        for name, value in list(vars(module).items()):
            if isinstance(value, Tensor):
                setattr(module, name, _moved(value, problem.initial_state))
    return problem
