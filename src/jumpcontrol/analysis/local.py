"""A local solution: the best plan from the initial state, and the Riccati feedback and value about it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import solve_continuous_are
from torch import Tensor

from jumpcontrol.analysis.peaks import reward_peaks
from jumpcontrol.analysis.plans import Model, Plans, backward_pass, optimise
from jumpcontrol.analysis.traits import Traits
from jumpcontrol.model.system import System
from jumpcontrol.numerics.region import Region

# The least and the most even steps of a plan, and the numbers that its Hessians may hold.
_STEPS, _NUMBERS = (60, 120), 2e7
# Without a horizon a plan lasts this many durations, or else this many time scales.
_DURATIONS, _TIME_SCALES = 3.0, 60.0
# The most iterations, and the relative gain that ends them. With noise, no plan is exact anyway.
_WITH_NOISE, _WITHOUT = (24, 1e-3), (60, 1e-6)
# A plan that goes this many spreads away has diverged.
_FARTHEST = 1e4


@dataclass(frozen=True)
class Expansion:
    """At K `times`, about the `state [K,d]`: V ≈ value + slope·δ + δᵀ·curvature·δ/2, and u ≈ action + gain·δ."""

    times: Tensor
    state: Tensor
    action: Tensor
    gain: Tensor
    value: Tensor
    slope: Tensor
    curvature: Tensor

    def averaged(self) -> "Expansion":
        """The mean over time, which then holds at all times."""
        span = self.times[-1] - self.times[0]
        return Expansion(*(torch.trapezoid(part, self.times, dim=0)[None] / span for part in vars(self).values()))


@dataclass(frozen=True)
class LocalSolution:
    """The plan's `states [K,d]` at its `times`. Without a horizon, the `expansion` holds at one late state for ever."""

    times: Tensor
    states: Tensor
    expansion: Expansion | None


@torch.no_grad()
def local_solution(system: System, region: Region, traits: Traits) -> LocalSolution | None:
    """None where the problem has no such solution, or none was found."""
    bounds = torch.stack([system.actions.low, system.actions.high]).masked_fill(~traits.singular, torch.inf)
    poles = torch.cat([traits.poles, bounds.amin(0).masked_fill(traits.singular.all(0), torch.inf)])
    model, d = Model(system, region, poles), system.state_dim
    times = _times(system, region, int(_NUMBERS / len(model.unit) ** 2))
    if len(times) < 10:
        return None
    guesses = torch.cat([region.centre[None], reward_peaks(system, region)])
    guesses = guesses[: 1 + int(_NUMBERS / 200 / len(times) / len(model.unit) ** 2)]
    guesses = model.pack(torch.cat([guesses, region.action_centre.expand(len(guesses), -1)], 1))[:, :d]
    weights = torch.ones_like(guesses[:, 0])
    # A heavy terminal reward traps plans, so some start with little of it.
    if system.horizon is None:
        weights = 1e-2 * weights
    else:
        guesses, weights = torch.cat([guesses, guesses[:1]]), torch.cat([weights, 1e-3 * weights[:1]])
    try:
        plans = optimise(model, times, 0 * guesses, guesses, weights, *(_WITH_NOISE if traits.diffuses else _WITHOUT))
    except torch.linalg.LinAlgError:
        return None
    plan = plans[plans.earned.argmax()[None]]
    if not bool(plan.earned.isfinite() & (plan.states.abs().max() < _FARTHEST)):
        return None
    # Where the plan is not quite optimal, its exact quadratic model may have no maximum.
    expansion = _about(model, times, plan, None) or _about(model, times, plan, torch.full_like(plan.earned, 1e-6))
    return LocalSolution((times[1:] + times[:-1]) / 2, model.unpack(plan.points[:, 0])[0][:, :d], expansion)


def _about(model: Model, times: Tensor, plan: Plans, damping: Tensor | None) -> Expansion | None:
    t, system = (times[1:] + times[:-1]) / 2, model.system
    try:
        drift, reward = model.quadratic(t, plan, damping)
        late = len(t) // 2
        if system.horizon is not None or damping is not None:
            values = backward_pass(model, times, plan, torch.ones_like(plan.earned), damping).values[:, 0]
            parts = t, plan.points[:, 0], drift[:, 0], reward[:, 0], (values[1:] + values[:-1]) / 2
            return _expansion(model, *(parts if system.horizon else (part[late, None] for part in parts)))
        value = _stationary_value(drift[late, 0], reward[late, 0], max(system.discount, 1e-6 / model.region.duration))
        return _expansion(model, 0 * t[:1], plan.points[late], drift[late], reward[late], value[None])
    except (torch.linalg.LinAlgError, np.linalg.LinAlgError, ValueError):
        return None


def _times(system: System, region: Region, most: int) -> Tensor:
    """Even steps, which shrink towards the start, and towards a horizon, where values change fastest."""
    span = system.horizon or min(_DURATIONS * region.duration, _TIME_SCALES * region.time_scale)
    count = min(max(round(3 * span / region.time_scale), _STEPS[0]), _STEPS[1], most)
    step, times = span / count, [span * k / count for k in range(count + 1)]
    times += [step * 2.0**-k for k in range(1, 4)]
    if system.horizon is not None and count >= _STEPS[0]:
        layer = [6 * step * 0.8**k for k in range(round(math.log(1e-3) / math.log(0.8)))]
        times = [time for time in times if time < span - 6.5 * step] + [span - left for left in layer] + [span]
    dates = [date for date in region.dates if date < span][: count // 2]
    times = [time for time in times if time in (0, span) or all(abs(time - date) > step / 4 for date in dates)]
    return region.centre.new_tensor(sorted({*times, *dates}))


def _stationary_value(drift: Tensor, reward: Tensor, discount: float) -> Tensor:
    """The algebraic Riccati equation, with the constant 1 as a further state."""
    size = 1 + len(drift)
    moves, cost = torch.nn.functional.pad(drift, (0, 0, 1, 0)).cpu().double().numpy(), -reward.cpu().double().numpy()
    scale = np.abs(cost[1:size, 1:size]).max() + np.abs(cost[1:size, 0]).max() + 1e-100
    cost = (cost + cost.T) / (2 * scale)
    matrices = moves[:, :size] - discount / 2 * np.eye(size), moves[:, size:], cost[:size, :size], cost[size:, size:]
    return torch.from_numpy(-scale * solve_continuous_are(*matrices, s=cost[:size, size:])).to(drift)


def _expansion(
    model: Model, t: Tensor, points: Tensor, drift: Tensor, reward: Tensor, value: Tensor
) -> Expansion | None:
    """In the problem's units, with the feedback that maximises the Hamiltonian. None if that has no maximum."""
    d = model.system.state_dim
    factor, failed = torch.linalg.cholesky_ex(-reward[:, 1 + d :, 1 + d :])
    gain = torch.cholesky_solve(reward[:, 1 + d :, : 1 + d] + drift[..., 1 + d :].mT @ value[:, 1:], factor)
    if bool(failed.any()) or not bool(gain.isfinite().all()):
        return None
    best, unit = model.unpack(points + torch.nn.functional.pad(gain[..., 0], (d, 0)))
    # A plan holds an integer state for ever, which overstates its effect. So that is left out.
    spread = unit[:, None, :d].masked_fill(model.system.states.integer, torch.inf)
    gain = gain[..., 1:] * unit[:, d:, None]
    slope, curvature = value[:, 0, 1:] / spread[:, 0], value[:, 1:, 1:] / spread / spread.mT
    return Expansion(t, best[:, :d], best[:, d:], gain / spread, value[:, 0, 0] / 2, slope, curvature)
