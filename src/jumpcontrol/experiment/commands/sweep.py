"""A sweep's folder: its jobs, and the table over them."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import yaml

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.folder import ERRORS, RunFolder, shown, write_whole
from jumpcontrol.experiment.overrides import key_of, value_of
from jumpcontrol.experiment.tables import Cell, Table
from jumpcontrol.experiment.tracking import Tracker

MANIFEST = "sweep.yaml"
TRIAL = "trial.yaml"


@dataclass(frozen=True)
class Sweep:
    """What sweep.yaml holds.

    Attributes:
        overrides: the command line, normalised.
        jobs: for each job's subfolder, the values that set it apart.
        objective: the metric that a sweeper plug-in optimises. Its jobs are known only once they have run.
    """

    path: Path
    overrides: list[str]
    jobs: dict[str, dict[str, str]]
    objective: str | None = None

    @classmethod
    def read(cls, path: Path) -> "Sweep":
        try:
            sweep = cls(path, **yaml.safe_load((path / MANIFEST).read_bytes()))
        except (yaml.YAMLError, TypeError):
            raise InputError(f"{shown(path / MANIFEST)} is damaged: resume the sweep's jobs one by one") from None
        if sweep.objective is None:
            return sweep
        names = sorted((os.path.relpath(file.parent, path) for file in path.rglob(TRIAL)), key=lambda n: (len(n), n))
        trials = [yaml.safe_load((path / name / TRIAL).read_bytes()) for name in names]
        return replace(sweep, jobs=dict(zip(names, distinctions(trials), strict=True)))

    def write(self) -> None:
        values = {key: value for key, value in asdict(self).items() if key != "path"}
        write_whole(self.path / MANIFEST, yaml.safe_dump(values, sort_keys=False, allow_unicode=True))

    @property
    def folders(self) -> list[RunFolder]:
        return [RunFolder(self.path / name) for name in self.jobs]

    def table(self) -> Table:
        outcomes = [folder.read_metrics() for folder in self.folders]
        varied = list(next(iter(self.jobs.values()), {}))
        known = dict.fromkeys(["problem", "method", "status", self.objective or "", *ERRORS, "train_seconds", "error"])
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


def distinctions(jobs: Sequence[Sequence[str]]) -> list[dict[str, str]]:
    """Of each job's overrides, those that are not the same in all."""
    keys = dict.fromkeys(key_of(override) for job in jobs for override in job)
    values = [{key: value_of(job, key) or "null" for key in keys} for job in jobs]
    varied = [key for key in keys if len({job[key] for job in values}) > 1]
    return [{key: job[key] for key in varied} for job in values]
