"""The states that the default method trains on: paths of the current policy that restart now and then."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal, uniform
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.inputs import Coordinates
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.simulator import draw_noise, euler_step
from jumpcontrol.numerics.speeds import speeds
from jumpcontrol.solvers.generator.architecture import last_time

# Four kinds of path. The short-lived keep the start region covered; the third samples the discounted
# occupation measure and the fourth its tails. Each restarts after this many steps or discount times.
_LIFE_IN_STEPS = (4.0, 30.0, 300.0, 300.0)
_LIFE_IN_DURATIONS = (0.5, 0.5, 1.0, 3.0)
_WIDER_STARTS = 1.5
# A path restarts this many standard deviations out, where the networks only extrapolate; sooner on a log scale.
_FARTHEST = 15.0
_FARTHEST_LOGARITHM = 6.0


@dataclass(frozen=True)
class States:
    """One batch, which counts as one step on the clock of the cadences."""

    first_step: int
    t: Tensor
    x: Tensor

    def __len__(self) -> int:
        return 1

    def __getitem__(self, steps: slice) -> Self:
        return self


class Particles:
    """The step size decides only where states are sampled, never what is learned there, so it is coarse."""

    def __init__(self, system: System, region: Region, count: int, generator: torch.Generator) -> None:
        self.system, self.region, self.generator = system, region, generator
        self._last_time = last_time(system, region)
        kind = torch.arange(count) % 4
        self._steps = torch.tensor(_LIFE_IN_STEPS)[kind].to(region.centre)[:, None]
        self._durations = torch.tensor(_LIFE_IN_DURATIONS)[kind].to(region.centre)[:, None]
        self.t, self.x = self._starts(count)

    def place(self, t: Tensor, x: Tensor) -> None:
        self.t, self.x = t.to(self.x, copy=True), x.to(self.x, copy=True)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        chosen = torch.randperm(len(self.x), generator=self.generator)[:count].to(self.x.device)
        return self.t[chosen], self.x[chosen]

    @torch.no_grad()
    def advance(self, actor: ScaledActor, duration: float) -> None:
        system, region, t, x = self.system, self.region, self.t, self.x
        policy = actor(t, x, system)
        u = (
            policy.act(normal((len(x), len(region.action_scale)), self.generator, x))
            if actor.stochastic
            else policy.centre()
        )
        drift, variance = speeds(system, t, x, u, self.generator)
        length = region.length(x)
        rate = (drift.abs() / (0.2 * length) + variance / (0.4 * length) ** 2).amax(1, keepdim=True)
        dt = 1 / rate.nan_to_num(0).clamp(8 / duration, 200 / min(region.time_scale, duration))
        step = euler_step(system, t, x, u, dt, draw_noise(system, len(x), self.generator))
        t, x = t + dt, step.state
        chance = torch.maximum(1 / self._steps, dt / (self._durations * duration))
        alive = (uniform(tuple(t.shape), self.generator, x) > chance)[:, 0] & ~step.escaped
        farthest = torch.where(actor.coordinates.logarithmic, _FARTHEST_LOGARITHM, _FARTHEST)
        alive &= (actor.coordinates(system.observe(x)).abs() / farthest).amax((0, 2)) < 1
        alive &= x.isfinite().all(1)
        if self._last_time > 0 and (system.horizon is not None or system.problem.period is None):
            alive &= t[:, 0] < self._last_time
        ended = (~alive).nonzero()[:, 0]
        t[ended], x[ended] = self._starts(len(ended))
        if actor.coordinates.warped:
            scattered = ended[ended % 4 == 1]
            x[scattered] = self._scatter(x[scattered], actor.coordinates)
        self.t, self.x = t, x

    def _scatter(self, x: Tensor, coordinates: Coordinates) -> Tensor:
        """Spread starts as widely as the paths are, in each positive coordinate.

        Typical paths of a compounding state fall, while its value comes from the few that rise.
        """
        compounding = (coordinates.low == self.region.low) & coordinates.low.isfinite() & coordinates.high.isinf()
        factor = torch.exp(coordinates.scale[0] * normal(tuple(x.shape), self.generator, x).clamp(-2.5, 2.5))
        return torch.where(compounding, self.region.low + (x - self.region.low) * factor, x)

    def _starts(self, count: int) -> tuple[Tensor, Tensor]:
        share = uniform((count, 1), self.generator, self.region.centre)
        if self.system.horizon is not None:
            # Both ends need more starts: no path brings states to the first, and values change fast at the last.
            share = torch.sin(math.pi / 2 * share).square()
        elif self.system.problem.period is None:
            # Paths run forward, so early times need more starts to be covered as well as late ones.
            share = share**1.5
        return share * self._last_time, self.region.sample(count, self.generator, _WIDER_STARTS)
