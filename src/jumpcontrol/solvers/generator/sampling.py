"""The training paths: where they start, how long their steps are, and when they start again."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.analysis.local import LocalSolution
from jumpcontrol.model.randomness import normal, uniform
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import PerceptronActor
from jumpcontrol.networks.answer import Answer
from jumpcontrol.numerics.equation import intervene
from jumpcontrol.numerics.paths import Position, Transition, advance
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.simulator import confine
from jumpcontrol.numerics.speeds import AdaptiveStep, speeds
from jumpcontrol.solvers.generator.networks import last_time
from jumpcontrol.solvers.generator.recipe import Recipe

# After a rollout, a path that is on the move starts anew with the first chance. The second is that a new path starts
# beside an old one, up to the third number of spreads away.
_RENEWAL, _BESIDE, _JITTER = 0.3, 0.4, 0.6
# A state at rest has this weight beside one on the move. Otherwise most states would lie at an equilibrium.
_RESTING = 0.05
# A step is chosen anew after so many.
_REFRESH = 6
# Paths differ from a plan by this share of the way that it goes, if only through the error of their steps.
_OFF_PLAN = 0.05


@dataclass(frozen=True)
class Rollout:
    """S steps of B paths. Each of `steps` and `ends` is a differentiable function of its entry in `starts`."""

    starts: list[Tensor]
    steps: list[Transition]
    ends: list[Position]
    lengths: Tensor  # [S,B,1]: of the steps, were no path to exit
    weights: Tensor  # [S,B]
    noises: Tensor  # [S,B,1]: each step's largest variance, in squared lengths


@dataclass
class Paths:
    """They go on from one rollout to the next, so that the critic is fitted wherever the policy leads.

    Attributes:
        powers: as in `Traits`.
        plan: the local solution, along whose path some start.
        width: `[d]`, how widely they are spread, and never less than `least_width`.
        beside: `[B]`, which began beside another. None begins beside those, or the cloud would grow without end.
    """

    system: System
    region: Region
    recipe: Recipe
    actor: PerceptronActor
    powers: Tensor
    plan: LocalSolution | None
    generator: torch.Generator

    def __post_init__(self) -> None:
        way = 0 if self.plan is None else self.plan.states.std(0) * ~(self.powers | self.system.states.wrapped)
        self.least_width = self.region.spread.clamp_min(_OFF_PLAN * way)
        self.width, self.last_time = self.least_width.clone(), last_time(self.system, self.region)
        self.limit = AdaptiveStep(self.system, self.region, self.behaviour, self.generator, self.recipe.step_size).limit
        self.restart()

    def restart(self) -> None:
        self.t, self.x = self.starts(self.recipe.paths)
        self.beside = torch.zeros_like(self.t[:, 0], dtype=torch.bool)

    def starts(self, count: int) -> tuple[Tensor, Tensor]:
        """Around the initial state and around the plan, a third of them at time 0."""
        region, plan = self.region, self.plan
        when, radius = uniform((2, count, 1), self.generator, region.centre)
        # In many dimensions a normal cloud is a shell, which misses its centre.
        x = region.sample(count, self.generator, (1.9 * radius - 0.1).clamp(0, 1.3))  # type: ignore[arg-type]
        when = (1.5 * when - 0.5).clamp_min(0)
        t = region.times(when, self.last_time) if self.last_time else 0 * when
        if plan is None:
            return t, x
        knot = (when[:, 0] * len(plan.times)).long().clamp_max(len(plan.times) - 1)
        planned = self.system.states.fold(plan.states[knot])
        stretch = torch.where(
            self.powers, self.length(planned) / self.length(region.centre), self.least_width / region.spread
        )
        along = self._moved(planned, (x - region.centre) * stretch)
        return plan.times[knot, None] * (when > 0) if self.system.horizon else t, along.where(when > 0, x)

    def length(self, x: Tensor, least: float = 0.0) -> Tensor:
        """`[B,d]`: the distance over which the value is to be resolved. `least` is a share of that to a pole."""
        states = self.system.states
        if states.free:
            return self.width.expand_as(x)
        room, first = (torch.minimum(at - states.low, states.high - at) for at in (x, self.region.centre))
        share = (self.width / first).clamp(least, 0.5)
        return torch.where(self.powers, share * room.clamp_min(1e-4 * self.region.spread), self.width)

    def behaviour(self, t: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        policy = self.actor(t, x, self.system)
        return policy.centre() if policy.deterministic else policy.act(noise)

    @torch.no_grad()
    def step(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """A step `[B,1]` that moves each path little and keeps the closed loop stable, and the variance `[B,d]`."""
        system, region = self.system, self.region
        length, still = self.length(x, 0.5), x.new_zeros(len(x), len(system.actions.low))
        u = self.behaviour(t, x, still)
        drift, variance = speeds(system, t, x, system.admissible(t, x, u), self.generator)
        reach = length + (x - region.centre).abs() * ~(self.powers | system.states.wrapped)
        rate = ((drift.abs() / reach).amax(1) + 2 * (variance / reach**2).amax(1)) / self.recipe.step_size
        # Power iteration on the closed loop's Jacobian. An oscillation shows only in two iterations together.
        here, direction, growth = system.drift(t, x, u), normal(tuple(x.shape), self.generator, x), []
        direction = direction.masked_fill(system.states.integer, 0)
        for _ in range(3):
            nudge = 1e-2 * length * torch.nn.functional.normalize(direction.nan_to_num(0, 0, 0), dim=1)
            there = confine(system, x, x + nudge)[0]
            direction = (system.drift(t, there, self.behaviour(t, there, still)) - here) / (1e-2 * length)
            direction = direction.masked_fill(system.states.integer, 0)
            growth.append(direction.norm(dim=1))
        rate = rate.maximum((growth[1] * growth[2]).sqrt())
        if system.jumps is not None and system.has_intensity:
            rate = rate.maximum(system.rates(t, x, u).sum(1))
        least = (30 if self.last_time else 10) / min(region.duration, system.criterion.period or torch.inf)
        rate = rate.nan_to_num(0).clamp_min(least)
        rate = rate if system.horizon else rate.clamp_max(10 * rate.median())
        return 1 / rate[:, None], variance / length**2

    def roll_out(self) -> Rollout:
        system, position, records = self.system, Position.at(self.t, self.x), []
        for index in range(self.recipe.steps_per_rollout):
            t, x = position.t, position.x.detach().requires_grad_()
            if index % _REFRESH == 0:
                held, noise = self.step(t, torch.where(position.alive[:, None], position.x, system.initial_state))
            # Values change fastest just before the horizon.
            dt = held.minimum(0.25 * (system.horizon - t) + held / 30) if system.horizon else held
            if self.region.time_nodes:
                dt = torch.where((limit := self.limit(t)) < 1.3 * dt, limit, dt)
            with torch.enable_grad():
                step, end = advance(system, self.behaviour, Position(t, x, position.ending), dt, self.generator)
            position = end.detach()
            drifted = (end.x - x - step.diffused - step.jumps) / self.length(x)
            records.append(
                (
                    x,
                    step,
                    end,
                    dt,
                    (drifted.square().sum(1) + noise.sum(1) * dt[:, 0]).sqrt(),
                    noise.amax(1, keepdim=True) * dt,
                )
            )
        starts, steps, ends, lengths, moves, noises = map(list, zip(*records, strict=True))
        moved = torch.stack(moves).nan_to_num(0, 0)
        weights = (moved / moved.quantile(0.7).clamp_min(1e-30)).clamp(_RESTING, 1)
        return Rollout(starts, steps, ends, torch.stack(lengths), weights, torch.stack(noises).nan_to_num(0, 0))

    def is_near(self, t: Tensor, x: Tensor) -> Tensor:
        """Not so far out that the networks only extrapolate."""
        return self.actor.distance(t, x, self.system) < self.recipe.reach

    def renew(self, rollout: Rollout, t: Tensor, x: Tensor, weight: Tensor, answer: Answer) -> None:
        """Let each path go on, or start anew: afresh, or beside one of the rollout's states `t` and `x`."""
        system, generator, end, count = self.system, self.generator, rollout.ends[-1].detach(), len(self.x)
        life, kind, radius = uniform((3, count), generator, x)
        survival = weight[-count:].sqrt()
        survival[count // 4 :] *= 1 - _RENEWAL  # the others find out how far the state travels
        if system.horizon is None:
            survival = survival * torch.exp((self.t - end.t)[:, 0] / (2 * self.region.duration))
        goes_on = end.alive & (life < survival)
        if self.last_time and system.criterion.period is None:
            goes_on &= end.t[:, 0] < self.last_time
        later, there = end.t * bool(self.last_time), end.x.where(goes_on[:, None], system.initial_state)
        goes_on &= ~answer.stops(later, there)
        if (rule := answer.impulse_rule) is not None:
            acts, y = rule(later, there)
            there = confine(system, there, intervene(system, later, there, y)[0].where(acts[:, None], there))[0]
        weight = (weight.view(-1, count) * (1e-3 + ~self.beside)).flatten()
        chosen = torch.multinomial(weight.cpu(), count, True, generator=generator).to(x.device)
        move = _JITTER * radius[:, None] * normal(tuple(self.x.shape), generator, x) * self.length(x[chosen])
        self.beside = torch.where(goes_on, self.beside, kind < _BESIDE)
        options = zip(self.starts(count), (t[chosen], self._moved(x[chosen], move)), (later, there), strict=True)
        self.t, self.x = (
            old.where(goes_on[:, None], near.where(self.beside[:, None], new)) for new, near, old in options
        )

    def _moved(self, x: Tensor, move: Tensor) -> Tensor:
        """Mirrored at the bounds."""
        low, high, moved = self.region.low, self.region.high, self.system.states.wrap(x + move)
        moved = torch.where(moved < low, 2 * low - moved, torch.where(moved > high, 2 * high - moved, moved))
        return confine(self.system, x, moved)[0]
