"""The `trainer.*` keys, and the devices that they mean on this machine."""

import re
import sys
from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from pydantic import Field

from jumpcontrol.errors import InputError

_PRECISIONS = {"32": "32-true", "32-true": "32-true", "64": "64-true", "64-true": "64-true"}


@dataclass
class TrainerConfig:
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "cpu"
    devices: Annotated[int, Field(ge=1, le=64)] | list[int] | Literal["auto", -1] = 1
    strategy: str = "auto"
    precision: str | None = None
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 15.0
    log_every_n_steps: Annotated[int, Field(ge=1)] | None = None
    enable_progress_bar: bool | None = None
    max_time: str | None = None
    detect_anomaly: bool = False

    def __post_init__(self) -> None:
        if self.precision is not None:
            if self.precision not in _PRECISIONS:
                raise InputError(f"trainer.precision must be 32 or 64, got {self.precision!r}")
            self.precision = _PRECISIONS[self.precision]
        if self.max_time is not None and not re.fullmatch(r"\d+(:\d+){3}", self.max_time):
            raise InputError(f"trainer.max_time must be DD:HH:MM:SS, got {self.max_time!r}")

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.precision == "32-true" else torch.float64

    def find_devices(self) -> list[torch.device]:
        """One for each rank."""
        kind, asked = self._kind(), self.devices
        available = torch.cuda.device_count() if kind == "cuda" else 1
        count = len(asked) if isinstance(asked, list) else asked if isinstance(asked, int) and asked > 0 else available
        if count > 1 and sys.platform == "win32":
            raise InputError(f"trainer.devices={asked} is not supported on Windows: use one device, or WSL")
        if kind == "cpu":
            if isinstance(asked, list):
                raise InputError(f"trainer.devices must be a number of processes on the CPU, got {asked}")
            return [torch.device("cpu")] * count
        indices = asked if isinstance(asked, list) else list(range(count))
        if not indices or len(set(indices) & set(range(available))) < len(indices):
            raise InputError(f"trainer.devices={asked} does not fit this machine's {available} GPUs: ask for fewer")
        return [torch.device(kind, index) for index in indices]

    def _kind(self) -> str:
        asked = self.accelerator
        if asked in ("auto", "gpu", "cuda") and torch.cuda.is_available():
            return "cuda"
        if asked in ("auto", "cpu"):
            return "cpu"
        is_apple = asked == "mps" or (asked == "gpu" and torch.backends.mps.is_available())
        reason = "MPS lacks float64, eigh and ndtri" if is_apple else "none was found"
        raise InputError(f"trainer.accelerator={asked} needs a CUDA GPU, and {reason}: use trainer.accelerator=cpu")
