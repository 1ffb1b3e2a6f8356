"""A run's settings once everything is resolved: what its config.yaml holds."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

from jumpcontrol.errors import InputError

Gamma = Annotated[float, Field(ge=0)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Count = Annotated[int, Field(ge=1)]

_PRECISIONS = {"32": "32-true", "32-true": "32-true", "64": "64-true", "64-true": "64-true"}


@dataclass
class TrainerConfig:
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "cpu"
    devices: Annotated[int, Field(ge=1, le=64)] | list[int] | Literal["auto", -1] = 1
    strategy: str = "auto"
    precision: str | None = None
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 15.0
    log_every_n_steps: Count | None = None
    enable_progress_bar: bool | None = None
    max_time: str | None = None
    detect_anomaly: bool = False

    def __post_init__(self) -> None:
        if self.precision is not None:
            if self.precision not in _PRECISIONS:
                raise InputError(f"trainer.precision must be 32 or 64, got {self.precision!r}")
            self.precision = _PRECISIONS[self.precision]
        if self.strategy != "auto" and not self.strategy.startswith("ddp"):
            raise InputError(f"trainer.strategy must be auto or ddp, got {self.strategy!r}")
        if self.max_time is not None and not re.fullmatch(r"\d+(:\d+){3}", self.max_time):
            raise InputError(f"trainer.max_time must be DD:HH:MM:SS, got {self.max_time!r}")


@dataclass
class EvaluationConfig:
    errors: bool = True
    figures: bool = True
    reference: Literal["default", "pinn"] = "default"
    window: Annotated[float, Field(gt=0)] | None = None
    steps: Annotated[int, Field(ge=4, le=10**6)] | None = None
    paths: Annotated[int, Field(ge=1, le=10**6)] | None = None


@dataclass
class LoggerConfig:
    name: Literal["wandb", "csv"] = "wandb"
    project: str = "jumpcontrol"
    entity: str | None = None
    group: str | None = None
    tags: list[str] = field(default_factory=list)
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"


@dataclass
class RunConfig:
    """All that is needed to repeat or resume a run.

    Attributes:
        problem: a `_target_` and its arguments, or None for an object that was handed to `solve`.
        problem_folders: where the modules that a `problem_file` names are found.
        method: its `name` and all its settings.
        id: names the run in W&B, on resuming too.
    """

    name: str
    gamma: Gamma
    seed: Seed
    problem: dict[str, Any] | None
    problem_folders: list[str]
    method: dict[str, Any]
    trainer: TrainerConfig
    evaluation: EvaluationConfig
    logger: LoggerConfig
    overrides: list[str]
    id: str

    @property
    def title(self) -> str:
        return f"{self.name}, gamma={self.gamma:g}, seed={self.seed}, method={self.method['name']}"
