"""How long a set of runs will take, from a few iterations of each kind."""

import heapq
import time
from collections.abc import Sequence

from jumpcontrol.experiment.devices import devices_for
from jumpcontrol.experiment.isolation import isolated
from jumpcontrol.experiment.resuming import problem_of
from jumpcontrol.experiment.training import dtype_of, method_on

from jumpcontrol.experiment.folder import RunFolder
from jumpcontrol.model.system import System
from jumpcontrol.numerics.survey import survey
from jumpcontrol.solvers.training.data import Rollouts
from jumpcontrol.solvers.training.method import Team
from jumpcontrol.solvers.training.module import ActorCritic
from jumpcontrol.storage.files import read_file

_SECONDS_MEASURED = 1.0


def seconds_left(folders: Sequence[RunFolder]) -> list[float]:
    """The training time that each run still needs. Runs that differ only in their seed are measured once."""
    measured: dict[str, tuple[float, int]] = {}
    left = []
    for folder in folders:
        config = folder.read_config()
        kind = repr((config.problem, config.method, config.gamma))
        if kind not in measured:
            measured[kind] = _pace(folder)
        pace, planned = measured[kind]
        done = read_file(folder.checkpoint, "checkpoint")["iteration"] if folder.checkpoint.exists() else 0
        left.append(pace * max(0, planned - done))
    return left


def makespan(seconds: Sequence[float], workers: int) -> float:
    """When the last job ends, if each goes to the first free worker."""
    ends = [0.0] * workers
    for job in seconds:
        heapq.heapreplace(ends, ends[0] + job)
    return max(ends)


def _pace(folder: RunFolder) -> tuple[float, int]:
    """Seconds an iteration, after one to warm up, and the iterations planned."""
    config = folder.read_config()
    problem = problem_of(config, folder)
    with isolated(config):
        region = survey(System(problem, dtype_of(config)), config.gamma)
        method = method_on(devices_for(config.trainer)[0], config, problem, region, Team())
        module, stamps = ActorCritic(method), [time.perf_counter()]
        for rollout in Rollouts(method).train_dataloader():
            module.training_step(rollout)
            if method.iteration >= len(stamps):
                stamps.append(time.perf_counter())
                if stamps[-1] - stamps[1] > _SECONDS_MEASURED:
                    break
    stamps = stamps[1:] if len(stamps) > 2 else stamps
    return (stamps[-1] - stamps[0]) / (len(stamps) - 1), method.planned_iterations
