"""What a strategy earns beyond the answer's value V, by three estimators that share their paths.

Each sums discounted terms δ along a path. The plain δ = paid + decay·V(next) − V sum to the return less V. The
corrected ones leave out ∇V·σΔW and the compensated jumps of V, which have mean zero for any V. The third kind is the
HJB residual times dt: it has neither noise nor the step's bias if V is right, but it cannot see a kink.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.numerics.boundaries import land
from jumpcontrol.numerics.paths import Position, Transition
from jumpcontrol.numerics.simulator import confine
from jumpcontrol.verification.paths import Sample
from jumpcontrol.verification.residuals import ResidualTerms
from jumpcontrol.verification.subject import Subject

# Paths end once discounting has left this share of their value, or after this many durations of a long-run mean.
_NEGLIGIBLE, _DURATIONS = 0.02, 2.0
# ∇V·σΔW is a difference over this share of the shock, and the jumps' mean takes this many marks.
_SHOCK_SHARE, _MARKS = 0.3, 2


@dataclass(frozen=True)
class Returns:
    """Gaps are `[2,B,n]`: in what is maximised, and in V. The two differ under a long-run mean alone.

    Attributes:
        gap: plain or corrected, whichever has less noise.
        by_residual: the third kind, if it was asked for.
        unextended: `[2,B,n]`, the sums of the plain and of the corrected δ, as far as the paths went.
        escaped: `[B]`, whether a path was held back at a bound.
        vanishes: whether the discounted value dies out.
    """

    gap: Tensor
    by_residual: Tensor | None
    unextended: Tensor
    escaped: Tensor
    vanishes: bool


def measure_returns(
    subject: Subject,
    sample: Sample,
    start: Position,
    steps: Iterable[tuple[Transition, Position, Tensor]],
    seed: int,
    with_residual: bool = False,
) -> Returns:
    """Consume `steps`, which lead on from `start`, until the rest is negligible, and extend the sums to the end."""
    system, generator = subject.system, torch.Generator().manual_seed(seed + 2)
    value, weight, escaped = _value(subject, start.t, start.x), torch.ones_like(start.t), ~start.alive
    # A reward is still to come where V is near 0, so sizes are |V| plus this.
    floor, residuals = 0.3 * sample.scale, ResidualTerms(subject, generator, len(value))
    first, records = (value.abs() + floor).mean(0), []
    for step, end, _ in steps:
        after = _value(subject, end.t, torch.where(end.alive[:, None], end.x, system.initial_state))
        plain = (step.paid - subject.mean_reward * step.dt + step.decay * after - value) * step.alive[:, None]
        corrected = plain - _martingale(subject, step, end, value, generator)
        size = torch.ones_like(value) if system.criterion.average else value.abs() + floor
        decline, ended = value.sign() * (step.paid - corrected), size * (step.alive & ~end.alive)[:, None]
        records.append(weight * torch.stack([plain, corrected, decline, size * step.dt, ended]))
        if with_residual:
            residuals.note(step, end, weight)
        value, weight, escaped = after, weight * step.decay, escaped | step.escaped
        if system.criterion.average:
            if float((end.t - start.t).median()) > _DURATIONS * subject.region.duration:
                break
        elif system.horizon is None and bool(((weight * (value.abs() + floor)).mean(0) < _NEGLIGIBLE * first).all()):
            break
    plain, corrected, decline, occupied, ended = torch.stack(records, 1)
    deltas = torch.stack([plain, corrected, *([residuals.terms()] if with_residual else [])])
    late, sums, vanishes = slice(len(plain) // 2, None), deltas.sum(1), True
    span = occupied[late].sum(0).clamp_min(1e-300)
    rates = deltas[:, late].sum(1) / span
    if system.criterion.average:
        gaps = torch.stack([rates, sums - rates.mean(1, keepdim=True) * occupied.sum(0)], 1)
    else:
        # Beyond the last step, δ keeps its size beside V, and the discounted V falls as fast as it lately did.
        falling, ending = (part[late].sum((0, 1)) / span.sum(0) for part in (decline, ended))
        usual, left = system.discount + ending, weight * (value.abs() + floor)
        share = (weight * value.abs()).mean(0) / first
        vanishes = not bool(((share > 5) | ((falling <= 0) & (share > 0.03))).any())
        falling = (falling + usual * floor * weight.sum() / left.sum(0).clamp_min(1e-300)).minimum(usual)
        gaps = (sums + rates * left / falling.clamp_min(0.05 / subject.region.duration))[:, None].expand(-1, 2, -1, -1)
    best = 0 if float(sums[0].var(0).sum()) < float(sums[1].var(0).sum()) else 1
    return Returns(gaps[best], gaps[2] if with_residual else None, sums[:2], escaped, vanishes)


def _value(subject: Subject, t: Tensor, x: Tensor) -> Tensor:
    """The sums hold for any V, so 0 may stand where the critic has no number."""
    return subject.answer.value(t, x).nan_to_num(0, 0, 0)


def _martingale(subject: Subject, step: Transition, end: Position, value: Tensor, generator: torch.Generator) -> Tensor:
    system, t, x, total = subject.system, step.t, step.x, torch.zeros_like(value)
    if bool(step.diffused.any()):
        points = confine(system, x, torch.stack([x + sign * _SHOCK_SHARE * step.diffused for sign in (1, -1)]))[0]
        up, down = _value(subject, t.repeat(2, 1), points.flatten(0, 1)).chunk(2)
        total = (up - down) / (2 * _SHOCK_SHARE)
    if system.jumps is not None:
        jumps, rates = system.jump_nodes(t, x, step.u, system.jumps.nodes_for(_MARKS, _MARKS, _MARKS), generator)
        rows, landings = step.jumps.any(1).nonzero()[:, 0], land(system.states, x, x + jumps)[0].flatten(0, 1)
        times = torch.cat([t.repeat(len(jumps), 1), end.t[rows].repeat(2, 1)])
        values = _value(subject, times, torch.cat([landings, end.x[rows], end.x[rows] - step.jumps[rows]]))
        possible, after, before = values.split([len(landings), len(rows), len(rows)])
        expected = (rates[..., None] * (possible.unflatten(0, rates.shape) - value)).sum(0) * step.dt
        total = (total - expected).index_add(0, rows, after - before)
    return total * torch.exp(-system.discount * step.dt)
