"""Paths of the state under a policy."""

from collections.abc import Callable, Container
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.problem import Game
from jumpcontrol.model.randomness import normal, stream
from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor
from jumpcontrol.numerics.simulator import draw_noise, euler_step

# Maps `t [P,1]`, `x [P,d]` and standard normal noise `[P, n·m]` to actions.
Behaviour = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Paths:
    """P paths at K times.

    Attributes:
        times: `[K]`.
        states: `[P,K,d]`.
        actions: `[P,K,m]`, or `[P,K,agents·m]`: the control, or the draw from the policy.
        rewards: `[P,K]`, or `[P,K,agents]`: per unit of time, without discount or entropy.
        jumps: `[P,K,d]`, the change of state by jumps since the time before; zero where there was none.
    """

    times: Tensor
    states: Tensor
    actions: Tensor
    rewards: Tensor
    jumps: Tensor


def simulate_paths(
    system: System, actor: Actor, start: Tensor, t0: float, duration: float, steps: int, seed: int
) -> Paths:
    """Follow the actor from `start [P,d]` at time `t0`, and keep all `steps + 1` times."""
    return follow(system, behaviour_of(actor, system), start, t0, duration, steps, seed, range(steps + 1))


def behaviour_of(actor: Actor, system: System) -> Behaviour:
    def act(t: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        policy = actor(t, x, system)
        return policy.centre() if policy.deterministic else policy.act(noise)

    return act


@torch.no_grad()
def follow(
    system: System,
    behaviour: Behaviour,
    start: Tensor,
    t0: float,
    duration: float,
    steps: int,
    seed: int,
    kept: Container[int],
) -> Paths:
    """Euler paths at the step numbers in `kept`. One seed is one noise, for any behaviour."""
    generator = stream(seed, "evaluation")
    x = start.to(system.initial_state)
    times = torch.linspace(t0, t0 + duration, steps + 1, dtype=torch.float64).to(x)
    jumps, records = torch.zeros_like(x), []
    for k in range(steps + 1):
        t = times[k].repeat(len(x), 1)
        u = behaviour(t, x, normal((len(x), system.agents * system.action_dim), generator, x))
        if k in kept:
            records.append((t[:, 0], x, u, system.reward(t, x, u), jumps))
            jumps = torch.zeros_like(x)
        if k < steps:
            step = euler_step(system, t, x, u, duration / steps, draw_noise(system, len(x), generator))
            x, jumps = step.state, jumps.index_add(0, step.jumped, step.jumps)
    times, states, actions, rewards, jumps = (torch.stack(part, 1) for part in zip(*records, strict=True))
    rewards = rewards if isinstance(system.problem, Game) else rewards[..., 0]
    return Paths(times[0], states, actions, rewards, jumps)
