"""The paper's actor and critic for one problem, in units found from a sample of its states."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from jumpcontrol.model.randomness import seeded, stream, stream_seed
from jumpcontrol.model.system import System
from jumpcontrol.networks.resnet import ResNetActor, ResNetCritic, log_above
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.paper.hyperparameters import Hyperparameters, temperature
from jumpcontrol.solvers.paper.settings import PaperSettings
from jumpcontrol.solvers.training.soap import Soap

_EXPLORATION_STD = 0.1
_PILOT_STATES = 1024
# As a share of the value's size: a reward that hardly varies must still leave the critic room to move.
_LEAST_SPREAD = 0.05


def build_networks(
    system: System, region: Region, gamma: float, seed: int, settings: PaperSettings, hyper: Hyperparameters
) -> tuple[ResNetActor, ResNetCritic]:
    """The same on every rank, since nothing here draws from a rank's own stream."""
    rng, problem, like = stream(seed, "paper pilot"), system.problem, system.initial_state
    x = region.sample(_PILOT_STATES, rng).to(like)
    t = torch.linspace(0, hyper.window, _PILOT_STATES).to(like)[:, None]
    sees_time = settings.time_input or region.time_span > 0
    inputs = _input_scaling(system, x, hyper.window / 2, settings.time_unit, sees_time)
    unit = region.action_scale if settings.action_scale is None else torch.tensor(settings.action_scale)
    low, high, scale = (
        vector.expand_as(problem.action_low).reshape(system.agents, -1).tolist()
        for vector in (problem.action_low, problem.action_high, unit)
    )
    with seeded(stream_seed(seed, "paper networks")), torch.no_grad():
        std = settings.initial_std if gamma > 0 else _EXPLORATION_STD
        actor = ResNetActor(inputs, low, high, scale, std, gamma == 0, hyper.flow).to(like)
        actor.temperature.fill_(temperature(0))
        # The constructor's single precision may have rounded a bound outwards.
        actor.low.copy_(problem.action_low.view_as(actor.low))
        actor.high.copy_(problem.action_high.view_as(actor.high))
        u = actor(t, x, system).act(torch.randn(len(x), len(problem.action_low)).to(like))
        level, value_unit = _value_scaling(system, region, gamma, t, x, u, settings.standardise_value)
        critic = ResNetCritic(inputs, value_unit.tolist()).to(like)
        critic.net.last[:, 0, -1] = level / value_unit
    return actor, critic


def build_optimizer(name: str, *parts: nn.Module | None) -> torch.optim.Optimizer:
    """One parameter group for each part that exists. The schedule sets their learning rates."""
    groups: list[Any] = [{"params": part.parameters()} for part in parts if part is not None]
    return Soap(groups, lr=0.0) if name == "soap" else torch.optim.Adam(groups, lr=0.0, fused=True)


def _value_scaling(
    system: System, region: Region, gamma: float, t: Tensor, x: Tensor, u: Tensor, standardise: bool
) -> tuple[Tensor, Tensor]:
    """Each agent's first value and unit of value, from what these states and actions would earn if they lasted."""
    parts = [system.reward(t, x, u) * region.duration]
    if system.horizon is not None:
        parts.append(system.terminal_reward(x))
    if system.states.can_exit:
        # The exit reward need not be defined inside the domain.
        parts.append(system.exit_reward(t, x).nan_to_num(0, 0, 0))
    earned = torch.stack(parts)
    level, unit = torch.zeros_like(earned[0, 0]), earned.abs().sum(0).mean(0) + gamma * region.duration
    if standardise:
        spread, level = torch.std_mean(earned.sum(0), 0)
        unit = spread.maximum(_LEAST_SPREAD * unit)
    is_usable = unit.isfinite() & (unit > 0)
    return torch.where(is_usable, level, 0), torch.where(is_usable, unit, 1)


def _input_scaling(system: System, x: Tensor, middle: float, unit: float | None, sees_time: bool) -> dict[str, Any]:
    """Time counts from the window's `middle`, by default from −1 to 1. Observations are standardised at `x`."""
    seen, states = system.observe(x).double(), system.states
    floor = torch.full_like(seen[0, 0], -math.inf)
    if not system.has_observation:
        positive = states.faces(None)[0] & states.high.isinf() & (system.initial_state > states.low)
        floor = torch.where(positive, states.low, floor)
    spread, centre = torch.std_mean(log_above(seen, floor), 0)
    gain = 1 / torch.where(spread > 1e-6 * centre.abs(), spread, torch.where(centre == 0, 1, centre.abs()))
    time_gain, time_offset = (1 / (unit or middle), -middle / (unit or middle)) if sees_time else (0.0, 0.0)
    return {
        "gain": [[time_gain, *row] for row in gain.tolist()],
        "offset": [[time_offset, *row] for row in (-centre * gain).tolist()],
        "floor": floor.tolist(),
    }
