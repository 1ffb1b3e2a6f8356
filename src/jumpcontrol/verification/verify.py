"""Runs the checks and reaches a verdict."""

import copy
import math

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed, stream
from jumpcontrol.model.system import System
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.region import Region
from jumpcontrol.verification.actions import check_action, path_gap
from jumpcontrol.verification.deviations import with_simulated_deviations
from jumpcontrol.verification.paths import Sample, draw_sample
from jumpcontrol.verification.report import LIMITS, Verification, judge
from jumpcontrol.verification.rivals import find_rival
from jumpcontrol.verification.subject import Subject
from jumpcontrol.verification.values import check_value, relative_residual

# A critic with a smaller relative residual, and the right value, has the right slope too.
_SMALL_RESIDUAL = 0.02
# Paths may leave the state bounds with this discounted probability.
_ESCAPES = 0.01


@torch.no_grad()
def verify(system: System, actor: Actor, critic: Critic, gamma: float, region: Region, seed: int) -> Verification:
    """Examine a policy and its critic on fresh paths. Every figure is an estimate.

    A critic with a `self_check` is a grid's table. It is only simulated, and the grid's own measures join the others.
    """
    system, generator = System(system.problem, torch.float64), stream(seed, "verification")
    actor, critic = (copy.deepcopy(net).cpu().double().requires_grad_(False) for net in (actor, critic))
    subject = Subject(system, Answer(system, actor, critic), gamma, region.to("cpu", torch.float64))
    grid, claimed = getattr(critic, "self_check", None), subject.mean_reward
    if not system.criterion.average:
        claimed = subject.answer.value(claimed.new_zeros(1, 1), subject.region.centre[None])[0]
    sample = draw_sample(subject, generator)
    if not bool(sample.x.isfinite().all() & sample.value.isfinite().all() & sample.scale.isfinite().all()):
        flaw = "undefined" if bool(sample.x.abs().nan_to_num(0).max() < 1e30) else "overflow"
        return judge([claimed.tolist(), *[[math.nan] * system.agents] * 3], {}, {}, flaw)

    figures = {} if grid is not None else {"residual": relative_residual(subject, sample, generator)}
    value = check_value(
        subject, sample, generator, grid is None and bool((figures["residual"] < _SMALL_RESIDUAL).all())
    )
    figures |= {"value_gap": value.error, "centred_gap": value.centred}
    sound = all(bool((figures[name] <= LIMITS[name]).all()) for name in ("value_gap", "centred_gap"))
    flaw = "overflow" if not bool(value.high.isfinite().all()) else "growth" if not value.vanishes else ""
    flaw = "bounds" if sample.escaped > _ESCAPES else flaw
    # A response to a critic that failed says nothing of the gain, which is then at least as uncertain as the value.
    gain = torch.zeros_like(claimed) if sound else value.high * sample.scale + value.centred * sample.variation
    gain = gain.maximum(sample.scale) if flaw else gain
    limits = dict(LIMITS)
    if grid is None:
        doubted = sound and not flaw and not value.by_residual
        measured, response_gain, limits["policy_kl"] = _action_figures(subject, sample, doubted, generator)
        figures, gain = figures | measured, gain.maximum(response_gain)
    measures = {name: float(figure.max()) for name, figure in (figures | {"gain": gain / sample.scale}).items()}
    if grid is not None:
        measures, limits = measures | grid["measures"], limits | grid["limits"]
    values = torch.stack([claimed, claimed + value.gap, value.half_width, gain]).tolist()
    noisy = bool((value.low <= LIMITS["value_gap"]).all())
    verdict = judge(values, measures, limits, flaw, noisy=noisy, grid_advice=grid["advice"] if grid else "")
    if verdict.cause:
        return verdict
    # So far, a local optimum with its own true value would pass.
    if (rival := find_rival(subject, sample, value.gap, next_seed(generator), grid is not None)) is None:
        return judge(values, measures | {"rival_gain": 0.0}, limits)
    values[3][rival.agent] = max(values[3][rival.agent], rival.gain)
    found = {"rival_gain": rival.share, "gain": max(measures["gain"], rival.gain / float(sample.scale[rival.agent]))}
    return judge(values, measures | found, limits, rival=rival.name)


def _action_figures(
    subject: Subject, sample: Sample, doubted: bool, generator: torch.Generator
) -> tuple[dict[str, Tensor], Tensor, float]:
    """The measures of the policy, its best response's gain, and the limit on the divergence from that response."""
    system, names = subject.system, ("action_gap", "action_offset", "regret", "path_gap", "policy_kl")
    if system.action_dim == 0:
        return dict.fromkeys(names, 0 * sample.scale), 0 * sample.scale, LIMITS["policy_kl"]
    check = check_action(subject, sample, generator)
    if doubted and not (subject.gamma > 0 and system.actions.choices is not None):
        check = with_simulated_deviations(subject, sample, check, generator)
    figures = check.gap, check.offset, check.regret, path_gap(subject, sample, check, generator), check.divergence
    # A divergence adds up over coordinates, and a narrow policy has a large one from a mean that is all but right.
    from_mean = LIMITS["action_offset"] * float(check.loss.max()) / (subject.gamma or math.inf)
    limit = max(LIMITS["policy_kl"] * max(1, system.action_dim / 5), min(from_mean, 0.04 * system.action_dim))
    return dict(zip(names, figures, strict=True)), check.gain, limit
