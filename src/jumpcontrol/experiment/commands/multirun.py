"""`-m`: give each job its folder, launch them, and end with one table."""

import secrets
import shlex
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.commands.launchers import launch, search
from jumpcontrol.experiment.commands.sweep import MANIFEST, Sweep, distinctions
from jumpcontrol.experiment.console import FAILED, report, say
from jumpcontrol.experiment.folder import RunFolder, failure, make_folder, new_folder, shown
from jumpcontrol.experiment.overrides import compose, expand, is_for_hydra, key_of, one_job, select
from jumpcontrol.experiment.planning import Plan, plan, warn_of_ignored
from jumpcontrol.solvers.signals import Stopped


def start_sweep(overrides: Sequence[str]) -> int:
    """A job with bad input fails at once and the others run. If all have it, nothing is written."""
    hydra = [override for override in overrides if is_for_hydra(override)]
    settings = compose(hydra)
    if not settings.hydra.sweeper._target_.endswith("BasicSweeper"):
        return _start_search(overrides)
    jobs = expand([override for override in overrides if not is_for_hydra(override)])
    plans = [_try_plan([*job, *hydra], settings) for job in jobs]
    valid = [planned for planned in plans if isinstance(planned, Plan)]
    if not valid:
        assert isinstance(plans[0], InputError)
        raise plans[0]
    names = [_subfolder(planned, number) for number, planned in enumerate(plans)]
    if len(set(names)) < len(names):
        raise InputError("hydra.sweep.subdir gives two jobs one folder: put ${hydra.job.num} in it")
    sweep = Sweep(_path(valid[0].composed), list(overrides), dict(zip(names, distinctions(jobs), strict=True)))
    group = _claim(sweep)
    for planned, folder in zip(plans, sweep.folders, strict=True):
        if isinstance(planned, Plan):
            planned.config.logger.group = planned.config.logger.group or group
            folder.start(planned.config)
        else:
            report(planned, about=f"job {folder.path.name}: ")
            folder.write_metrics(failure(planned))
    return _finish(sweep, hydra)


def resume_sweep(path: Path, overrides: Sequence[str]) -> int:
    """With the launcher that it was started with, unless another is named."""
    sweep, hydra = Sweep.read(path), [override for override in overrides if is_for_hydra(override)]
    warn_of_ignored([override for override in overrides if not is_for_hydra(override)], sweep.overrides)
    if not any(key_of(override) == "hydra/launcher" for override in hydra):
        hydra = [*filter(is_for_hydra, sweep.overrides), *hydra]
    return _finish(sweep, hydra)


def _start_search(overrides: Sequence[str]) -> int:
    composed = plan(one_job(overrides)).composed  # so that a misspelt key ends here, and not in every trial
    sweep = Sweep(_path(composed), list(overrides), {}, str(select(composed, "objective")))
    group = _claim(sweep)
    print(f"searching on {sweep.objective} in {shown(sweep.path)}", flush=True)
    has_ended = search(sweep, group)
    _show_table(Sweep.read(sweep.path))
    if (best := sweep.path / "optimization_results.yaml").exists():
        print(f"best trial: {shown(best)}\n{best.read_text()}", end="")
    return 0 if has_ended and any(folder.is_finished for folder in Sweep.read(sweep.path).folders) else FAILED


def _finish(sweep: Sweep, hydra: Sequence[str]) -> int:
    waiting = [folder for folder in sweep.folders if folder.config.exists() and not folder.is_finished]
    resume = f"resume={shlex.quote(shown(sweep.path))}"
    print(f"{len(waiting)} of {len(sweep.jobs)} jobs to run in {shown(sweep.path)}", flush=True)
    # Submitted jobs outlive this process, and resuming would submit them a second time.
    is_submitted = "submitit" in compose(hydra).hydra.launcher._target_
    later = "submitted jobs may still be queued or running; once they have ended, " * is_submitted
    try:
        has_ended = launch(sweep.path, waiting, hydra, sweep.log_if_complete)
    except (Stopped, KeyboardInterrupt):
        say(f"stopped: {later}go on with the whole sweep with {resume}")
        raise
    _show_table(sweep)
    if unfinished := sum(not folder.is_finished for folder in sweep.folders):
        advice = f"{'' if has_ended else later}{resume} tries them again"
        say(f"error: {unfinished} of {len(sweep.jobs)} jobs have no solution; {advice}")
    return FAILED if unfinished else 0


def _show_table(sweep: Sweep) -> None:
    table = sweep.table()
    print(f"\n{table.text()}", flush=True)
    table.write(sweep.path, "sweep")
    print(f"\ntable: {shown(sweep.path / 'sweep.md')}, .csv, .tex", flush=True)


def _try_plan(overrides: Sequence[str], settings: DictConfig) -> Plan | InputError:
    try:
        planned = plan(overrides)
        if not settings.hydra.launcher._target_.endswith("SlurmLauncher"):  # a login node has no GPU
            planned.config.trainer.find_devices()
    except InputError as error:
        return error
    return planned


def _subfolder(planned: Plan | InputError, number: int) -> str:
    if isinstance(planned, InputError):
        return str(number)
    planned.composed.hydra.job.num = planned.composed.hydra.job.id = number
    return str(select(planned.composed, "hydra.sweep.subdir") or number)


def _path(composed: DictConfig) -> Path:
    asked = select(composed, "hydra.sweep.dir")
    return Path(str(asked)).expanduser().absolute() if asked else new_folder("sweep")


def _claim(sweep: Sweep) -> str:
    """Take the folder, and return a name for the jobs' group in W&B."""
    make_folder(sweep.path)
    with RunFolder(sweep.path).locked():
        if (sweep.path / MANIFEST).exists() or any(folder.holds_a_run for folder in sweep.folders):
            where = shown(sweep.path)
            raise InputError(f"{where} already holds runs: choose another folder, or go on with resume={where}")
        sweep.write()
    return f"{sweep.path.name}-{secrets.token_hex(2)}"
