"""Fresh paths of the learned policy, in small populations that each share a start and a clock.

Much of a value can come from rare paths on which it grows large, as it does with compounding wealth. So
paths with a large value are split, those with a small one are thinned, and weights keep every mean unbiased.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal, uniform
from jumpcontrol.numerics.simulator import Step, draw_noise, euler_step
from jumpcontrol.numerics.speeds import speeds
from jumpcontrol.verification.answer import Answer

# The populations in order: from the initial state, the same at twice the step, and from around it.
FINE, COARSE, AROUND = slice(0, 8), slice(8, 12), slice(12, 24)
_POPULATIONS = 24
_BLOCK = 6
_MOST_BLOCKS = 100
# A population stops once discounting has left this share of its value.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Populations:
    """G populations of P paths, recorded once in each of K blocks of steps, at a random step of the block.

    Attributes:
        t, x: `[K+1,G,P,·]`; the last record is where the paths ended.
        weight: `[K+1,G,P]`; a weighted sum over P is a mean over the policy's paths.
        discounting: `[K+1,G]`, e^(−β·elapsed), averaged over the block.
        time: `[K,G]`, the length of each block.
        starts: the starts' values `[G,n]`.
        escaped: the discounted share of paths that the dynamics carried out of the state bounds.
    """

    t: Tensor
    x: Tensor
    weight: Tensor
    discounting: Tensor
    time: Tensor
    starts: Tensor
    escaped: float

    @property
    def step(self) -> float:
        """A typical time step of the fine populations."""
        lengths = self.time[:, FINE]
        return float(lengths[lengths > 0].median()) / _BLOCK

    def thinned(self, size: int, generator: torch.Generator) -> "Populations":
        """At most `size` paths of each population, at random."""
        whole = self.weight.shape[-1]
        kept = torch.randperm(whole, generator=generator)[:size]
        weight = self.weight[:, :, kept] * (whole / len(kept))
        return replace(self, t=self.t[:, :, kept], x=self.x[:, :, kept], weight=weight)


def simulate_populations(answer: Answer, generator: torch.Generator) -> Populations:
    system, region = answer.system, answer.region
    size = 24 if system.state_dim * system.agents <= 100 else 8 if system.state_dim <= 50 else 3
    start = region.sample(_POPULATIONS, generator)
    start[: AROUND.start] = region.centre
    began = uniform((_POPULATIONS, 1), generator, start) * region.time_span
    began[: AROUND.start] = 0
    starts = answer.value(began, start)
    unit = starts.square().mean(0).sqrt().clamp_min(1e-300)
    t, x = began.repeat_interleave(size, 0), start.repeat_interleave(size, 0)
    weight = x.new_full((_POPULATIONS, size), 1 / size)
    stride = x.new_ones(_POPULATIONS)
    stride[COARSE] = 2
    records, lengths, escaped = [], [], 0.0

    def discounting() -> Tensor:
        return torch.exp(-system.discount * (t[::size] - began))[:, 0]

    for _ in range(_MOST_BLOCKS):
        importance = (answer.value(t, x).abs() / unit).mean(1).reshape(weight.shape) + 0.3
        dt = _step_size(answer, t, x, generator).reshape(weight.shape).quantile(0.1, dim=1) * stride
        if system.horizon is None:
            dt = dt * (discounting() * (weight * importance).sum(1) > _NEGLIGIBLE)
        else:
            left = (system.horizon - t[::size, 0]).clamp_min(0) / _BLOCK
            dt = torch.minimum(dt.clamp_min(system.horizon / (_BLOCK * (_MOST_BLOCKS - 1))), left)
            dt = dt * (left > 1e-12 * system.horizon)
        if not bool((dt > 0).any()):
            break
        x, weight = _resample(x, weight, importance, generator)
        turn, average = _recording(system.discount * dt * _BLOCK, generator)
        turn, steps = turn.repeat_interleave(size)[:, None], dt.repeat_interleave(size)[:, None]
        when, where, factor = t, x, discounting() * average
        for index in range(_BLOCK):
            u = answer.act(t, x, generator)
            step = euler_step(system, t, x, u, steps, draw_noise(system, len(x), generator))
            when, where = torch.where(turn == index, t, when), torch.where(turn == index, x, where)
            if bool(step.escaped.any()):
                leaving = _truly_leaves(answer, t, x, u, step, generator).reshape(weight.shape)
                escaped += float(((weight * leaving).sum(1) * discounting() * (dt > 0)).mean())
            t, x = t + steps, step.state
        records.append((when, where, weight, factor))
        lengths.append(dt * _BLOCK)
        if not bool(x.isfinite().all()):
            break
    records.append((t, x, weight, discounting()))
    times, states, weights, discounts = (torch.stack(part) for part in zip(*records, strict=True))
    shape = (*weights.shape, -1)
    time = torch.stack(lengths) if lengths else x.new_zeros(0, _POPULATIONS)
    return Populations(times.reshape(shape), states.reshape(shape), weights, discounts, time, starts, min(escaped, 1.0))


def _recording(decay: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Over a block that discounts by e^(−decay): a step drawn in proportion to its discount, and the mean discount."""
    lost = -torch.expm1(-decay.clamp_min(1e-9))
    share = -torch.log1p(-lost * uniform(tuple(decay.shape), generator, decay)) / decay.clamp_min(1e-9)
    return (share * _BLOCK).long().clamp_max(_BLOCK - 1), lost / decay.clamp_min(1e-9)


