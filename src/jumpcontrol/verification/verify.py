"""Runs the checks and reaches a verdict."""

import math

import torch

from jumpcontrol.model.randomness import stream
from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.structure import is_smooth
from jumpcontrol.reporting.comparison import in_double_precision
from jumpcontrol.verification.answer import Answer
from jumpcontrol.verification.improvement import estimate_improvement
from jumpcontrol.verification.policy_value import estimate_value
from jumpcontrol.verification.populations import Populations, simulate_populations
from jumpcontrol.verification.report import Verification, judge
from jumpcontrol.verification.sensitivity import path_gap


@torch.no_grad()
def verify(system: System, actor: Actor, critic: Critic, gamma: float, region: Region, seed: int) -> Verification:
    """Examine a policy and its critic on fresh paths. Every figure is an estimate."""
    system, actor, critic = in_double_precision(system, actor, critic)
    region = region.to("cpu", torch.float64)
    answer, generator = Answer(system, actor, critic, gamma, region), stream(seed, "verification")
    paths = simulate_populations(answer, generator)
    if len(paths.time) == 0 or not bool(paths.x.isfinite().all() & paths.weight.isfinite().all()):
        unknown = [math.nan] * system.agents
        return judge(paths.starts[0].tolist(), unknown, unknown, unknown, {}, "paths", system.action_dim)
    value = estimate_value(answer, paths, generator)
    better = estimate_improvement(answer, paths, generator)
    scale = value.scale.clamp_min(1e-300)
    measures = {
        "value_gap": value.error / scale,
        "residual": value.residual,
        "gain": better.gain / scale,
        "action_gap": better.action_error,
        "path_gap": path_gap(answer, paths, better.relative_change, generator),
        "policy_kl": better.divergence,
    }
    flaw = "bounds" if paths.escaped > 0.01 else "growth" if not value.vanishes else ""
    if not flaw and not _critic_is_smooth(answer, paths):
        flaw = "kink"
    critic_value, simulated, half_width, gain = torch.stack(
        [value.critic, value.simulated, value.half_width, better.gain]
    ).tolist()
    worst = {name: float(measure.max()) for name, measure in measures.items()}
    return judge(critic_value, simulated, half_width, gain, worst, flaw, system.action_dim)


def _critic_is_smooth(answer: Answer, paths: Populations) -> bool:
    """The generator cannot see a kink, so the other checks hold only for a critic without one."""
    t, x = paths.t[:-1].flatten(0, 2), paths.x[:-1].flatten(0, 2)
    every = max(1, len(x) * max(answer.system.agents, x.shape[1] // 10) // 256)
    t, x = t[::every], x[::every]
    return is_smooth(answer.value, t, x, 0.0, 0.4 * answer.region.length(x))
