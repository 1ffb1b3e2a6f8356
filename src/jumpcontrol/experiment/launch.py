"""Prepared run folders, handed to one of Hydra's launchers."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from hydra.version import setbase
from omegaconf import DictConfig

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.composition import compose, config_loader
from jumpcontrol.experiment.console import say
from jumpcontrol.experiment.folder import RunFolder
from jumpcontrol.experiment.job import run_job
from jumpcontrol.experiment.overrides import quoted
from jumpcontrol.experiment.tracking import Tracker


def launcher_name(hydra_overrides: Sequence[str]) -> str:
    """BasicLauncher, JoblibLauncher, LocalLauncher, SlurmLauncher or another plug-in's."""
    settings = compose(hydra_overrides).hydra
    if not settings.sweeper._target_.endswith("BasicSweeper"):
        raise InputError("hydra/sweeper must be basic: list the values to sweep over, as in gamma=0,0.05")
    return settings.launcher._target_.rpartition(".")[2]


def launch(
    root: Path,
    folders: Sequence[RunFolder],
    hydra_overrides: Sequence[str],
    before_closing: Callable[[Tracker], None] = lambda tracker: None,
) -> None:
    """Carry on each folder under `root`. The outcomes are left in the folders, which outlive a launcher."""
    if not folders:
        return
    setbase("1.3")
    config = compose([*hydra_overrides, f"hydra.sweep.dir={_literal(str(root))}"])
    task = _Task(before_closing, shares_terminal=launcher_name(hydra_overrides) != "BasicLauncher")
    context = HydraContext(config_loader=config_loader(), callbacks=Callbacks(config))
    launcher = Plugins.instance().instantiate_launcher(hydra_context=context, task_function=task, config=config)
    jobs = [[f"hydra.sweep.subdir={_literal(os.path.relpath(folder.path, root))}"] for folder in folders]
    context.callbacks.on_multirun_start(config=config, config_name="config")
    try:
        launcher.launch(jobs, initial_job_idx=0)
    except Exception as error:
        say(f"error: the launcher stopped: {type(error).__name__}: {' '.join(str(error).split())[:400]}")
    context.callbacks.on_multirun_end(config=config, config_name="config")


@dataclass(frozen=True)
class _Task:
    before_closing: Callable[[Tracker], None]
    shares_terminal: bool

    def __call__(self, _: DictConfig) -> int:
        # The settings are in the folder, so a job that Slurm queues again goes on from its checkpoint.
        folder = RunFolder(HydraConfig.get().runtime.output_dir)
        return run_job(folder, None, self.before_closing, self.shares_terminal)


def _literal(text: str) -> str:
    return quoted(text.replace("${", r"\${"))
