"""Continuous-time stochastic control and games with jumps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jumpcontrol.dynamics.check import check_problem
    from jumpcontrol.dynamics.jumps import CompoundPoisson, PoissonJumps
    from jumpcontrol.dynamics.problem import Game, Problem
    from jumpcontrol.errors import DivergedError
    from jumpcontrol.runs.solve import solve
    from jumpcontrol.solution import ExtrapolationWarning, Solution, load

# Imported on first use: `--help` needs no torch, and a saved policy needs no Lightning.
_HOMES = {
    "CompoundPoisson": "dynamics.jumps",
    "DivergedError": "errors",
    "ExtrapolationWarning": "solution",
    "Game": "dynamics.problem",
    "PoissonJumps": "dynamics.jumps",
    "Problem": "dynamics.problem",
    "Solution": "solution",
    "check_problem": "dynamics.check",
    "load": "solution",
    "solve": "runs.solve",
}

__all__ = [
    "CompoundPoisson",
    "DivergedError",
    "ExtrapolationWarning",
    "Game",
    "PoissonJumps",
    "Problem",
    "Solution",
    "check_problem",
    "load",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
