"""What a run asks of a method, whether or not it trains networks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor

from jumpcontrol.model.problem import Problem
from jumpcontrol.model.system import System
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.training.config import TrainerConfig

Row = dict[str, float]


class Progress(Protocol):
    """Told what is being done, and how much of it if that is known. Cheap enough to call at every step."""

    def __call__(self, stage: str, done: int = 0, total: int = 0) -> None: ...


@dataclass(frozen=True)
class Task:
    """What to solve. `settings` is an instance of the solver's own `Settings`.

    `start` is an earlier answer to this or a nearby problem, by any method, on the CPU in double precision.
    """

    problem: Problem
    region: Region
    gamma: float
    seed: int
    settings: Any
    start: Answer | None = None


@dataclass(frozen=True)
class Context:
    """Where a solver runs and reports. It uses what applies to it.

    Attributes:
        checkpoint: the file to go on from, if it exists, and to keep current. None writes nothing.
        on_row: given each new row of the learning curves.
        on_checkpoint: given all rows whenever a checkpoint has been written.
        deadline: the `time.perf_counter()` by which to return the best answer so far.
    """

    trainer: TrainerConfig = field(default_factory=TrainerConfig)
    checkpoint: Path | None = None
    on_row: Callable[[Row], None] = lambda row: None
    on_checkpoint: Callable[[list[Row]], None] = lambda rows: None
    progress: Progress = lambda stage, done=0, total=0: None
    deadline: float = math.inf


@dataclass(frozen=True)
class Result:
    """An answer on the CPU, not yet verified.

    Attributes:
        visited: a sample `t [N,1]`, `x [N,d]` of where the answer holds.
        untrained: the networks before training, for a solver that has any.
        recipe: what the solver chose by itself, as plain values.
    """

    actor: Actor
    critic: Critic
    visited: tuple[Tensor, Tensor]
    iterations: int
    seconds: float
    history: list[Row] = field(default_factory=list)
    untrained: tuple[Actor, Critic] | None = None
    recipe: dict[str, Any] = field(default_factory=dict)


class Solver(ABC):
    """To add one, subclass this, enter it in `catalog.SOLVERS`, and write conf/method/<name>.yaml.

    Attributes:
        Settings: a dataclass of the `method.*` keys.
        precision: the default of `trainer.precision`.
        trains: whether it takes iterations, a model and an optimizer, and writes checkpoints.
        needs_slopes: whether an action must act smoothly, since it is improved along gradients.
        cure: what to advise for an inaccurate answer, in place of the default method's settings.
    """

    Settings: Any
    precision = "64-true"
    trains = False
    needs_slopes = True
    cure = ""

    def obstacle(self, system: System, gamma: float, settings: Any) -> str | None:
        """One line on why it cannot take this problem, where that is known at once."""
        return None

    @abstractmethod
    def solve(self, task: Task, context: Context) -> Result:
        """May raise `DivergedError`, and `Stopped` after a signal."""
