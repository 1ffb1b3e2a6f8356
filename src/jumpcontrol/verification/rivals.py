"""Better policies, sought without trusting the critic. In a game, a rival changes one agent's action.

Each family's candidates are screened side by side. The best then meets the policy on fresh, common noise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed
from jumpcontrol.networks.answer import Answer
from jumpcontrol.numerics.paths import Position
from jumpcontrol.solvers.grid.solve import coarse_answer
from jumpcontrol.verification.paths import Sample, Strategy, follow, typical
from jumpcontrol.verification.plans import Control, deviating, distant_rewards, open_loop_plans
from jumpcontrol.verification.report import LIMITS
from jumpcontrol.verification.returns import Returns, measure_returns
from jumpcontrol.verification.subject import Subject

_SCREENING_PATHS, _SCREENING_STEPS = 16, 80
_MATCH_PATHS, _MATCH_STEPS = 128, 120
# Stopping rivals wait for these shares of the duration, or stop within these shares of the value's size.
_WAITS, _MARGINS = (0.02, 0.1, 0.5), (0.02, 0.1)
# Two answers are alike if their values differ by this share, or else their actions (squared) and where they stop.
_ALIKE = 0.01


@dataclass(frozen=True)
class Family:
    """`strategy` takes each path's candidate `[B]` and start time `[B,1]`. `agents` says whose each candidate is."""

    name: str
    agents: Tensor
    strategy: Callable[[Tensor, Tensor], Strategy]
    from_anywhere: bool = False


@dataclass(frozen=True)
class Rival:
    """It earns `agent` at least `gain` more, which is `share` of what is at stake."""

    name: str
    agent: int
    gain: float
    share: float


def find_rival(subject: Subject, sample: Sample, gap: Tensor, seed: int) -> Rival | None:
    """The first that wins by more than the limit, or else the best. The policy earns `gap [n]` beyond its critic."""
    system, generator, best = subject.system, torch.Generator().manual_seed(seed), None
    # A constant reward adds to the value, but not to what is at stake.
    variation = sample.variation / (subject.region.duration if system.criterion.average else 1)
    stake = sample.scale.minimum(3 * variation).maximum(1e-3 * sample.scale)
    paths, match = subject.count(_MATCH_PATHS), next_seed(generator)
    t = torch.cat([0 * sample.t[:paths], sample.t[:paths]]).repeat(2, 1)
    x = torch.cat([subject.region.centre.expand(paths, -1), sample.x[:paths]]).repeat(2, 1)
    strides = t.new_tensor([0.7, 1.4]).repeat_interleave(2 * paths)[:, None]

    def play(strategy: Strategy) -> Returns:
        steps = follow(subject, strategy, Position.at(t, x), match, _MATCH_STEPS, strides)
        return measure_returns(subject, sample, Position.at(t, x), steps, match)

    own = cache(lambda: play(Strategy(subject.behaviour, subject.answer.stopping_rule)))
    for family in _families(subject, sample, gap + LIMITS["rival_gain"] * stake, generator):
        if (candidate := _screen(subject, sample, family, gap, stake, generator)) is None:
            continue
        rival, agent = play(family.strategy(torch.full((len(x),), candidate), t)), int(family.agents[candidate])
        # Being held back at a bound, or putting off a debt for ever, is no way to win.
        if not rival.vanishes or float(rival.escaped.double().mean() - own().escaped.double().mean()) > 0.02:
            continue
        fine, coarse = (rival.gap - own().gap)[0, :, agent].reshape(2, 2, paths)
        bias = (coarse - fine).mean(1).relu()
        gain = float((fine.mean(1) - 3 * fine.std(1) / paths**0.5 - bias).nan_to_num(0, 0, 0).max())
        if gain > (best.gain if best else 0):
            best = Rival(family.name, agent, gain, gain / float(stake[agent]))
            if best.share > LIMITS["rival_gain"]:
                break
    return best


