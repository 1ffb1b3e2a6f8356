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
from jumpcontrol.verification.actions import ActionCheck, check_action, path_gap
from jumpcontrol.verification.deviations import with_simulated_deviations
from jumpcontrol.verification.paths import Sample, draw_sample
from jumpcontrol.verification.report import LIMITS, Findings, Verification
from jumpcontrol.verification.residuals import relative_residual
from jumpcontrol.verification.rivals import find_rival
from jumpcontrol.verification.subject import Subject
from jumpcontrol.verification.values import check_value

# A critic has the right slope if its relative residual and the error of its value are both below this.
_ACCURATE = 0.02
# Paths may leave the state bounds with this discounted probability.
_ESCAPES = 0.01
# No simulation will excuse an action that is this many times past its limit.
_HOPELESS = 30


@torch.no_grad()
def verify(system: System, actor: Actor, critic: Critic, gamma: float, region: Region, seed: int) -> Verification:
    """Examine a policy and its critic on fresh paths. Every figure is an estimate."""
    system, generator = System(system.problem, torch.float64), stream(seed, "verification")
    actor, critic = copy.deepcopy((actor, critic))
    for network in (actor, critic):
        network.cpu().double().requires_grad_(False)
    subject = Subject(system, Answer(system, actor, critic), gamma, region.to("cpu", torch.float64))
    claimed = subject.mean_reward
    if not system.criterion.average:
        claimed = subject.answer.value(claimed.new_zeros(1, 1), subject.region.centre[None])[0]
    sample = draw_sample(subject, generator)
    if not bool(sample.x.isfinite().all() & sample.value.isfinite().all() & sample.scale.isfinite().all()):
        flaw = "undefined" if bool(sample.x.abs().nan_to_num(0).max() < 1e30) else "overflow"
        unknown = claimed * math.nan
        return Findings(claimed, unknown, unknown, unknown, flaw=flaw).verdict()
    findings = _examine(subject, sample, claimed, generator)
    # So far, a local optimum with its own true value would pass.
    if not findings.verdict().cause:
        findings.measures["rival_gain"] = 0.0
        if rival := find_rival(subject, sample, findings.gap, next_seed(generator)):
            findings.gain[rival.agent] = max(float(findings.gain[rival.agent]), rival.gain)
            findings.rival, findings.measures["rival_gain"] = rival.name, rival.share
            findings.note(gain=findings.gain / sample.scale)
    return findings.verdict()


def _examine(subject: Subject, sample: Sample, claimed: Tensor, generator: torch.Generator) -> Findings:
    """The critic against its policy, and the policy against its critic. A grid's table is only simulated."""
    system, grid = subject.system, subject.self_check
    action = check_action(subject, sample, generator) if grid is None and system.action_dim > 0 else None
    hopeful = sample.escaped <= _ESCAPES and (action is None or action.regret.max() < _HOPELESS * LIMITS["regret"])
    value = check_value(subject, sample, generator, bool(hopeful))
    findings = Findings(claimed, value.gap, value.half_width, torch.zeros_like(claimed), grid=grid)
    findings.note(value_gap=value.error if grid is None else value.low, centred_gap=value.centred)
    findings.noisy = bool((value.low <= LIMITS["value_gap"]).all())
    flaws = {
        "bounds": sample.escaped > _ESCAPES,
        "overflow": not value.high.isfinite().all(),
        "growth": not value.vanishes,
    }
    findings.flaw = next((name for name, found in flaws.items() if found), "")
    if failed := bool(findings.verdict().cause):
        # A response to a critic that failed says nothing of the gain, which is at least as uncertain as the value.
        findings.gain = value.high.clamp_min(bool(findings.flaw)) * sample.scale + value.centred * sample.variation
    if grid is None:
        residual = relative_residual(subject, sample, generator)
        findings.note(residual=residual)
        findings.measures |= dict.fromkeys(("action_gap", "action_offset", "regret", "path_gap", "policy_kl"), 0.0)
        if action is not None:
            trusted = value.by_residual and bool((residual.maximum(value.high) < _ACCURATE).all())
            if hopeful and not (failed or trusted or (subject.gamma > 0 and system.actions.choices is not None)):
                action = with_simulated_deviations(subject, sample, action, generator)
            _note_action(findings, subject, action, path_gap(subject, sample, action, generator))
    findings.note(gain=findings.gain / sample.scale)
    return findings


def _note_action(findings: Findings, subject: Subject, action: ActionCheck, along_paths: Tensor) -> None:
    findings.gain = findings.gain.maximum(action.gain)
    findings.note(action_gap=action.gap, action_offset=action.offset, regret=action.regret)
    findings.note(path_gap=along_paths, policy_kl=action.divergence)
    # A divergence adds up over coordinates, and a narrow policy has a large one from a mean that is all but right.
    size, from_mean = (
        subject.system.action_dim,
        LIMITS["action_offset"] * action.loss.max() / (subject.gamma or math.inf),
    )
    findings.limits["policy_kl"] *= max(1, size / 5, min(float(from_mean) / LIMITS["policy_kl"], 4 * size))
