"""The policy's regret by simulation, for a critic whose slope may be wrong.

At each state, one coordinate of the action deviates for one step, and the policy goes on from there on common noise.
What that earns beyond the critic's promise corrects the Hamiltonian along that coordinate. One half of the paths picks
the best deviation, whose gain is then overstated on that half and understated on the other.
"""

from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed
from jumpcontrol.numerics.paths import Behaviour, Position, advance
from jumpcontrol.verification.actions import DEVIATION, ActionCheck, moved, objective_at, resolution_for
from jumpcontrol.verification.paths import Sample, Strategy, follow, typical
from jumpcontrol.verification.report import LIMITS
from jumpcontrol.verification.returns import measure_returns
from jumpcontrol.verification.subject import Subject

# Paths from each state in either half: at first, and again if the critic's complaint is neither shown nor refuted.
_STATES, _PATHS, _STEPS = 192, (2, 12), 60
# A deviation lasts this share of a step, or its noise would smooth away the critic's roughness, which is to be seen.
_BRIEF = 0.1
# The deviations that are tried, as shares of the largest.
_SHARES = (0.06, 0.12, 0.2, 0.3, 0.45, 0.7, 1.0)
# In units of what a whole deviation costs.
_LARGEST_SURPLUS = 2.0
# The regret does not say where an error lies, so it excuses a smaller offset than itself.
_EXCUSED = 0.25


def with_simulated_deviations(
    subject: Subject, sample: Sample, check: ActionCheck, generator: torch.Generator
) -> ActionCheck:
    """`check`, held within the bounds that simulation puts on the regret."""
    for paths in _PATHS:
        low, high = _regret_bounds(subject, sample, check, paths, generator)
        regret, offset = check.regret.minimum(high).maximum(low), check.offset.minimum(_EXCUSED * high)
        passes = bool((regret <= LIMITS["regret"]).all() & (offset <= LIMITS["action_offset"]).all())
        if passes or bool((_EXCUSED * low > LIMITS["action_offset"]).any()) or subject.gamma > 0:
            break
    return replace(check, regret=regret, offset=offset)


def _regret_bounds(
    subject: Subject, sample: Sample, check: ActionCheck, paths: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    system, answer, count = subject.system, subject.answer, subject.count(_STATES)
    t, x, size, continuous = sample.t[:count], sample.x[:count], check.size, system.actions.choices is None
    u = system.actions.nearest(answer.action(t, x)).reshape(count, system.agents, -1)
    which = torch.nn.functional.one_hot(torch.arange(count) % size.numel(), size.numel()).reshape(u.shape)
    mine = which.any(2)
    up, down = (moved(subject, u, sign * DEVIATION * size * which, generator) for sign in (1, -1))
    up, down = torch.where(mine[..., None], up, u), down if continuous else u
    surplus = _surplus(subject, sample, t, x, torch.stack([up, down]).flatten(2), paths, generator)
    large = (sample.value[:count].abs() / typical(sample.value).clamp_min(1e-100)).clamp_min(1)
    # Where one path exits or jumps and its twin does not, the surplus is huge, and says no more than a large one.
    most = _LARGEST_SURPLUS * large * check.loss / (size.shape[1] if continuous else 1)
    surplus = surplus.clamp(-most, most)
    length = (up - down).square().sum(2).clamp_min(1e-300)
    if subject.gamma > 0:
        # The mean of a Gibbs law moves by its variance times the slope over γ, and gains half of slope times move.
        noise = subject.noise(count, generator).sign()
        variance = ((answer.act(t, x, noise) - answer.act(t, x, -noise)) / 2).square().reshape(u.shape)
        cross = own = surplus[0] * surplus[1] / length * (variance * which).sum(2) / (2 * subject.gamma)
    else:
        shares = t.new_tensor(_SHARES if continuous else [1.0]).reshape(-1, 1, 1, 1)
        tried = torch.cat([u[None], u + shares * (up - u), u + shares * (down - u)])
        objective = objective_at(subject, t, x, resolution_for(subject, sample, generator)[0], generator)
        worth, along = torch.stack([objective(own) for own in tried]), ((tried - u) * (up - down)).sum(3) / length
        gains = (worth - worth[0] + along * surplus[:, None]).nan_to_num(-1e100)
        own, cross = (part.gather(1, gains.argmax(1, keepdim=True)).mean((0, 1)) for part in (gains, gains.flip(0)))
    weight = (size.numel() if continuous else system.agents) * mine * ~answer.stops(t, x)[:, None] / large / check.loss
    low, high = (
        (weight * part).mean(0) + errors * (weight * part).std(0) / count**0.5
        for part, errors in ((cross, -3), (own, 2))
    )
    if system.states.can_exit:
        # Much of the slope lies in the rare twins that part at an exit, so the capped surplus proves no error.
        low = 0 * low
    # With gamma > 0 only the critic's share of the error was measured, which excuses nothing.
    return low.nan_to_num(0), high.nan_to_num(torch.inf) + (torch.inf if subject.gamma > 0 else 0)


def _surplus(
    subject: Subject, sample: Sample, t: Tensor, x: Tensor, actions: Tensor, paths: int, generator: torch.Generator
) -> Tensor:
    """`[2,N,n]`, by halves: the gap in value after the first of two `actions` less the second's, per unit of time."""
    own, seed = Strategy(subject.behaviour, subject.answer.stopping_rule), next_seed(generator)
    start = Position.at(t.repeat(2 * paths, 1), x.repeat(2 * paths, 1))
    dt, gaps = next(follow(subject, own, start, seed, _STEPS))[2] * _BRIEF, []
    schedule: list[Tensor] = []
    for u in actions.repeat(1, 2 * paths, 1):
        step, after = advance(subject.system, _holding(u), start, dt, torch.Generator().manual_seed(seed + 3))
        after = after.restarted(~after.alive, start.t, start.x)
        # The second takes the steps of the first, or their noise would not be common.
        steps = follow(subject, own, after, seed, _STEPS, schedule=schedule)
        gaps.append(step.decay * measure_returns(subject, sample, after, steps, seed).unextended)
    plain, corrected = ((gaps[0] - gaps[1]) / dt).unflatten(1, (2, paths, len(x)))
    return (plain if float(plain.var(1).sum()) < float(corrected.var(1).sum()) else corrected).mean(1)


def _holding(u: Tensor) -> Behaviour:
    return lambda t, x, noise: u
