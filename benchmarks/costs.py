"""What a time step of `method=paper_printed` costs, and what the framework adds to a default run."""

import functools
import statistics
import tempfile
import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import torch

from benchmarks.watched import LQ, planned, stepwise_for, task_of, train_watched
from jumpcontrol import solve
from jumpcontrol.solvers.generator.method import GeneratorMethod
from jumpcontrol.solvers.training.fit import method_on
from jumpcontrol.solvers.training.method import Team
from jumpcontrol.solvers.training.module import ActorCritic


def step_times(steps, repeats):
    """Median CPU microseconds for a time step. Contestants take turns, so other load falls on all."""
    paper = ["method=paper_printed", "iterations=3", f"method.steps={steps}"]
    lq = planned(*LQ, *paper)
    games = {n: planned("problem=game", f"problem.agents={n}", *paper) for n in (2, 25)}
    rounds = [
        {"lq, paper": _batched(lq), "lq, step by step": _printed(lq)}
        | {f"game of {n}, paper": _batched(game) for n, game in games.items()}
        for _ in range(repeats)
    ]
    return {name: statistics.median(times[name] for times in rounds) * 1e6 / steps for name in rounds[0]}


def overhead(generator_overrides):
    """Seconds of a default run's training, with checkpoints and offline W&B, and of the method's bare loop.

    Two runs differ by the machine's noise too, so the time that the first spent in the method is also given.
    """
    run, inside = planned(*LQ, *generator_overrides), []

    def timed(function):
        @functools.wraps(function)
        def wrapper(*arguments):
            started = time.perf_counter()
            result = function(*arguments)
            inside.append(time.perf_counter() - started)
            return result

        return wrapper

    own = (GeneratorMethod, "__init__"), (GeneratorMethod, "next_rollout"), (ActorCritic, "training_step")
    with ExitStack() as patches:
        for owner, name in own:
            patches.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        full = _full_run(run, generator_overrides)
    return {"full_seconds": full, "method_seconds": sum(inside), "bare_seconds": _bare_loop(run)}


def _batched(run):
    """CPU seconds for an iteration, the first left out."""
    first_seen = {}
    train_watched(run, lambda method: first_seen.setdefault(method.iteration, time.process_time()))
    last = max(first_seen)
    return (first_seen[last] - first_seen[1]) / (last - 1)


def _printed(run):
    loop = stepwise_for(run)
    started = time.process_time()
    loop.run_iteration()
    return time.process_time() - started


def _full_run(run, overrides):
    quiet = [
        "trainer.threads=1",
        "logger.mode=offline",
        "evaluation.errors=false",
        "evaluation.figures=false",
    ]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the solution is unconverged")
        solution = solve(run.problem, run.config.gamma, overrides=[*overrides, *quiet], output_dir=folder)
    return solution.metrics["train_seconds"]


def _bare_loop(run):
    task = task_of(run)
    started = time.perf_counter()
    method = method_on(torch.device("cpu"), run.config.trainer.dtype, GeneratorMethod, task, Team())
    module = ActorCritic(method)
    while method.iteration < method.planned_iterations:
        module.training_step(method.next_rollout())
    return time.perf_counter() - started
