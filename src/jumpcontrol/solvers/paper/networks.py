"""The paper's actor and critic for one problem, in units found from a sample of its states."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from jumpcontrol.model.randomness import seeded, stream, stream_seed
from jumpcontrol.model.system import System
from jumpcontrol.networks.resnet import ResNetActor, ResNetCritic, log_above
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.paper.adam import LeanAdam
from jumpcontrol.solvers.paper.plan import Plan, temperature
from jumpcontrol.solvers.paper.settings import PaperSettings
from jumpcontrol.solvers.training.soap import Soap

_EXPLORATION_STD = 0.1
_PILOT_STATES = 1024


def build_networks(
    system: System, region: Region, gamma: float, seed: int, settings: PaperSettings, plan: Plan
) -> tuple[ResNetActor, ResNetCritic]:
    """The same on every rank, since nothing here draws from a rank's own stream."""
    generator, problem, like = stream(seed, "paper pilot"), system.problem, system.initial_state
    x = region.sample(_PILOT_STATES, generator).to(like)
    t = torch.linspace(0, plan.window, _PILOT_STATES).to(like)[:, None]
    sees_time = settings.time_input or region.time_span > 0
    inputs = _input_scaling(system, x, plan.window if sees_time else None)
    unit = region.action_scale if settings.action_scale is None else torch.tensor(settings.action_scale)
    low, high, scale = (
        vector.expand_as(problem.action_low).reshape(system.agents, -1).tolist()
        for vector in (problem.action_low, problem.action_high, unit)
    )
    with seeded(stream_seed(seed, "paper networks")), torch.no_grad():
        std = settings.initial_std if gamma > 0 else _EXPLORATION_STD
        actor = ResNetActor(inputs, low, high, scale, std, gamma == 0, plan.flow).to(like)
        actor.temperature.fill_(temperature(0))
        # The constructor's single precision may have rounded a bound outwards.
        actor.low.copy_(problem.action_low.view_as(actor.low))
        actor.high.copy_(problem.action_high.view_as(actor.high))
        u = actor(t, x, system).act(torch.randn(len(x), len(problem.action_low)).to(like))
        size = (system.reward(t, x, u).abs().mean(0) + gamma) * system.duration
        if system.horizon is not None:
            size = size + system.terminal_reward(x).abs().mean(0)
        critic = ResNetCritic(inputs, torch.where(size.isfinite() & (size > 0), size, 1).tolist()).to(like)
    return actor, critic


def build_optimizer(name: str, *parts: nn.Module | None) -> torch.optim.Optimizer:
    """One parameter group for each part that exists. The schedule sets their learning rates."""
    groups: list[Any] = [{"params": part.parameters()} for part in parts if part is not None]
    return Soap(groups, lr=0.0) if name == "soap" else LeanAdam(groups)


def _input_scaling(system: System, x: Tensor, window: float | None) -> dict[str, Any]:
    """Time runs from −1 to 1 over the window; observations get mean 0 and variance 1 at the states `x`."""
    seen, problem = system.observe(x).double(), system.problem
    floor = torch.full_like(seen[0, 0], -math.inf)
    if not system.has_observation:
        positive = problem.state_high.isinf() & (system.initial_state > problem.state_low)
        floor = torch.where(positive, problem.state_low, floor)
    spread, centre = torch.std_mean(log_above(seen, floor), 0)
    gain = 1 / torch.where(spread > 1e-6 * centre.abs(), spread, torch.where(centre == 0, 1, centre.abs()))
    time_gain, time_offset = (0.0, 0.0) if window is None else (2 / window, -1.0)
    return {
        "gain": [[time_gain, *row] for row in gain.tolist()],
        "offset": [[time_offset, *row] for row in (-centre * gain).tolist()],
        "floor": floor.tolist(),
    }
