"""A learned solution beside its reference, along paths that share their noise."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.paths import Behaviour, behaviour_of, follow
from jumpcontrol.problems.references.reference import Reference

StateFunction = Callable[[Tensor, Tensor], Tensor]

_ROWS_PER_CALL = 512


@dataclass(frozen=True)
class Trajectories:
    """One solution along its own paths: `times [K]`, and the rest `[P,K,·]`."""

    times: Tensor
    states: Tensor
    jumps: Tensor
    values: Tensor
    mean_actions: Tensor


@dataclass(frozen=True)
class Trace:
    """Which paths to follow from the initial state, and at most how many evenly spaced times to keep."""

    seed: int
    window: float
    steps: int
    paths: int
    times: int

    def learned(self, system: System, actor: Actor, critic: Critic) -> Trajectories:
        return self._along(
            system,
            behaviour_of(actor, system),
            lambda t, x: critic(t, x, system),
            lambda t, x: actor(t, x, system).mean(),
        )

    def exact(self, system: System, reference: Reference) -> Trajectories:
        return self._along(
            system,
            lambda t, x, noise: reference.policy(t, x).act(noise),
            reference.value,
            lambda t, x: reference.policy(t, x).mean(),
        )

    def _along(self, system: System, act: Behaviour, value: StateFunction, mean: StateFunction) -> Trajectories:
        kept = set(torch.linspace(0, self.steps, self.times).round().long().tolist())
        window = min(self.window, system.horizon or self.window)
        start = system.initial_state.expand(self.paths, -1)
        paths = follow(system, act, start, 0.0, window, self.steps, self.seed, kept)
        values, means = (on_paths(function, paths.times, paths.states) for function in (value, mean))
        return Trajectories(paths.times, paths.states, paths.jumps, values, means)


@torch.no_grad()
def on_paths(function: StateFunction, times: Tensor, states: Tensor) -> Tensor:
    """`function(t, x)` at every time `[K]` and state `[P,K,d]`, in batches of bounded size: `[P,K,·]`."""
    t, x = times.repeat_interleave(len(states))[:, None], states.transpose(0, 1).flatten(0, 1)
    parts = [function(*batch) for batch in zip(t.split(_ROWS_PER_CALL), x.split(_ROWS_PER_CALL), strict=True)]
    return torch.cat(parts).reshape(len(times), len(states), -1).transpose(0, 1)


def in_double_precision(system: System, actor: Actor, critic: Critic) -> tuple[System, Actor, Critic]:
    """Copies in float64 on the CPU, where the references are."""
    actor, critic = copy.deepcopy(actor).cpu().double(), copy.deepcopy(critic).cpu().double()
    return System(system.problem, torch.float64), actor, critic
