"""With a horizon, the terminal reward already says which solution of the HJB equation is the value.

The residual can then lead, and carries that reward back to time 0 in a few steps. Returns take many rollouts, and
meanwhile the actor exploits their errors. They take over only where the critic cannot make the residual small.
"""

from dataclasses import replace

import torch

from jumpcontrol.model.randomness import normal
from jumpcontrol.networks.critic import BasisCritic
from jumpcontrol.solvers.generator import tuning
from jumpcontrol.solvers.generator.conditions import Conditions
from jumpcontrol.solvers.generator.exploration import TrainingPaths
from jumpcontrol.solvers.generator.returns import Lesson, Returns


def led_by_residual(lesson: Lesson, paths: TrainingPaths, target: BasisCritic) -> Lesson:
    """The returns all but left out, and as many states again: visited ones, at other times and at the horizon."""
    system, generator, seen = paths.system, paths.generator, lesson.returns
    when, where = torch.randint(len(seen), (2, len(seen)), generator=generator).to(seen.t.device)
    t, x = seen.t[when], paths.beside(seen.x[where], tuning.JITTER * normal(tuple(seen.x.shape), generator, seen.x))
    x = torch.where(system.states.outside(x)[:, None], seen.x[where], x) if system.states.can_exit else x
    value = target(t, x, system)
    others = Returns(t, x, value, seen.step[when], lesson.scale(value), seen.novelty[when], 0 * seen.trust)
    returns = replace(seen, trust=tuning.FAINT_RETURNS * seen.trust) + others
    conditions = lesson.conditions + Conditions.at_horizon(system, x[: tuning.CONDITIONS_KEPT // 2])
    return replace(lesson, returns=returns, conditions=conditions)
