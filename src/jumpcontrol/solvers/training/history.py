"""The learning curves: a few hundred rows however long the run."""

import time
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback

from jumpcontrol.solvers.training.method import Method

Row = dict[str, float]

_ROWS = 200


class History(Callback):
    """Records the method's metrics, the iteration and the seconds of training, and hands each row to `log`.

    It bypasses `self.log`, which would cost a twentieth of an iteration for each metric.
    """

    def __init__(self, method: Method, every: int | None, log: Callable[[Row], None], started: float) -> None:
        self.method = method
        self.every = every or max(1, method.planned_iterations // _ROWS)
        self.on_row = log
        self.rows: list[Row] = []
        self.started = started

    @property
    def seconds(self) -> float:
        """Spent on training, in this process and in those that it resumes."""
        return time.perf_counter() - self.started

    def resume(self, rows: list[Row], seconds: float) -> None:
        self.rows = rows
        self.started = time.perf_counter() - seconds

    def on_train_batch_end(self, *_: Any) -> None:
        iteration, recorded = self.method.iteration, self.rows[-1]["iteration"] if self.rows else 0
        is_due = iteration // self.every > recorded // self.every or not self.rows
        if iteration > recorded and (is_due or iteration >= self.method.planned_iterations):
            metrics = {name: float(value) for name, value in self.method.metrics().items()}
            self.rows.append({"iteration": iteration, "seconds": self.seconds, **metrics})
            self.on_row(self.rows[-1])
