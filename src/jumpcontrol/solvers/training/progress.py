"""How far training has come and how long it has left."""

import shutil
import sys
import time
from typing import Any

from lightning.pytorch import Callback
from tqdm import tqdm

from jumpcontrol.solvers.training.method import Method

_SECONDS_BETWEEN_LINES = 30.0


class ProgressBar(Callback):
    """For a terminal or a notebook. The total follows the method's plan, which may grow."""

    def __init__(self, method: Method, label: str) -> None:
        self.method = method
        self.label = label
        self.bar: tqdm | None = None

    def on_train_start(self, *_: Any) -> None:
        self.bar = tqdm(
            desc=self.label,
            initial=self.method.iteration,
            total=self.method.planned_iterations,
            bar_format="{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, {remaining} left",
            mininterval=0.25,
            smoothing=0.1,
            leave=False,
            # Left to itself, tqdm draws nothing on a terminal that reports no size, as in a container.
            ncols=min(shutil.get_terminal_size().columns - 1, 100),
            nrows=24,
        )

    def on_train_batch_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.total = self.method.planned_iterations
            self.bar.update(self.method.iteration - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class ProgressLines(Callback):
    """For a log file, or a terminal that several jobs share: a plain line after 5 s, then one every 30 s."""

    def __init__(self, method: Method, label: str) -> None:
        self.method = method
        self.label = label

    def on_train_start(self, *_: Any) -> None:
        self.first_iteration = self.method.iteration
        self.started = time.perf_counter()
        self.next_line = self.started + 5

    def on_train_batch_end(self, *_: Any) -> None:
        now, iteration, planned = time.perf_counter(), self.method.iteration, self.method.planned_iterations
        if now >= self.next_line and iteration > self.first_iteration:
            self.next_line = now + _SECONDS_BETWEEN_LINES
            left = (now - self.started) * (planned - iteration) / (iteration - self.first_iteration)
            line = f"{self.label}: {iteration}/{planned}, {tqdm.format_interval(left)} left"
            print(line, file=sys.stderr, flush=True)
