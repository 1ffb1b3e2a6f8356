"""Paths on an even grid of times, as users, figures and errors want them."""

import itertools
from collections.abc import Container
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.problem import Game
from jumpcontrol.model.randomness import stream
from jumpcontrol.model.system import System
from jumpcontrol.numerics.noise import draw_steps
from jumpcontrol.numerics.paths import Behaviour, Ending, Position, StoppingRule, advance

_NUMBERS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Paths:
    """P paths at K times. After an exit or a stop, a path stays where it ended, with zero actions and rewards.

    Attributes:
        times: `[K]`.
        states: `[P,K,d]`.
        actions: `[P,K,m]`, or `[P,K,agents·m]`: the control, or the draw from the policy.
        rewards: `[P,K]`, or `[P,K,agents]`: per unit of time, without discount or entropy.
        jumps: `[P,K,d]`, the change of state by jumps since the time before; zero where there was none.
        alive: `[P,K]`, false after an exit, and from a stop on.
        pushes: `[P,K,d]`, the pushes at reflecting faces since the time before.
        returns: `[P]`, or `[P,agents]`: all that each path earned, discounted to the first time. It includes the
            rewards for pushes, exits, stops and the horizon, but no entropy.
    """

    times: Tensor
    states: Tensor
    actions: Tensor
    rewards: Tensor
    jumps: Tensor
    alive: Tensor
    pushes: Tensor
    returns: Tensor


@torch.no_grad()
def sample_paths(
    system: System,
    behaviour: Behaviour,
    start: Tensor,
    t0: float,
    duration: float,
    steps: int,
    seed: int,
    kept: Container[int],
    stops: StoppingRule | None = None,
) -> Paths:
    """Euler paths from `start [P,d]`, at the step numbers in `kept`. One seed is one noise, for any behaviour."""
    generator = stream(seed, "evaluation")
    position = Position.at(t0, start.to(system.initial_state))
    times = torch.linspace(t0, t0 + duration, steps + 1, dtype=torch.float64).to(position.x)
    dt, block = duration / steps, max(1, _NUMBERS_AT_ONCE // position.x.numel())
    blocks = (draw_steps(system, min(block, steps - k), len(start), dt, generator) for k in range(0, steps, block))
    noises, clock = itertools.chain.from_iterable(blocks), times[:, None, None].expand(-1, len(start), 1)
    jumps, pushes, records = torch.zeros_like(position.x), torch.zeros_like(position.x), []
    returns, discounting = position.x.new_zeros(len(start), system.agents), torch.ones_like(position.t)
    for k in range(steps + 1):
        # The last pass takes no step: it finds the action and the reward at the last time, the horizon included.
        ending = position.ending if k < steps else position.ending * (position.ending != Ending.HORIZON)
        position = Position(clock[k].contiguous(), position.x, ending)
        step, after = advance(system, behaviour, position, dt * (k < steps), generator, stops, noise=next(noises, None))
        if k in kept:
            alive = step.alive & ((step.dt[:, 0] > 0) | (after.ending < Ending.EXIT))
            u, reward = (torch.where(alive[:, None], part, 0) for part in (step.u, step.reward))
            records.append((position.t[:, 0], position.x, u, reward, jumps, alive, pushes))
            jumps, pushes = torch.zeros_like(jumps), torch.zeros_like(pushes)
        returns.addcmul_(
            discounting, step.paid if k < steps else step.paid.where(after.ending[:, None] == Ending.STOP, 0)
        )
        discounting *= step.decay
        jumps += step.jumps
        pushes += step.pushes
        position = after
    times, states, actions, rewards, jumps, alive, pushes = (torch.stack(p, 1) for p in zip(*records, strict=True))
    if not isinstance(system.problem, Game):
        rewards, returns = rewards[..., 0], returns[..., 0]
    return Paths(times[0], states, actions, rewards, jumps, alive, pushes, returns)
