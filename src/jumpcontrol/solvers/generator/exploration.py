"""The training paths: where they start, how long their steps are, and when they start again."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal, uniform
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import BasisActor
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.encoding import Encoded
from jumpcontrol.numerics.paths import Position, Rollout, roll_out
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.simulator import confine
from jumpcontrol.numerics.speeds import AdaptiveStep
from jumpcontrol.solvers.generator import tuning
from jumpcontrol.solvers.generator.architecture import compounding, last_time, thinning
from jumpcontrol.solvers.generator.goals import nearest_exits, reward_peaks


@dataclass(frozen=True)
class Walked:
    """A rollout, with the paths' `t [S+1,B,1]` and `x [S+1,B,d]`, which stay where a path has ended.

    `taken [S,B]` marks the steps to learn from: those of living paths that have not strayed too far.
    `novelty [S,B]` is 1, or less where a path without noise has all but come to rest and only repeats itself.
    `rarity [S,B]` is larger where few of the others have been.
    """

    rollout: Rollout
    t: Tensor
    x: Tensor
    taken: Tensor
    novelty: Tensor
    rarity: Tensor


class TrainingPaths:
    """They go on from one rollout to the next, so that the critic is fitted wherever the policy leads.

    Attributes:
        is_sparse: whether there are so many states that paths cover them thinly, as there can be in a game too.
        spread: of the states that they have visited lately. It sets the step, and the reach of restarts.
        growth: the same for the logarithm of a compounding state.
    """

    def __init__(
        self, answer: Answer, system: System, region: Region, gamma: float, generator: torch.Generator
    ) -> None:
        self.gamma, self.is_sparse = gamma, system.state_dim > tuning.FEW_STATES
        self.answer, self.system, self.region, self.generator = answer, system, region, generator
        self.last_time = last_time(system, region)
        self.goals = torch.cat([reward_peaks(system, region), nearest_exits(system, region)])
        self.spread, self.compounding = region.spread.clone(), compounding(system, region)
        self.growth = torch.ones_like(self.spread)
        self.t, self.x = self.starts(tuning.PATHS)
        u = (region.action_centre + region.action_scale / 4).expand(len(self.x), -1)
        # Without noise the midpoint rule is of second order, and allows steps twice as long.
        self.midpoint = system.jumps is None and not bool(system.diffusion(self.t, self.x, u).any())

    @torch.no_grad()
    def roll_out(self, extra_discount: float) -> Walked:
        system, behaviour, held, calls = self.system, self._act, self.t, 0
        size, fewest = tuning.STEP_SIZE * (1 + self.midpoint), tuning.FEWEST_STEPS * (3 if self.last_time else 1)
        region = replace(self.region, spread=self.spread, duration=1 / (1 / self.region.duration + extra_discount))
        rule = AdaptiveStep(system, region, behaviour, self.generator, size, fewest, tuning.MOST_STEPS)

        def step(t: Tensor, x: Tensor) -> Tensor:
            nonlocal held, calls
            # The rule costs more than a step does.
            held, calls = held if calls % 3 else rule(t, x), calls + 1
            # Values change fastest just before the horizon.
            return held if system.horizon is None else held.minimum(0.3 * (system.horizon - t) + held / 8)

        start = Position.at(self.t, self.x)
        rollout = roll_out(system, behaviour, start, tuning.STEPS, step, self.generator, midpoint=self.midpoint)
        steps, end = rollout.steps, rollout.end
        alive = torch.cat([steps.alive, end.alive[None]])[..., None]
        t, x = (torch.cat([part, last[None]]).where(alive, last) for part, last in ((steps.t, end.t), (steps.x, end.x)))
        taken = self._is_near(t, x).cumprod(0)[1:].bool() & steps.alive & (steps.dt[..., 0] > 0)
        novelty = torch.ones_like(steps.dt[..., 0])
        if self.midpoint and not self.last_time:
            moves = (x.diff(dim=0) / self.spread).abs().amax(2).nan_to_num(0)
            novelty = (moves / (0.3 * tuning.STEP_SIZE)).clamp(0.05, 1)
        return Walked(rollout, t, x, taken, novelty, self._rarity(t[:-1], x[:-1], taken, novelty))

    def _rarity(self, t: Tensor, x: Tensor, taken: Tensor, novelty: Tensor) -> Tensor:
        """A negative power of the density of the steps taken, if the paths are of a kind that settles and crowds.

        Without noise `novelty` thins the crowd already, and any more would lose the value's level at rest.
        """
        roams = self.is_sparse or self.system.horizon is not None or bool(self.compounding.any())
        if roams or self.midpoint or not bool(taken.any()):
            return torch.ones_like(novelty)
        seen = self._encoded(t[taken], x[taken])
        points = torch.cat([seen.z[0], seen.time[:, :1]], 1).nan_to_num(0, 0, 0)
        some = torch.multinomial(novelty[taken].cpu(), 128, replacement=True, generator=self.generator)
        distances = torch.cdist(points.float(), points[some.to(x.device)].float()).square()
        density = (1 + distances / tuning.NEIGHBOURHOOD**2).pow(-3).mean(1).to(x)
        return torch.ones_like(novelty).masked_scatter(taken, (density / density.mean() + 0.01) ** -tuning.EVENNESS)

    def renew(self, walked: Walked, extra_discount: float, negligible: Tensor) -> None:
        """Let each path go on, or start anew. One whose value has shrunk to a `negligible [n]` size ends."""
        system, generator, rollout, taken, count = (
            self.system,
            self.generator,
            walked.rollout,
            walked.taken,
            len(self.x),
        )
        end = rollout.end
        kind = torch.arange(count, device=taken.device) % len(tuning.LIVES)
        rollouts, durations, beside = self.x.new_tensor(tuning.LIVES)[kind].T
        # Paths that start beside one another, generation after generation, would wander off.
        parents = taken & (beside == 0) if bool((taken & (beside == 0)).any()) else taken
        t, x = rollout.steps.t[parents], rollout.steps.x[parents]
        lower, upper = x[:: thinning(x)].quantile(x.new_tensor([0.1, 0.9]), dim=0)
        spread = self.region.spread.maximum((upper - lower) / 2.6)
        # Typical paths of a compounding state fall, while its value comes from the few that rise.
        lower, upper = (self._room(edge).clamp_min(1e-4 * self._room(self.region.centre)) for edge in (lower, upper))
        self.growth = self.growth.lerp(((upper / lower).log().abs() / 2).nan_to_num(0, 0).clamp(1, 4), 0.3)
        self.spread = self.spread.lerp(spread, 0.3)

        elapsed = (end.t - self.t)[:, 0]
        survival = torch.minimum(
            1 - 1 / rollouts, torch.exp(-elapsed * (1 / self.region.duration + extra_discount) / durations)
        )
        goes_on = taken[-1] & end.alive & (uniform((count,), generator, x) < survival * walked.novelty[-1].sqrt())
        last = end.x.where(goes_on[:, None], self.x)
        goes_on &= ~self.answer.stops(end.t, last)
        if bool(negligible.isfinite().all()):
            goes_on &= (self.answer.value(end.t, last).abs() > negligible).any(1)
        if self.last_time and system.criterion.period is None:
            goes_on &= end.t[:, 0] < self.last_time

        chosen = torch.multinomial(walked.rarity[parents].cpu(), count, True, generator=generator).to(x.device)
        reach = tuning.JITTER * (uniform((count, 1), generator, x) if self.is_sparse else 1)
        move = reach * normal(tuple(self.x.shape), generator, x)
        near = self.beside(x[chosen], move)
        starts, when = self.starts(count), t[chosen]
        if system.horizon is not None:
            # Few paths live until the horizon, yet the states that they visit matter there too.
            when = torch.where(uniform((count, 1), generator, x) < 0.5, when, self.starts(count)[0].maximum(when))
        fresh = zip(starts, (when, near), (end.t, end.x), strict=True)
        self.t, self.x = (c.where(goes_on[:, None], b.where(beside[:, None] > 0, a)) for a, b, c in fresh)

    def _act(self, t: Tensor, x: Tensor, noise: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        policy = self.answer.actor(t, x, self.system)
        if policy.deterministic:
            return policy.centre()
        u, log_prob = policy.transform(noise)
        return u, -self.gamma * log_prob

    def beside(self, x: Tensor, move: Tensor) -> Tensor:
        """`x`, moved by `move` spreads and mirrored at the bounds. A compounding state moves in proportion."""
        low, high, system = self.region.low, self.region.high, self.system
        moved = x + torch.where(
            self.compounding,
            self._room(x) * torch.expm1(move * self.growth) * torch.where(low.isfinite(), 1, -1),
            move * self.spread,
        )
        moved = system.states.wrap(moved)
        return confine(
            system, x, torch.where(moved < low, 2 * low - moved, torch.where(moved > high, 2 * high - moved, moved))
        )[0]

    def _room(self, x: Tensor) -> Tensor:
        return torch.minimum(x - self.region.low, self.region.high - x)

    def starts(self, count: int) -> tuple[Tensor, Tensor]:
        """At the initial state and around it, and on the way to any peak or exit and ever closer to it."""
        region, generator = self.region, self.generator
        when, radius, kind, share = uniform((4, count, 1), generator, region.centre)
        if self.system.horizon is not None:
            # Both ends need more starts: no path brings states to the first, and values change fast at the last.
            when = torch.sin(math.pi / 2 * (1.1 * when - 0.1).clamp_min(0) ** 0.75).square()
        elif self.system.criterion.period is None:
            when = when**1.5
        # In many dimensions a normal cloud is a shell, which misses its centre.
        radius, elsewhere = 1.3 * radius if self.is_sparse else 1 + radius, kind > tuning.AT_INITIAL_STATE
        x = region.sample(count, generator, elsewhere * radius)  # type: ignore[arg-type]
        if len(self.goals):
            peak = self.goals[torch.randint(len(self.goals), (count,), generator=generator).to(x.device)]
            share, closeness = (1.6 * share).clamp_max(1), 10 ** -(2.7 * share - 1.7).clamp_min(0)
            towards = confine(
                self.system, x, region.centre + share * (peak - region.centre) + closeness * (x - region.centre)
            )[0]
            x = torch.where(kind > 1 - tuning.TOWARDS_PEAKS, towards, x)
        return when * self.last_time * elsewhere, x

    def _is_near(self, t: Tensor, x: Tensor) -> Tensor:
        """`[S+1,B]`: not so far out that the networks only extrapolate. A jump may land on a bound, however far."""
        low, high = self.region.low, self.region.high
        z = self._encoded(t.flatten(0, 1), x.clamp(low, high).flatten(0, 1)).z
        stays_close = self.is_sparse and self.system.horizon is not None and not self.system.has_intensity
        on_bound = ((x == low) | (x == high)).any(2) & x.isfinite().all(2)
        return (z.abs().amax((0, 2)) < tuning.FARTHEST[stays_close]).view(x.shape[:2]) | on_bound

    def _encoded(self, t: Tensor, x: Tensor) -> Encoded:
        assert isinstance(self.answer.actor, BasisActor)
        return self.answer.actor.encoding(t, self.system.observe(x))

    def state_dict(self) -> dict[str, Tensor]:
        return {"t": self.t, "x": self.x, "spread": self.spread, "growth": self.growth}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.t, self.x, self.spread, self.growth = (state[name].to(self.x) for name in ("t", "x", "spread", "growth"))
