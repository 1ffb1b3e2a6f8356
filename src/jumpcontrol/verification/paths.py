"""Fresh paths of a strategy, and the states at which a user would read the answer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed, uniform
from jumpcontrol.model.system import System, variances
from jumpcontrol.numerics.paths import Behaviour, Position, StoppingRule, Transition, advance
from jumpcontrol.numerics.speeds import AdaptiveStep
from jumpcontrol.verification.subject import Subject

# Step lengths are found anew this often, and no path's is shorter than this share of the median.
_REFRESH, _SHORTEST = 2, 0.1
_PILOT_PATHS, _PILOT_STEPS, _PILOT_DURATIONS = 128, 150, 2.0
_STATES = 512
# Of the states that are examined, this share are starts. The rest lie along paths, before this share of the horizon.
_STARTS, _LATEST = 0.25, 0.95


@dataclass(frozen=True)
class Strategy:
    behaviour: Behaviour
    stops: StoppingRule | None


def follow(
    subject: Subject,
    strategy: Strategy,
    start: Position,
    seed: int,
    most: int,
    stride: Tensor | float = 1.0,
    schedule: list[Tensor] | None = None,
) -> Iterator[tuple[Transition, Position, Tensor]]:
    """At most `most` midpoint steps, within which any horizon is reached. Each comes with its intended length.

    Lengths are those of `schedule` while it lasts, and then `stride` times the adaptive ones, which are added to it.
    One seed is one noise.
    """
    system, position = subject.system, start
    noise, probes = torch.Generator().manual_seed(seed), torch.Generator().manual_seed(seed + 1)
    fewest = 12 if subject.region.time_span == 0 else 24
    rule = AdaptiveStep(system, subject.region, strategy.behaviour, probes, fewest=fewest)
    stride, usual = torch.as_tensor(stride), None
    for index in range(most):
        alive = position.alive
        if schedule is not None and index < len(schedule):
            dt = schedule[index]
        else:
            if usual is None or index % _REFRESH == 0:
                usual = rule(position.t, torch.where(alive[:, None], position.x, system.initial_state))
                usual = usual.clamp_min(_SHORTEST * usual[alive].median())
            dt = usual * stride
            if system.horizon is not None:
                dt = dt.maximum((system.horizon - position.t) / (most - index) * stride / stride.min())
            if schedule is not None:
                schedule.append(dt)
        step, position = advance(system, strategy.behaviour, position, dt, noise, strategy.stops, midpoint=True)
        yield step, position, dt
        if not bool(position.alive.any()):
            return


@dataclass(frozen=True)
class Sample:
    """N states in random order, from the start region and the policy's paths.

    Attributes:
        value: `[N,n]`, the answer's.
        occupation: `[N,1]`; the mean of g times this stands for E∫e^(−βt) g dt along the paths.
        scale: `[n]`, the typical size of the value, or of the long-run mean.
        variation: `[n]`, how much the value and the reward over a duration vary. A constant reward adds nothing.
        step: a typical length of a step.
        escaped: the discounted share of paths that the dynamics carried out of the state bounds.
    """

    t: Tensor
    x: Tensor
    value: Tensor
    occupation: Tensor
    scale: Tensor
    variation: Tensor
    step: float
    escaped: float


def typical(values: Tensor) -> Tensor:
    """The root mean square over the first axis, with the largest tenth cut down so that no outlier sets it."""
    sizes = values.abs()
    return sizes.minimum(sizes.quantile(0.9, dim=0)).square().mean(0).sqrt()


def draw_sample(subject: Subject, generator: torch.Generator) -> Sample:
    """Half of the paths leave from the initial state, and the rest from around it, half of those at a later time."""
    system, region, paths = subject.system, subject.region, subject.count(_PILOT_PATHS)
    x, t = region.sample(paths, generator), uniform((paths, 1), generator, region.centre) * region.time_span
    t = t * (_LATEST if system.horizon else 1 if system.criterion.period else 0.5)
    x[: paths // 2], t[: 3 * paths // 4] = region.centre, 0
    own, steps = Strategy(subject.behaviour, subject.answer.stopping_rule), []
    for step, end, _ in follow(subject, own, Position.at(t, x), next_seed(generator), _PILOT_STEPS):
        steps.append(step)
        if system.horizon is None and float((end.t - t)[end.alive].median()) > _PILOT_DURATIONS * region.duration:
            break
    when, where, dt, reward, alive = (
        torch.cat([getattr(step, name) for step in steps]) for name in ("t", "x", "dt", "reward", "alive")
    )
    discounting = torch.exp(-system.discount * (when - t.repeat(len(steps), 1)))[:, 0].nan_to_num(0)
    chance = alive * discounting.sqrt() * (when[:, 0] <= _LATEST * (system.horizon or math.inf))
    chance = chance * (1 - _STARTS) / chance.sum()
    chance[paths // 2 : paths] += _STARTS / (paths - paths // 2)
    chosen = torch.multinomial(chance, subject.count(_STATES), replacement=True, generator=generator)
    occupation = discounting[:, None] * dt
    # What lies beyond the last step is taken to be like the last half of the steps.
    if system.discount > 0 and system.horizon is None:
        late, rest = len(steps) // 2 * paths, (discounting[-paths:] * end.alive).sum() / system.discount
        occupation[late:] *= 1 + rest / occupation[late:].sum().clamp_min(1e-300)
    occupation = occupation[chosen] / (chance[chosen, None] * (occupation.sum() if system.criterion.average else paths))
    t, x, reward = when[chosen] * (region.time_span > 0), where[chosen], reward[chosen]
    value, swing = subject.answer.value(t, x), typical(reward - reward.median(0).values)
    variation = typical(value - value.median(0).values) + swing * region.duration
    scale = subject.mean_reward.abs().maximum(swing / 10) if system.criterion.average else typical(value)
    # Only where the value is all but zero does the rewards' own size count.
    scale = scale.maximum(1e-3 * (occupation * reward.abs()).mean(0)).clamp_min(1e-100)
    left = torch.stack([_leaves(subject, step) for step in steps]) * discounting.reshape(len(steps), paths)
    usual = float(dt[dt > 0].median().nan_to_num(region.time_scale))
    return Sample(t, x, value, occupation, scale, variation, usual, float(left.amax(0).mean()))


def _leaves(subject: Subject, step: Transition) -> Tensor:
    """`[B]`: escapes that a shorter step would not avoid: by a jump, or where the push outward lasts to the bound."""
    rows = (step.escaped & (step.jumps == 0).all(1)).nonzero()[:, 0]
    if len(rows) == 0:
        return step.escaped
    system, t, x, u = subject.system, step.t[rows], step.x[rows], step.u[rows]
    states, (drift, variance) = system.states, _motion(system, t, x, u)
    lower = x - states.low < states.high - x
    bound, inward = torch.where(lower, states.low, states.high), torch.where(lower, 1.0, -1.0)
    plain, held = (torch.where(lower, *states.faces(kind)) for kind in (None, "constrain"))
    # The face in question is the one that the step's own motion reaches first.
    reach = ((-inward * drift * step.dt[rows]).relu() + step.diffused[rows].abs()) / (x - bound).abs().clamp_min(1e-300)
    crossed = (plain | held) & (reach == (reach * (plain | held)).amax(1, keepdim=True))
    near = torch.where(crossed, bound + 1e-4 * plain * (x - bound), x)
    there = _motion(system, t, near, subject.answer.action(t, near))
    pushed = (inward * there[0] < -0.3 * drift.abs() - 1e-9) | (there[1] > 0.3 * variance)
    return step.escaped.index_copy(0, rows, (pushed & crossed).any(1))


def _motion(system: System, t: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    return system.net_drift(t, x, u), variances(system.diffusion(t, x, u))
