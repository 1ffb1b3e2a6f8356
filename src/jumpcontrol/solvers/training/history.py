"""The learning curves, a few hundred rows however long the run, and word of how far training has come."""

import time
from typing import Any

from lightning.pytorch import Callback

from jumpcontrol.solvers.solver import Context, Row
from jumpcontrol.solvers.training.method import Method

_ROWS = 200


class History(Callback):
    """Records the method's metrics with the iteration and the seconds of training.

    It bypasses `self.log`, which costs 0.25 ms a call and counts optimiser steps. The rows are in the checkpoint, so
    the curves of a resumed run have no gap and nothing twice.
    """

    def __init__(self, method: Method, context: Context, started: float) -> None:
        self.method = method
        self.context = context
        self.every = context.trainer.log_every_n_steps or max(1, method.planned_iterations // _ROWS)
        self.rows: list[Row] = []
        self.started = started

    @property
    def seconds(self) -> float:
        """Spent on training, in this process and in those that it resumes."""
        return time.perf_counter() - self.started

    def on_train_batch_end(self, *_: Any) -> None:
        iteration, planned = self.method.iteration, self.method.planned_iterations
        self.context.progress("training", iteration, planned)
        recorded = self.rows[-1]["iteration"] if self.rows else 0
        is_due = iteration // self.every > recorded // self.every or not self.rows
        if iteration > recorded and (is_due or iteration >= planned):
            metrics = {name: float(value) for name, value in self.method.metrics().items()}
            self.rows.append({"iteration": iteration, "seconds": self.seconds, **metrics})
            self.context.on_row(self.rows[-1])

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(history=self.rows, seconds=self.seconds)

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        self.go_on_from(checkpoint)

    def go_on_from(self, checkpoint: dict[str, Any]) -> None:
        self.rows, self.started = checkpoint["history"], time.perf_counter() - checkpoint["seconds"]
