"""How far a small error in the action carries the paths. Where the state compounds, it builds up without limit."""

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed
from jumpcontrol.numerics.paths import behaviour_of, follow
from jumpcontrol.reporting.comparison import on_paths
from jumpcontrol.verification.answer import Answer
from jumpcontrol.verification.populations import Populations

_STEPS = 200
_DURATIONS = 3.0
_LARGEST_CHANGE = 0.2


def path_gap(answer: Answer, paths: Populations, relative_change: Tensor, generator: torch.Generator) -> Tensor:
    """`[n]`: the relative squared change of the value along paths, on common noise, if the actions so change."""
    system, problem, seed = answer.system, answer.system.problem, next_seed(generator)
    step = paths.step
    duration = min(system.horizon or _DURATIONS * system.duration, _STEPS * step)
    steps = max(1, round(duration / step))
    start = answer.region.centre.expand(max(4, min(256, 640 // system.state_dim)), -1)
    own = behaviour_of(answer.actor, system)

    def corrected(t: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        u = own(t, x, noise)
        moved = u * (1 + relative_change.clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE))
        return moved.clamp((u + problem.action_low) / 2, (u + problem.action_high) / 2)

    kept = range(0, steps + 1, max(1, steps // 20))
    followed = (follow(system, behaviour, start, 0.0, duration, steps, seed, kept) for behaviour in (own, corrected))
    value, other = (on_paths(answer.value, path.times, path.states) for path in followed)
    return (other - value).square().sum((0, 1)) / value.square().sum((0, 1)).clamp_min(1e-300)