def _step_size(answer: Answer, t: Tensor, x: Tensor, generator: torch.Generator) -> Tensor:
    """For each path a step that moves it little, and that is short beside the controlled drift's time constant."""
    system, length = answer.system, answer.region.length(x)
    nudge = 1e-3 * normal(tuple(x.shape), generator, x)
    seed = int(torch.randint(2**31, (), generator=generator))

    def motion(states: Tensor) -> tuple[Tensor, Tensor]:
        same = torch.Generator().manual_seed(seed)
        return speeds(system, t, states, answer.act(t, states, same), same)

    (drift, variance), (nudged, _) = motion(x), motion(x + nudge * length)
    stiffness = ((nudged - drift) / length).norm(dim=1) / nudge.norm(dim=1)
    rate = (drift.abs() / length).amax(1) / 0.15 + (variance / length**2).amax(1) / 0.25**2 + stiffness / 0.15
    least = (12 if answer.region.time_span == 0 else 24) / min(system.duration, system.problem.period or math.inf)
    return 1 / rate.nan_to_num(0).clamp(least, max(least, 1e3 / answer.region.time_scale))


def _resample(x: Tensor, weight: Tensor, importance: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Systematic resampling in proportion to weight × importance, in populations where that has grown uneven."""
    size, mass = weight.shape[1], (weight * importance).nan_to_num(1, 1e300)
    share = mass / mass.sum(1, keepdim=True)
    levels = (torch.arange(size) + uniform((len(weight), 1), generator, x)) / size
    parent = torch.searchsorted(share.cumsum(1), levels).clamp_max(size - 1)
    uneven = size * share.square().sum(1, keepdim=True) > 1.5
    parent = torch.where(uneven, parent, torch.arange(size))
    weight = torch.where(uneven, (weight / (share * size)).gather(1, parent), weight)
    return x[(parent + size * torch.arange(len(weight))[:, None]).flatten()], weight


def _truly_leaves(answer: Answer, t: Tensor, x: Tensor, u: Tensor, step: Step, generator: torch.Generator) -> Tensor:
    """`[B]`: escapes that a shorter step would not avoid, as the push outward does not fade at the bound."""
    system, low, high = answer.system, answer.region.low, answer.region.high
    inward = torch.where(x - low < high - x, 1.0, -1.0)
    bound = torch.where(inward > 0, low, high)
    crossed = (step.state - bound).abs() < 0.11 * (x - bound).abs()
    near = torch.where(crossed, bound + 1e-4 * (x - bound), x)
    drift, variance = speeds(system, t, x, u, generator)
    near_drift, near_variance = speeds(system, t, near, answer.act(t, near, generator), generator)
    pushed = (inward * near_drift < -0.3 * drift.abs()) | (near_variance > 0.3 * variance)
    leaves = (pushed & crossed).any(1)
    landed = x[step.jumped] + step.jumps
    leaves[step.jumped[((landed < low) | (landed > high)).any(1)]] = True
    return leaves & step.escaped