def _screen(
    subject: Subject, sample: Sample, family: Family, gap: Tensor, stake: Tensor, generator: torch.Generator
) -> int | None:
    """The most promising candidate, unless none can win."""
    count, seed = len(family.agents), next_seed(generator)
    if count == 1:
        return 0
    paths = subject.count(_SCREENING_PATHS * (8 if family.from_anywhere else 1))
    t, x = sample.t[:paths].repeat(count, 1), sample.x[:paths].repeat(count, 1)
    start = Position.at(t, x) if family.from_anywhere else Position.at(0.0, subject.region.centre.expand_as(x))
    strategy = family.strategy(torch.arange(count).repeat_interleave(paths), start.t)
    returns = measure_returns(subject, sample, start, follow(subject, strategy, start, seed, _SCREENING_STEPS), seed)
    gains = ((returns.gap[0] - (0 if family.from_anywhere else gap)) / stake).unflatten(0, (count, paths))[
        torch.arange(count), :, family.agents
    ]
    error = gains.std(1) / paths**0.5
    mean = gains.mean(1).nan_to_num(-torch.inf, -torch.inf)
    mean[returns.escaped.reshape(count, paths).double().mean(1) > 0.5] = -torch.inf
    best = int((mean - error.nan_to_num(0)).argmax())
    return best if float(mean[best] + error[best]) > LIMITS["rival_gain"] else None


def _families(subject: Subject, sample: Sample, to_beat: Tensor, generator: torch.Generator) -> Iterator[Family]:
    """The cheapest first. The grid's own answer is the best within its domain, so only distant rewards remain."""
    system, stops = subject.system, subject.answer.stopping_rule

    def family(name: str, found: tuple[Tensor, Control]) -> Iterator[Family]:
        agents, control = found
        if len(agents) > 0:
            behave = deviating(subject, sample, agents, control)
            yield Family(name, agents, lambda which, began: Strategy(behave(which, began), stops))

    if system.action_dim > 0:
        yield from family("heading for a distant reward", distant_rewards(subject, sample, generator))
    if subject.tabulated:
        return
    if system.criterion.stopping:
        yield _other_stopping_rules(subject, sample)
    if system.action_dim > 0:
        yield from family("an open-loop plan", open_loop_plans(subject, sample, to_beat, generator))
    if (grid := _coarse_grid(subject, sample)) is not None:
        yield Family("the policy of a coarse grid", torch.zeros(1, dtype=torch.long), lambda *_: grid, True)


def _other_stopping_rules(subject: Subject, sample: Sample) -> Family:
    system, critic = subject.system, subject.answer.critic
    waits = sample.t.new_tensor([*_WAITS, *[0] * len(_MARGINS)]) * subject.region.duration
    margins = sample.t.new_tensor([*[0] * len(_WAITS), *_MARGINS]) * sample.scale

    def strategy(which: Tensor, began: Tensor) -> Strategy:
        def stops(t: Tensor, x: Tensor) -> Tensor:
            ready = (system.stopping_reward(t, x) - critic(t, x, system))[:, 0] + margins[which] >= 0
            return ready & ((t - began)[:, 0] >= waits[which])

        return Strategy(subject.behaviour, stops)

    return Family("stopping earlier or later", torch.zeros(len(waits), dtype=torch.long), strategy, True)


def _coarse_grid(subject: Subject, sample: Sample) -> Strategy | None:
    """None also where it agrees with the policy so closely that it cannot win."""
    if (grid := coarse_answer(subject.system, subject.region, subject.gamma)) is None:
        return None
    other = replace(subject, answer=Answer(subject.system, grid.actor, grid.critic))
    mine, theirs = (each.answer.action(sample.t, sample.x) for each in (subject, other))
    stops_differ = subject.answer.stops(sample.t, sample.x) != other.answer.stops(sample.t, sample.x)
    acts_alike = bool(((mine - theirs).square().sum(0) <= _ALIKE * mine.square().sum(0)).all())
    promise = typical(other.answer.value(sample.t, sample.x) - sample.value) / sample.scale.minimum(sample.variation)
    if float(promise) < _ALIKE or (acts_alike and float(stops_differ.double().mean()) < _ALIKE):
        return None
    return Strategy(other.behaviour, other.answer.stopping_rule)
