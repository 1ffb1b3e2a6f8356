"""The LightningDataModule: a stream of rollouts, each made by the policy as it is when it is asked for."""

import sys
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from jumpcontrol.solvers.training.method import Method, Rollout


class Rollouts(LightningDataModule):
    """One epoch that lasts until the method has done its planned iterations."""

    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method = method

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Rollouts are made on the device."""
        return batch

    def train_dataloader(self) -> "_Stream":
        return _Stream(self.method)


class _Stream:
    def __init__(self, method: Method) -> None:
        self.method = method

    def __len__(self) -> int:
        # The true length is not known, but without one Lightning fetches ahead, from a stale policy.
        return sys.maxsize

    def __iter__(self) -> Iterator[Rollout]:
        while self.method.iteration < self.method.planned_iterations:
            yield self.method.next_rollout()
