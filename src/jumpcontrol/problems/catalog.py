"""The built-in problems by name."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from jumpcontrol.model.problem import Problem
from jumpcontrol.problems.game import PortfolioGame
from jumpcontrol.problems.linear_quadratic import LinearQuadratic
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.lq_time_dependent import ConvergentLQ, PeriodicLQ
from jumpcontrol.problems.merton import EntropyMerton, Merton

BUILT_IN: dict[str, type[Problem]] = {
    "lq": LQ,
    "lq_convergent": ConvergentLQ,
    "lq_periodic": PeriodicLQ,
    "merton": Merton,
    "merton_entropy": EntropyMerton,
    "game": PortfolioGame,
    "linear_quadratic": LinearQuadratic,  # has no defaults: it comes from a problem file
}


@dataclass(frozen=True)
class Conventions:
    """The paper's exploration weight, and the time window and number of steps on which it measures errors."""

    gamma: float
    window: float
    steps: int


_CONVENTIONS: dict[type[Problem], Conventions] = {
    LQ: Conventions(0.05, 10.0, 1000),
    ConvergentLQ: Conventions(0.0, 20.0, 2000),
    PeriodicLQ: Conventions(0.05, 20.0, 2000),
    Merton: Conventions(0.0, 10.0, 1000),
    EntropyMerton: Conventions(0.05, 10.0, 200),
    PortfolioGame: Conventions(0.0, 10.0, 500),
}


def conventions(problem: Problem) -> Conventions | None:
    return _CONVENTIONS.get(type(problem))


def describe(problem: Problem) -> tuple[str, dict[str, Any]] | None:
    """The name and plain arguments that rebuild `problem`; None for a subclass or one changed since."""
    for name, kind in BUILT_IN.items():
        if type(problem) is kind:
            arguments = copy.deepcopy(vars(problem)["arguments"])
            return (name, arguments) if _same(problem, kind(**arguments)) else None
    return None


def _same(first: Any, second: Any) -> bool:
    """Equality of two modules or their parts, up to device and precision."""
    if isinstance(first, nn.Module) and type(first) is type(second):
        return _same(_contents(first), _contents(second))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first.float().cpu(), second.float().cpu())
    return type(first) is type(second) and bool(first == second)


def _contents(module: nn.Module) -> dict[str, Any]:
    attributes = {name: value for name, value in vars(module).items() if not name.startswith("_")}
    return {**attributes, "training": None, **module._buffers, **module._parameters, **module._modules}
