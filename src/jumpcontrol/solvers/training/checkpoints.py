"""When a checkpoint is taken and what it holds."""

import signal
import time
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch.utils._pytree import tree_map_only

from jumpcontrol.solvers.training.history import History
from jumpcontrol.solvers.training.module import ActorCritic

Checkpoint = dict[str, Any]


class Checkpoints(Callback):
    """Saves at the start, every `seconds`, at the end, and before stopping for a signal.

    Lightning's own checkpoints count optimiser steps, hold one rank and lack the random state.

    Args:
        save: called on rank 0. None keeps no checkpoints.
        pending_signal: the signal that this process has been sent, or 0.
    """

    def __init__(
        self,
        module: ActorCritic,
        history: History,
        seconds: float,
        save: Callable[[Checkpoint], None] | None,
        pending_signal: Callable[[], int],
    ) -> None:
        self.module = module
        self.history = history
        self.seconds = seconds
        self.save = save
        self.pending_signal = pending_signal
        self.stopped_by = 0

    def restore(self, checkpoint: Checkpoint) -> None:
        self.module.restore(checkpoint["ranks"][self.module.team.rank])
        self.history.resume(checkpoint["history"], checkpoint["seconds"])

    def on_train_start(self, *_: Any) -> None:
        self._take(trained=False)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        is_due, self.stopped_by = self._agree(time.perf_counter() >= self.due, self.pending_signal())
        if self.stopped_by:
            trainer.should_stop = True
        elif is_due:
            self._take(trained=False)

    def on_train_end(self, *_: Any) -> None:
        self._take(trained=not self.stopped_by)

    def _agree(self, is_due: bool, received: int) -> tuple[bool, int]:
        """Every rank must save, or stop, after the same rollout."""
        if self.module.team.size == 1:
            return is_due, received
        votes = [is_due, received == signal.SIGINT, received == signal.SIGTERM]
        shares = self.module.team.average(torch.tensor(votes, dtype=torch.float32, device=self.module.device))
        due, interrupted, terminated = (shares > 0).tolist()
        return due, signal.SIGINT if interrupted else signal.SIGTERM if terminated else 0

    def _take(self, trained: bool) -> None:
        self.due = time.perf_counter() + self.seconds
        if self.save is None:
            return
        team = self.module.team
        ranks = [tree_map_only(torch.Tensor, torch.Tensor.cpu, self.module.snapshot())] * team.size
        if team.size > 1:
            torch.distributed.all_gather_object(ranks, ranks[0])
        if team.rank == 0:
            self.save(
                {
                    "iteration": self.module.method.iteration,
                    "trained": trained,
                    "seconds": self.history.seconds,
                    "history": self.history.rows,
                    "ranks": ranks,
                }
            )
