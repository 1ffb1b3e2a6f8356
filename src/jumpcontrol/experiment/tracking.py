"""A run's record in Weights & Biases. Whatever goes wrong here costs a warning, never the run."""

import os
import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jumpcontrol.experiment.config import RunConfig
from jumpcontrol.experiment.folder import RunFolder, shown
from jumpcontrol.experiment.tables import Table

STEP = "iteration"

_SECONDS_TO_CONNECT = 30
_SECONDS_TO_UPLOAD = 300


class Tracker:
    """Does nothing until it is opened, nor with `logger=csv`. Every metric is drawn against `iteration`."""

    def __init__(self) -> None:
        self.run: Any = None
        self.whereabouts = ""
        self.has_warned = False

    def open(self, config: RunConfig, folder: RunFolder) -> None:
        mode = _mode(config)
        if mode == "disabled":
            return
        if mode == "online":
            with self._guarded("W&B cannot be reached, so this run is logged offline"):
                self.run = _start(config, folder, offline=False)
        with self._guarded("W&B could not start; the run goes on without it"):
            self.run = self.run or _start(config, folder, offline=True)
            self.run.define_metric(STEP)
            self.run.define_metric("*", step_metric=STEP)
            sync = f"offline; upload with: wandb sync {shlex.quote(shown(folder.path / 'wandb'))}"
            self.whereabouts = sync if self.run.offline else self.run.url

    def log_training(self, row: Mapping[str, float]) -> None:
        if self.run is not None:
            with self._guarded():
                self.run.log({key if key == STEP else f"train/{key}": value for key, value in row.items()})

    def log_result(self, metrics: Mapping[str, Any], figures: Sequence[Path], solution: Path) -> None:
        if self.run is None:
            return
        with self._guarded():
            import wandb

            numbers = {f"result/{key}": value for key, value in metrics.items() if isinstance(value, float)}
            images = {f"figures/{path.stem}": wandb.Image(str(path)) for path in figures}
            self.run.log({STEP: metrics["iterations"], **numbers, **images})
            self._log_files(f"solution-{self.run.id}", "solution", [solution])

    def log_summary(self, metrics: Mapping[str, Any]) -> None:
        if self.run is not None:
            with self._guarded():
                self.run.summary.update(dict(metrics))

    def log_sweep(self, table: Table, files: Sequence[Path]) -> None:
        if self.run is None:
            return
        with self._guarded():
            import wandb

            rows = [list(row) for row in table.rows]
            self.run.summary["sweep/table"] = wandb.Table(list(table.columns), rows, allow_mixed_types=True)
            self._log_files(f"sweep-{self.run.id}", "sweep-table", files)

    def close(self, exit_code: int) -> None:
        """Without this, the next job of a sweep would be logged into the same run."""
        run, self.run = self.run, None
        if run is not None:
            with self._guarded():
                run.finish(exit_code)

    def _log_files(self, name: str, kind: str, paths: Sequence[Path]) -> None:
        import wandb

        artifact = wandb.Artifact(name, type=kind)
        for path in paths:
            artifact.add_file(str(path), skip_cache=True)
        self.run.log_artifact(artifact)

    @contextmanager
    def _guarded(
        self, consequence: str = "W&B failed; the run goes on, and its folder has everything"
    ) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self.has_warned:
                warnings.warn(f"{consequence} ({' '.join(str(error).split())[:200]})", stacklevel=1)
            self.has_warned = True


def _mode(config: RunConfig) -> str:
    if config.logger.name != "wandb":
        return "disabled"
    asked = os.environ.get("WANDB_MODE", "auto") if config.logger.mode == "auto" else config.logger.mode
    if asked in ("disabled", "offline", "dryrun"):
        return asked
    if is_logged_in():
        return "online"
    if asked == "online":
        warnings.warn("there is no W&B login, so this run is logged offline: run `wandb login`", stacklevel=1)
    return "offline"


def is_logged_in() -> bool:
    """Judged without the network, and without W&B's prompt."""
    from requests.utils import get_netrc_auth

    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    return get_netrc_auth(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")) is not None


def _start(config: RunConfig, folder: RunFolder, offline: bool) -> Any:
    if offline:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    # Artifacts wait for their upload in the run's folder, not in the user's home.
    os.environ.setdefault("WANDB_DATA_DIR", str(folder.path / "wandb"))
    import wandb

    settings = wandb.Settings(
        silent=True,
        console="off",
        init_timeout=_SECONDS_TO_CONNECT,
        finish_timeout=_SECONDS_TO_UPLOAD,
        x_disable_stats=offline,
        x_disable_meta=offline,
        x_disable_machine_info=offline,
        x_save_requirements=not offline,
    )
    return wandb.init(
        id=config.id,
        resume="allow",
        reinit="create_new",
        mode="offline" if offline else None,
        dir=folder.path,
        name=config.title,
        project=config.logger.project,
        entity=config.logger.entity,
        group=config.logger.group,
        tags=config.logger.tags,
        config=asdict(config),
        settings=settings,
    )
