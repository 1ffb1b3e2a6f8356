"""Training, from the start or from a checkpoint, on one device or several."""

import copy
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch
import torch._dynamo  # the first optimiser would import it, on the training clock
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.experiment import ranks, signals
from jumpcontrol.experiment.config import RunConfig
from jumpcontrol.experiment.devices import devices_for
from jumpcontrol.experiment.isolation import isolated
from jumpcontrol.experiment.methods import build_method
from jumpcontrol.experiment.trainer import build_trainer
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.training.checkpoints import Checkpoint, Checkpoints
from jumpcontrol.solvers.training.data import Rollouts
from jumpcontrol.solvers.training.history import History, Row
from jumpcontrol.solvers.training.method import Method, Team
from jumpcontrol.solvers.training.module import ActorCritic
from jumpcontrol.solvers.training.progress import ProgressBar, ProgressLines

Progress = Callable[[Method, str], Callback]


@dataclass(frozen=True)
class Trained:
    """What training leaves, all on the CPU."""

    actor: Actor
    critic: Critic
    untrained: tuple[Actor, Critic]
    visited: tuple[Tensor, Tensor]
    history: list[Row]
    iterations: int
    seconds: float


@dataclass(frozen=True)
class Outlets:
    """Where training reports to. Without `save` it takes no checkpoints."""

    save: Callable[[Checkpoint], None] | None = None
    log: Callable[[Row], None] = lambda row: None
    progress: Progress | None = None


def dtype_of(config: RunConfig) -> torch.dtype:
    return torch.float64 if config.trainer.precision == "64-true" else torch.float32


def progress_for(config: RunConfig, lines_in_logs: bool, shares_terminal: bool = False) -> Progress | None:
    wanted = config.trainer.enable_progress_bar
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    if wanted is False:
        return None
    if (wanted or is_watched) and not shares_terminal:
        return ProgressBar
    return ProgressLines if lines_in_logs else None


def train(
    config: RunConfig, problem: Problem, region: Region, checkpoint: Checkpoint | None, outlets: Outlets
) -> Trained:
    """Raises `Stopped` after a signal, once the checkpoint is written."""
    devices = devices_for(config.trainer)
    if checkpoint is not None and len(checkpoint["ranks"]) != len(devices):
        raise InputError(f"the run was on {len(checkpoint['ranks'])} devices, not {len(devices)}: resume it on as many")
    fit = partial(_fit, config, problem, region, checkpoint, devices)
    with ranks.lead(devices, partial(_follow, config, fit, outlets.save is not None)) as team:
        return fit(team, outlets)


def method_on(device: torch.device, config: RunConfig, problem: Problem, region: Region, team: Team) -> Method:
    dtype = dtype_of(config)
    return build_method(config, System(problem, dtype, device), region.to(device, dtype), team)


def _follow(config: RunConfig, fit: Callable[[Team, Outlets], Trained], saves: bool, team: Team) -> None:
    with isolated(config, team.rank), suppress(signals.Stopped):
        fit(team, Outlets(save=(lambda checkpoint: None) if saves else None))


def _fit(
    config: RunConfig,
    problem: Problem,
    region: Region,
    checkpoint: Checkpoint | None,
    devices: list[torch.device],
    team: Team,
    outlets: Outlets,
) -> Trained:
    started = time.perf_counter()
    method = method_on(devices[team.rank], config, problem, region, team)
    untrained = copy.deepcopy(method.actor).cpu(), copy.deepcopy(method.critic).cpu()
    module = ActorCritic(method, team)
    pending = signals.PendingSignal()
    history = History(method, config.trainer.log_every_n_steps, outlets.log, started)
    checkpoints = Checkpoints(module, history, config.trainer.checkpoint_seconds, outlets.save, lambda: pending.number)
    if checkpoint is not None:
        _restore(checkpoints, checkpoint)
    if checkpoint is None or not checkpoint["trained"]:
        # Lightning puts its own SIGTERM handler in place just before training starts.
        callbacks = [LambdaCallback(on_train_start=lambda *_: signals.install(pending)), history, checkpoints]
        callbacks += [outlets.progress(method, config.name)] if outlets.progress else []
        trainer = build_trainer(config.trainer, devices, team, callbacks)
        with signals.handled_by(pending), suppress(SIGTERMException):
            trainer.fit(module, datamodule=Rollouts(method))
        if checkpoints.stopped_by or pending.number:
            raise signals.Stopped(checkpoints.stopped_by or pending.number)
    seconds = history.seconds
    module.to(devices[team.rank])  # Lightning has moved it to the CPU, away from the method's own tensors
    t, x = method.visited()
    module.cpu()
    for network in (method.actor, method.critic):
        network.zero_grad()
    return Trained(method.actor, method.critic, untrained, (t.cpu(), x.cpu()), history.rows, method.iteration, seconds)


def _restore(checkpoints: Checkpoints, checkpoint: Checkpoint) -> None:
    try:
        checkpoints.restore(checkpoint)
    except (KeyError, RuntimeError, ValueError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"the checkpoint does not fit the problem and config.yaml ({reason}): undo changes to them"
        ) from None
