"""A sweep's folder: its jobs, and the table over them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import yaml

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.folder import RunFolder, shown, write_text
from jumpcontrol.experiment.summary import ERRORS
from jumpcontrol.experiment.tables import Cell, Table
from jumpcontrol.experiment.tracking import Tracker

MANIFEST = "sweep.yaml"


@dataclass(frozen=True)
class Sweep:
    """Attributes:
    overrides: the command line, normalised.
    jobs: for each job's subfolder, the values that set it apart.
    """

    path: Path
    overrides: list[str]
    jobs: dict[str, dict[str, str]]

    @classmethod
    def read(cls, path: Path) -> "Sweep":
        try:
            return cls(path, **yaml.safe_load((path / MANIFEST).read_bytes()))
        except (yaml.YAMLError, TypeError):
            raise InputError(f"{shown(path / MANIFEST)} is damaged: resume the sweep's jobs one by one") from None

    def write(self) -> None:
        values = {key: value for key, value in asdict(self).items() if key != "path"}
        write_text(self.path / MANIFEST, yaml.safe_dump(values, sort_keys=False, allow_unicode=True))

    @property
    def folders(self) -> list[RunFolder]:
        return [RunFolder(self.path / name) for name in self.jobs]

    def table(self) -> Table:
        outcomes = [folder.read_metrics() for folder in self.folders]
        varied = list(next(iter(self.jobs.values())))
        known = ["problem", "method", "status", *ERRORS, "train_seconds", "error"]
        shown_metrics = [name for name in known if name not in varied and any(name in row for row in outcomes)]
        rows: list[Sequence[Cell]] = [
            [name, *values.values(), *map(outcome.get, shown_metrics)]
            for (name, values), outcome in zip(self.jobs.items(), outcomes, strict=True)
        ]
        return Table(["job", *varied, *shown_metrics], rows)

    def log_if_complete(self, tracker: Tracker) -> None:
        """The job that ends last carries the table, so that W&B holds one run for each job and no other."""
        if tracker.run is not None and all(folder.metrics.exists() for folder in self.folders):
            with suppress(OSError):
                table = self.table()
                tracker.log_sweep(table, table.write(self.path, "sweep"))
