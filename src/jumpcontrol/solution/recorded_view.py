"""What the networks ask of a problem, kept as data so that they work without its class."""

from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.system import System
from jumpcontrol.storage.recording import record
from jumpcontrol.storage.replay import Recording, RecordingError, check_operations, replay


@dataclass(frozen=True)
class RecordedView:
    """A `View`. Each method has a recording, or a sentence that says why it has none."""

    methods: dict[str, Recording | str]

    @classmethod
    def of(cls, system: System, t: Tensor, x: Tensor, u: Tensor) -> Self:
        methods: dict[str, Recording | str] = {}
        for name, probes in (("observe", (x,)), ("reward", (t, x, u)), ("terminal_reward", (x,))):
            try:
                methods[name] = record(getattr(system, name), *probes)
            except RecordingError as error:
                methods[name] = str(error)
        return cls(methods)

    @classmethod
    def from_file(cls, methods: dict[str, Any]) -> Self:
        for name in ("observe", "reward", "terminal_reward"):
            if not isinstance(methods[name], str):
                check_operations(methods[name])
        return cls(methods)

    def observe(self, x: Tensor) -> Tensor:
        return self._run("observe", x)

    def reward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self._run("reward", t, x, u)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return self._run("terminal_reward", x)

    def _run(self, name: str, *inputs: Tensor) -> Tensor:
        recording = self.methods[name]
        try:
            if isinstance(recording, str):
                raise RecordingError(recording)
            return replay(recording, *inputs)
        except RecordingError as error:
            raise InputError(
                f"this needs the problem's {name}, which the file cannot supply ({error}): use load(path, problem=...)"
            ) from None
