"""Letting the residual lead, at states off the paths.

Returns take many rollouts to settle, and a few paths cannot pin down many features. Meanwhile the actor exploits the
critic's errors. The residual needs no path, and may lead while a terminal reward or a high discount leaves the HJB
equation few false solutions. The returns take over where the critic cannot make it small.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal, uniform
from jumpcontrol.networks.critic import BasisCritic
from jumpcontrol.numerics.boundaries import land
from jumpcontrol.solvers.generator import tuning
from jumpcontrol.solvers.generator.conditions import Conditions
from jumpcontrol.solvers.generator.exploration import TrainingPaths
from jumpcontrol.solvers.generator.returns import Lesson, Returns


def led_by_residual(lesson: Lesson, paths: TrainingPaths, target: BasisCritic) -> Lesson:
    """With faint returns, and as many states again: beside visited ones, at other times and at any horizon."""
    system, generator, seen = paths.system, paths.generator, lesson.returns
    when, where = torch.randint(len(seen), (2, len(seen)), generator=generator).to(seen.t.device)
    t, x = seen.t[when], paths.beside(seen.x[where], tuning.JITTER * normal(tuple(seen.x.shape), generator, seen.x))
    x = _after_some_jumps(paths, t, x) if system.has_intensity else x
    x = torch.where(system.states.outside(x)[:, None], seen.x[where], x) if system.states.can_exit else x
    value = target(t, x, system)
    others = Returns(t, x, value, seen.step[when], lesson.scale(value), seen.novelty[when], 0 * seen.trust)
    if system.horizon is None:
        return replace(lesson, returns=replace(seen, trust=tuning.FAINT_RETURNS * seen.trust) + others)
    returns = replace(seen, trust=tuning.FAINT_RETURNS_TO_HORIZON * seen.trust) + others
    conditions = lesson.conditions + Conditions.at_horizon(system, x[: tuning.CONDITIONS_KEPT // 2])
    return replace(lesson, returns=returns, conditions=conditions)


def with_last_moment(lesson: Lesson, horizon: float) -> Lesson:
    """With the latest states once more, at the horizon itself. No step begins there, yet the action may be asked for.

    They are for the actor alone: the terminal reward may have a kink, and so no residual. A residual counts in
    proportion to the step, which is therefore all but 0.
    """
    seen = lesson.returns
    latest = seen[seen.t[:, 0].topk(math.ceil(tuning.AT_HORIZON * len(seen))).indices]
    last = replace(latest, t=torch.full_like(latest.t, horizon), step=1e-6 * latest.step, trust=0 * latest.trust)
    return replace(lesson, returns=seen + last)


def _after_some_jumps(paths: TrainingPaths, t: Tensor, x: Tensor) -> Tensor:
    """Half of the states jump. The actor weighs where jumps land, even if it makes them too rare for paths to see."""
    system, generator = paths.system, paths.generator
    assert system.jumps is not None
    u = paths.answer.actor(t, x, system).centre()
    sizes, _ = system.jump_nodes(t, x, u, system.jumps.nodes_for(16, 2, 2), generator)
    which = torch.randint(len(sizes), (len(x),), generator=generator).to(x.device)
    landed = land(system.states, x, x + sizes[which, torch.arange(len(x), device=x.device)])[0]
    inside = ((landed >= system.states.low) & (landed <= system.states.high)).all(1, keepdim=True)
    return torch.where(inside & (uniform((len(x), 1), generator, x) < 0.5), landed, x)
