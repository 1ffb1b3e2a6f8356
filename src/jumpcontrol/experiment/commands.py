"""What a command line asks for: a run, a sweep, or the rest of either."""

from collections.abc import Sequence
from dataclasses import asdict

import yaml
from hydra.core.utils import setup_globals

from jumpcontrol.experiment.composition import select
from jumpcontrol.experiment.devices import devices_for
from jumpcontrol.experiment.folder import RunFolder, new_folder
from jumpcontrol.experiment.job import run_job
from jumpcontrol.experiment.multirun import resume_sweep, start_sweep
from jumpcontrol.experiment.overrides import is_for_hydra, key_of, value_of
from jumpcontrol.experiment.planning import plan
from jumpcontrol.experiment.resuming import warn_of_ignored
from jumpcontrol.experiment.sweep import MANIFEST, Sweep


def run_command(overrides: Sequence[str], is_sweep: bool) -> int:
    """Returns the exit code."""
    setup_globals()  # for ${now:...} in a folder's name
    if resumed := value_of(overrides, "resume"):
        return _resume(RunFolder(resumed), overrides)
    # Without -m Hydra would ignore a launcher, and run on a cluster's login node.
    if is_sweep or any(key_of(override) == "hydra/launcher" for override in overrides):
        return start_sweep(overrides)
    planned = plan(overrides)
    devices_for(planned.config.trainer)
    folder = RunFolder(select(planned.composed, "hydra.run.dir") or new_folder(planned.config.name))
    folder.start(planned.config)
    return run_job(folder, planned.problem)


def show_config(overrides: Sequence[str]) -> None:
    values = {key: value for key, value in asdict(plan(overrides).config).items() if key != "id"}
    print(yaml.safe_dump(values, sort_keys=False, allow_unicode=True), end="")


def _resume(folder: RunFolder, overrides: Sequence[str]) -> int:
    settings = [override for override in overrides if not is_for_hydra(override)]
    if (folder.path / MANIFEST).is_file():
        sweep = Sweep.read(folder.path)
        warn_of_ignored(settings, sweep.overrides)
        return resume_sweep(sweep, overrides)
    warn_of_ignored(settings, folder.read_config().overrides)
    return run_job(folder)
