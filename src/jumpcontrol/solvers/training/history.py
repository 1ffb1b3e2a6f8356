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
        self.rows: list[Row] = []
        self.started = started
        self.before = 0.0

    @property
    def seconds(self) -> float:
        """Spent on training, in this process and in those that it resumes."""
        return time.perf_counter() - self.started

    def on_train_batch_start(self, *_: Any) -> None:
        self.before = self.seconds

    def on_train_batch_end(self, *_: Any) -> None:
        planned, curve, took = self.method.planned_iterations, self.method.curve(), self.seconds - self.before
        self.context.progress("training", self.method.iteration, planned)
        for done, (iteration, metrics) in enumerate(curve.items(), 1):
            self._record(iteration, planned, self.before + took * done / len(curve), metrics)

    def _record(self, iteration: int, planned: int, seconds: float, metrics: dict[str, float]) -> None:
        every = self.context.trainer.log_every_n_steps or max(1, planned // _ROWS)
        recorded = self.rows[-1]["iteration"] if self.rows else 0
        is_due = iteration // every > recorded // every or not self.rows
        if iteration > recorded and (is_due or iteration >= planned):
            metrics = {name: float(value) for name, value in metrics.items()}
            self.rows.append({"iteration": iteration, "seconds": seconds, **metrics})
            self.context.on_row(self.rows[-1])

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(history=self.rows, seconds=self.seconds)

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        self.go_on_from(checkpoint)

    def go_on_from(self, checkpoint: dict[str, Any]) -> None:
        self.rows, self.started = checkpoint["history"], time.perf_counter() - checkpoint["seconds"]
