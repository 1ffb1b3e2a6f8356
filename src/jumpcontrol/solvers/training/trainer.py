"""Lightning's Trainer, for one stream of rollouts on ranks that have already started."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from jumpcontrol.solvers.training.config import TrainerConfig
from jumpcontrol.solvers.training.method import Team

_UNITS = ("days", "hours", "minutes", "seconds")


def build_trainer(
    config: TrainerConfig,
    devices: list[torch.device],
    team: Team,
    callbacks: Sequence[Callback],
    files: CheckpointIO | None = None,
) -> Trainer:
    """The precision is not passed on: the method's networks and rollouts already have theirs."""
    kind = devices[0].type
    return Trainer(
        accelerator=kind,
        devices=len(devices) if kind == "cpu" else [device.index for device in devices],
        strategy=_UnwrappedDDP() if team.size > 1 else "auto",
        plugins=[_StartedRanks(team), *([files] if files else [])],
        callbacks=list(callbacks),
        max_epochs=1,
        max_time=dict(zip(_UNITS, map(int, config.max_time.split(":")), strict=True)) if config.max_time else None,
        detect_anomaly=config.detect_anomaly,
        logger=False,
        enable_checkpointing=False,  # ModelCheckpoint cannot save on a signal; `Checkpoints` says when
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        num_sanity_val_steps=0,
        limit_val_batches=0,
    )


class _UnwrappedDDP(DDPStrategy):
    """Torch's wrapper expects one backward pass a step, so the module averages the gradients itself."""

    def configure_ddp(self) -> None:
        pass


class _StartedRanks(LightningEnvironment):
    """Keeps Lightning from starting processes, and from taking a Slurm or MPI job's tasks for ranks."""

    def __init__(self, team: Team) -> None:
        super().__init__()
        self.team = team

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self.team.rank

    def node_rank(self) -> int:
        return 0

    def teardown(self, *_: Any) -> None:
        pass
