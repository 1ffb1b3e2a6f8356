"""How fast the state moves, and the step that this allows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed, normal, signs
from jumpcontrol.model.system import System, variances
from jumpcontrol.numerics.paths import Behaviour
from jumpcontrol.numerics.region import Region

_MARKS = 4
# The closed loop is probed over this share of `Region.length`.
_NUDGE = 1e-2
# However small the jumps are, a step expects no more than this many, since each is simulated.
_MOST_JUMPS = 30.0


def speeds(system: System, t: Tensor, x: Tensor, u: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The mean and the variance of dX per unit of time, each `[B,d]`. Many jump marks are sampled."""
    return _speeds(system, t, x, u, generator, 1)


def _speeds(
    system: System, t: Tensor, x: Tensor, u: Tensor, generator: torch.Generator, copies: int
) -> tuple[Tensor, Tensor]:
    drift, variance = system.drift(t, x, u), variances(system.diffusion(t, x, u))
    if system.jumps is not None:
        nodes = system.jumps.nodes_for(4 * _MARKS if system.states.integers else _MARKS, _MARKS, _MARKS)
        jumps, rates = system.jump_nodes(t, x, u, nodes, generator, copies)
        weighted = rates[..., None] * jumps
        variance = variance + (weighted * jumps).sum(0)
        if not system.jumps.compensated:
            drift = drift + weighted.sum(0)
    return drift, variance


@dataclass(frozen=True)
class AdaptiveStep:
    """For each path a step `[B,1]` that moves it little, and is short beside the closed loop's time constant.

    It is a `StepSize`. It evaluates the behaviour and the coefficients once, on twice the batch; a loop that must be
    cheap may call it now and then, and keep the result.

    Attributes:
        size: the share of `Region.length` that the drift covers in a step, and of the time constant that passes.
            The bias of a mean along paths is proportional to it. Noise may move the state by 0.65 √size of the length.
        fewest: at least this many steps go into the duration, and into a period.
        most: at most this many go into the region's time scale, however stiff the loop is.
    """

    system: System
    region: Region
    behaviour: Behaviour
    generator: torch.Generator
    size: float = 0.15
    fewest: float = 12.0
    most: float = 1000.0

    @torch.no_grad()
    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        system, region, states = self.system, self.region, self.system.states
        # One number is taken from the generator whatever the batch holds, so that common noise stays common.
        generator, length = torch.Generator().manual_seed(next_seed(self.generator)), region.length(x)
        nudge = _NUDGE * signs(tuple(x.shape), generator, x) * ~states.integer
        nudged = x + nudge * length
        nudged = torch.where((nudged < states.low) | (nudged > states.high), x - nudge * length, nudged)
        if states.has_inside:
            nudged = torch.where(states.outside(nudged)[:, None], x, nudged)
        times, both = t.repeat(2, 1), torch.cat([x, nudged])
        u = self.behaviour(times, both, normal((len(x), len(system.actions.low)), generator, x).repeat(2, 1))
        u = u[0] if isinstance(u, tuple) else u
        drift, variance = _speeds(system, times, both, u, generator, 2)
        drift, noise = drift.unflatten(0, (2, -1)) / length, variance.sqrt().unflatten(0, (2, -1)) / length
        distance = nudge.norm(dim=1).clamp_min(_NUDGE)
        stiffness = (drift[1] - drift[0]).norm(dim=1) / distance + ((noise[1] - noise[0]).norm(dim=1) / distance) ** 2
        rate = (drift[0].abs().amax(1) + noise[0].square().amax(1) / 0.65**2 + stiffness) / self.size
        if system.jumps is not None:
            rate = torch.maximum(rate, system.rates(t, x, u[: len(x)]).sum(1) / _MOST_JUMPS)
        least = self.fewest / min(region.duration, system.criterion.period or torch.inf)
        return 1 / rate.nan_to_num(0).clamp(least, max(least, self.most / region.time_scale))[:, None]
