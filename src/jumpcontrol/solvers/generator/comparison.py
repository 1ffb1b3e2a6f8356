"""Which of two policies earns more, by simulation on common noise."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.networks.answer import Answer
from jumpcontrol.numerics.paths import Position, advance
from jumpcontrol.solvers.generator.equation import own
from jumpcontrol.solvers.generator.sampling import Paths

_PATHS, _MOST_STEPS, _REFRESH = 256, 150, 15


@torch.no_grad()
def gains(paths: Paths, first: Answer, second: Answer, gamma: float, trained: bool = False) -> Tensor:
    """`[B]`: the first policy's return less the second's, as a share of their typical size, from each of B starts.

    Where the steps run out, the last reward stands for as long again. If the critics are `trained`, the second stands
    for the rest instead, though it may exceed the first by no more than that one's size.
    """
    system, region, answers = paths.system, paths.region, (first, second)
    start = Position.at(0.0, region.sample(_PATHS, torch.Generator().manual_seed(0)))
    generators = [torch.Generator().manual_seed(1) for _ in answers]
    walkers = [replace(paths, actor=answer.actor, generator=torch.Generator().manual_seed(2)) for answer in answers]  # type: ignore[arg-type]
    positions, earned, weights, rewards = [start] * 2, [0 * start.t] * 2, [1 + 0 * start.t] * 2, [0 * start.t] * 2
    span = system.horizon or 3 * region.duration
    for index in range(_MOST_STEPS):
        if index % _REFRESH == 0:
            steps = [
                w.step(p.t, p.x.where(p.alive[:, None], start.x))[0] for w, p in zip(walkers, positions, strict=True)
            ]
            held = torch.minimum(*steps).maximum(torch.stack(steps).median() / 5)
        for i, answer in enumerate(answers):

            def behaviour(
                t: Tensor, x: Tensor, noise: Tensor, answer: Answer = answer
            ) -> Tensor | tuple[Tensor, Tensor]:
                if (policy := answer.actor(t, x, system)).deterministic:
                    return policy.centre()
                u, log_prob = policy.transform(noise)
                return u, -gamma * log_prob

            t = positions[i].t
            dt = held.minimum(paths.limit(t)).minimum((span - t).relu() / 4 + held / 30) * (t < span)
            # A recursive reward takes one critic for both, or the lower would seem to earn more.
            rules = answer.rules | {"value": second.rules["value"]}
            step, positions[i] = advance(system, behaviour, positions[i], dt, generators[i], midpoint=True, **rules)
            earned[i], weights[i], rewards[i] = earned[i] + weights[i] * step.paid, weights[i] * step.decay, step.reward
        if not any(bool((p.alive & (p.t[:, 0] < span)).any()) for p in positions):
            break
    for i, (t, x) in enumerate((p.t, p.x) for p in positions):
        rest = rewards[i] * t.minimum(span - t) + (system.terminal_reward(x) if system.horizon else 0)
        if trained:
            rest = second.value(t, x).minimum((older := first.value(t, x)) + older.abs())
        earned[i] = own(earned[i] + (weights[i] * rest).where(weights[i] > 0, 0)).nan_to_num(-1e30, -1e30, -1e30)
    size = torch.minimum(earned[0].abs().median(), earned[1].abs().median()) + 1e-30
    return ((earned[0] - earned[1]) / size).clamp(-1e6, 1)


def lead(paths: Paths, first: Answer, second: Answer, gamma: float) -> float:
    """The mean of `gains`, less three standard errors. There is none in a game, which has no one objective."""
    if paths.system.agents > 1:
        return -math.inf
    found = gains(paths, first, second, gamma, trained=True)
    found = found.clamp_max(found.quantile(0.9))  # else one path on which the second fails would hide a lead as noise
    return float(found.mean() - 3 * found.std() / len(found) ** 0.5)
