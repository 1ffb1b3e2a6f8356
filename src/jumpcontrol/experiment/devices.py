"""Which devices `trainer.accelerator` and `trainer.devices` mean on this machine."""

import torch

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.config import TrainerConfig


def devices_for(trainer: TrainerConfig) -> list[torch.device]:
    """One for each rank."""
    kind, asked = _kind(trainer), trainer.devices
    available = torch.cuda.device_count() if kind == "cuda" else 1
    count = asked if isinstance(asked, int) and asked > 0 else available
    if kind == "cpu":
        if isinstance(asked, list):
            raise InputError(f"trainer.devices must be a number of processes on the CPU, got {asked}")
        return [torch.device("cpu")] * count
    indices = asked if isinstance(asked, list) else list(range(count))
    if not indices or len(set(indices) & set(range(available))) < len(indices):
        raise InputError(f"trainer.devices={asked} does not fit this machine's {available} GPUs: ask for fewer")
    return [torch.device(kind, index) for index in indices]


def _kind(trainer: TrainerConfig) -> str:
    asked = trainer.accelerator
    if asked in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        return "cuda"
    if asked in ("auto", "cpu"):
        return "cpu"
    if asked == "cuda" or not torch.backends.mps.is_available():
        raise InputError(f"trainer.accelerator={asked} needs a GPU and none was found: use trainer.accelerator=cpu")
    if trainer.precision == "64-true":
        raise InputError(f"trainer.accelerator={asked} has no float64 on this machine: add trainer.precision=32")
    return "mps"
