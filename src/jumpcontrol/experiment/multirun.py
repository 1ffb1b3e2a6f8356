"""`-m`: plan every job, give each its folder, launch them, and end with one table."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.composition import expand, select
from jumpcontrol.experiment.console import FAILED, report, say
from jumpcontrol.experiment.devices import devices_for
from jumpcontrol.experiment.folder import RunFolder, failure, make_folder, new_folder, shown
from jumpcontrol.experiment.launch import launch, launcher_name
from jumpcontrol.experiment.overrides import is_for_hydra, key_of, value_of
from jumpcontrol.experiment.planning import Plan, plan
from jumpcontrol.experiment.sweep import MANIFEST, Sweep


def start_sweep(overrides: Sequence[str]) -> int:
    """A job with bad input fails at once and the others run. If all have it, nothing is written."""
    hydra = [override for override in overrides if is_for_hydra(override)]
    jobs = expand([override for override in overrides if not is_for_hydra(override)])
    runs_here = launcher_name(hydra) != "SlurmLauncher"
    plans = [_try_plan([*job, *hydra], runs_here) for job in jobs]
    valid = [planned for planned in plans if isinstance(planned, Plan)]
    if not valid:
        assert isinstance(plans[0], InputError)
        raise plans[0]
    names = [_subfolder(planned, number) for number, planned in enumerate(plans)]
    if len(set(names)) < len(names):
        raise InputError("hydra.sweep.subdir gives two jobs one folder: put ${hydra.job.num} in it")
    asked = select(valid[0].composed, "hydra.sweep.dir")
    path = Path(asked).expanduser().absolute() if asked else new_folder("sweep")
    sweep = Sweep(path, list(overrides), dict(zip(names, _distinctions(jobs), strict=True)))
    _claim(sweep)
    for planned, folder in zip(plans, sweep.folders, strict=True):
        if isinstance(planned, Plan):
            planned.config.logger.group = planned.config.logger.group or f"{path.name}-{valid[0].config.id[:4]}"
            folder.start(planned.config)
        else:
            report(planned, about=f"job {folder.path.name}: ")
            folder.write_metrics(failure(planned))
    return finish_sweep(sweep, hydra)


def resume_sweep(sweep: Sweep, overrides: Sequence[str]) -> int:
    """With the launcher that it was started with, unless another is named."""
    hydra = [override for override in overrides if is_for_hydra(override)]
    if not any(key_of(override) == "hydra/launcher" for override in hydra):
        hydra = [*filter(is_for_hydra, sweep.overrides), *hydra]
    return finish_sweep(sweep, hydra)


def finish_sweep(sweep: Sweep, hydra: Sequence[str]) -> int:
    waiting = [folder for folder in sweep.folders if folder.config.exists() and not folder.is_finished]
    resume = f"resume={shlex.quote(shown(sweep.path))}"
    print(f"{len(waiting)} of {len(sweep.jobs)} jobs to run in {shown(sweep.path)}", flush=True)
    try:
        launch(sweep.path, waiting, hydra, sweep.log_if_complete)
    except BaseException:
        say(f"stopped: go on with the whole sweep with {resume}")
        raise
    table = sweep.table()
    print(f"\n{table.text()}", flush=True)
    table.write(sweep.path, "sweep")
    print(f"\ntable: {shown(sweep.path / 'sweep.md')}, .csv, .tex", flush=True)
    unfinished = sum(not folder.is_finished for folder in sweep.folders)
    if unfinished:
        say(f"error: {unfinished} of {len(sweep.jobs)} jobs have no solution; {resume} tries them again")
    return FAILED if unfinished else 0


def _try_plan(overrides: Sequence[str], runs_here: bool) -> Plan | InputError:
    try:
        planned = plan(overrides)
        if runs_here:  # a cluster's login node has no GPU
            devices_for(planned.config.trainer)
    except InputError as error:
        return error
    return planned


def _subfolder(planned: Plan | InputError, number: int) -> str:
    if isinstance(planned, InputError):
        return str(number)
    planned.composed.hydra.job.num = number
    planned.composed.hydra.job.id = number
    return select(planned.composed, "hydra.sweep.subdir") or str(number)


def _distinctions(jobs: list[list[str]]) -> list[dict[str, str]]:
    varied = [key_of(column[0]) for column in zip(*jobs, strict=True) if len(set(column)) > 1]
    return [{key: value_of(job, key) or "null" for key in varied} for job in jobs]


def _claim(sweep: Sweep) -> None:
    make_folder(sweep.path)
    with RunFolder(sweep.path).locked():
        if (sweep.path / MANIFEST).exists() or any(folder.holds_a_run for folder in sweep.folders):
            where = shown(sweep.path)
            raise InputError(f"{where} already holds runs: choose another folder, or go on with resume={where}")
        sweep.write()
