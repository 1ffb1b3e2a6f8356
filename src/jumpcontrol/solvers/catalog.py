"""The solvers that `method=` names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jumpcontrol.solvers.generator.method import GeneratorMethod
from jumpcontrol.solvers.generator.settings import GeneratorSettings
from jumpcontrol.solvers.paper.method import PaperMethod
from jumpcontrol.solvers.paper.settings import PaperSettings
from jumpcontrol.solvers.solver import Context, Result, Solver, Task
from jumpcontrol.solvers.training.method import Method


@dataclass
class ActorCriticSolver(Solver):
    """A `Method`, trained by Lightning."""

    method: Callable[..., Method]
    Settings: Any
    precision: str = "64-true"
    trains = True

    def solve(self, task: Task, context: Context) -> Result:
        # Lightning takes seconds to import, which bad input and the other solvers need not wait for.
        from jumpcontrol.solvers.training.fit import fit

        return fit(self.method, task, context)


SOLVERS: dict[str, Solver] = {
    "generator": ActorCriticSolver(GeneratorMethod, GeneratorSettings),
    "paper": ActorCriticSolver(PaperMethod, PaperSettings, precision="32-true"),
}
