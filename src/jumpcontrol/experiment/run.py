"""One run from end to end: survey, train, verify, save, assess, report."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jumpcontrol.experiment.assessment import Assessment
from jumpcontrol.experiment.config import RunConfig
from jumpcontrol.experiment.folder import RunFolder, failure, write_text
from jumpcontrol.experiment.isolation import isolated
from jumpcontrol.experiment.signals import Stopped
from jumpcontrol.experiment.tables import Table
from jumpcontrol.experiment.tracking import Tracker
from jumpcontrol.experiment.training import Outlets, Progress, Trained, dtype_of, train
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.system import System
from jumpcontrol.numerics.survey import survey
from jumpcontrol.solution import Solution
from jumpcontrol.solvers.training.checkpoints import Checkpoint
from jumpcontrol.solvers.training.history import Row
from jumpcontrol.storage.files import read_file, write_file
from jumpcontrol.verification import verify


class Run:
    """Goes on from wherever the folder's last process stopped. Without a folder it writes nothing.

    Attributes:
        solution: set as soon as there is one, so that it outlives a failure to write it.
    """

    def __init__(
        self, config: RunConfig, problem: Problem, folder: RunFolder | None, progress: Progress | None
    ) -> None:
        self.config = config
        self.problem = problem
        self.folder = folder
        self.progress = progress
        self.tracker = Tracker()
        self.solution: Solution | None = None
        self.metrics: dict[str, Any] = {}
        self.verdict: list[str] = []
        self._checkpoints_fail = False

    def execute(self, before_closing: Callable[[Tracker], None] = lambda tracker: None) -> None:
        """`before_closing` may add to the run's W&B record, once its metrics.json is written."""
        with isolated(self.config):
            if self.folder is None:
                self._solve()
                return
            with self.folder.locked():
                if not self.folder.is_finished:
                    self._execute_in(self.folder, before_closing)
                self.metrics = self.folder.read_metrics()

    def _execute_in(self, folder: RunFolder, before_closing: Callable[[Tracker], None]) -> None:
        folder.metrics.unlink(missing_ok=True)  # of an attempt that failed
        exit_code = 1
        try:
            self.tracker.open(self.config, folder)
            self._solve()
            self.tracker.log_summary(self.metrics)
            folder.write_metrics(self.metrics)
            exit_code = 0
        except Stopped as stop:
            exit_code = 128 + stop.number
            raise
        except Exception as error:
            outcome = failure(error) | self._identity()
            self.tracker.log_summary(outcome)
            with suppress(OSError):
                folder.write_metrics(outcome)
            raise
        finally:
            try:
                before_closing(self.tracker)
            finally:
                self.tracker.close(exit_code)

    def _solve(self) -> None:
        config, folder = self.config, self.folder
        system = System(self.problem, dtype_of(config))
        region = survey(system, config.gamma)
        checkpoint = read_file(folder.checkpoint, "checkpoint") if folder and folder.checkpoint.exists() else None
        outlets = Outlets(self._save_checkpoint if folder else None, self.tracker.log_training, self.progress)
        trained = train(config, self.problem, region, checkpoint, outlets)
        networks = system, trained.actor, trained.critic
        verification = verify(*networks, config.gamma, region, config.seed)
        self.verdict = verification.summary()
        self.solution = Solution.from_training(
            self.problem,
            *networks,
            config.gamma,
            region,
            visited=trained.visited,
            verification=verification,
            method=config.method["name"],
            seed=config.seed,
        )
        self.metrics = {"status": verification.status, "advice": verification.advice, **self._identity()}
        self.metrics |= {
            "iterations": trained.iterations,
            "train_seconds": trained.seconds,
            **verification.metrics(),
        }
        self.solution.metrics = self.metrics
        self._assess(self.solution, Assessment(config, self.problem, system, region, trained), trained)

    def _assess(self, solution: Solution, assessment: Assessment, trained: Trained) -> None:
        folder, asked = self.folder, self.config.evaluation
        if folder:
            solution.save(folder.solution)
        if asked.errors:
            with _optional("the errors against the reference could not be measured"):
                self.metrics |= assessment.errors()
        if folder:
            solution.save(folder.solution)
            _write_curves(folder, trained.history)
            figures = []
            if asked.figures:
                with _optional("the figures could not be drawn"):
                    figures = assessment.draw(folder.figures)
            self.tracker.log_result(self.metrics, figures, folder.solution)

    def _identity(self) -> dict[str, Any]:
        config = self.config
        return {
            "problem": config.name,
            "method": config.method["name"],
            "gamma": config.gamma,
            "seed": config.seed,
        }

    def _save_checkpoint(self, checkpoint: Checkpoint) -> None:
        assert self.folder is not None
        try:
            write_file(self.folder.checkpoint, "checkpoint", checkpoint)
            _write_curves(self.folder, checkpoint["history"])
        except OSError as error:
            if not self._checkpoints_fail:
                warnings.warn(
                    f"cannot write a checkpoint in {self.folder} ({error.strerror}): "
                    "the last one is kept and training goes on; free some space",
                    stacklevel=1,
                )
            self._checkpoints_fail = True


@contextmanager
def _optional(loss: str) -> Iterator[None]:
    """The solution is worth having without these. A full disk does fail the run, so that it is resumed."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        warnings.warn(f"{loss}: {type(error).__name__}: {' '.join(str(error).split())}", stacklevel=1)


def _write_curves(folder: RunFolder, history: list[Row]) -> None:
    columns = list(dict.fromkeys(name for row in history for name in row))
    if columns:
        write_text(folder.curves, Table(columns, [[row.get(name) for name in columns] for row in history]).csv())
