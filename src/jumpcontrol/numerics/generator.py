"""The generator of the state process, as a weighted sum of a function's values near each state.

    (∂ₜ + 𝓛ᵘ)V(t, x) ≈ Σₛ weightₛ · (V(pointₛ) − V(t, x))

Drift and diffusion take one very short Euler step along plus and minus each noise direction, and each
jump is one more point. No derivative of V is taken, so the same sum serves any function, all of a
critic's features at once, and it can be differentiated in the action.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.jump_measure import compensator, jump_nodes
from jumpcontrol.model.jumps import PoissonJumps
from jumpcontrol.model.randomness import signs
from jumpcontrol.model.system import System, shock
from jumpcontrol.numerics.simulator import confine


@dataclass(frozen=True)
class Stencil:
    """Points `t [S,B,1]`, `x [S,B,d]`, the state itself first, and `weights [S−1,B]` for the others."""

    t: Tensor
    x: Tensor
    weights: Tensor

    @property
    def points(self) -> tuple[Tensor, Tensor]:
        """All points as one batch of S·B."""
        return self.t.flatten(0, 1), self.x.flatten(0, 1)

    def apply(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """V and (∂ₜ + 𝓛ᵘ)V, each `[B,n]`, from V at `points`, `[S·B,n]`."""
        values = values.reshape(*self.x.shape[:2], -1)
        return values[0], (self.weights[..., None] * (values[1:] - values[0])).sum(0)


@dataclass(frozen=True)
class Resolution:
    """How many noise directions and jump marks a stencil may use. With fewer than exist, it samples."""

    directions: int
    marks: int

    def is_exact(self, system: System) -> bool:
        fixed = isinstance(system.jumps, PoissonJumps) and len(system.jumps.marks) <= self.marks
        return system.noise_dim <= self.directions and (system.jumps is None or fixed)


def build_stencil(
    system: System,
    t: Tensor,
    x: Tensor,
    u: Tensor,
    length: Tensor,
    resolution: Resolution,
    generator: torch.Generator,
    copies: int = 1,
) -> Stencil:
    """An unbiased stencil for each row, differentiable in `u`.

    Args:
        length: `[d]` or `[B,d]`, a distance over which the functions of interest change appreciably.
        copies: the batch is this many blocks of equal length, and all get the same random draws, so that
            actions can be compared at one state without noise.
    """
    drift = system.drift(t, x, u)
    directions = _directions(system.noise_dim, resolution.directions, len(x) // copies, generator, x)
    shocks = shock(system.diffusion(t, x, u), directions.repeat(1, copies, 1))
    if system.jumps is not None:
        jumps, rates = jump_nodes(system, t, x, u, resolution.marks, generator, copies)
        exact = isinstance(system.jumps, PoissonJumps) and len(jumps) == len(system.jumps.marks)
        if system.jumps.compensated or not exact:
            # Taking off the sampled marks' own mean leaves only second-order noise.
            drift = drift - (rates[..., None] * jumps).sum(0)
            if not system.jumps.compensated:
                drift = drift + compensator(system, t, x, u, generator, copies)
    dt = _short_time(system, drift.detach() / length, shocks.detach() / length)
    dt = dt.reshape(copies, -1, 1).amin(0).repeat(copies, 1)
    centre, spread = x + drift * dt, shocks * dt.sqrt()
    count = 2 * len(shocks)
    points = [x[None], centre + spread, centre - spread]
    times = [t[None], (t + dt).expand(count, -1, -1)]
    weights = [(1 / (count * dt.T)).expand(count, -1)]
    if system.jumps is not None:
        points.append(confine(system, x, x + jumps)[0])
        times.append(t.expand(len(jumps), -1, -1))
        weights.append(rates)
    return Stencil(torch.cat(times), torch.cat(points), torch.cat(weights))


def _directions(sources: int, most: int, batch: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """Directions ε `[D,B,w]` whose mean εεᵀ is the identity: exactly if D = w, else in expectation."""
    count = min(sources, most)
    index = torch.arange(sources, device=like.device)
    groups = (index % count == index[:count, None]).to(like)[:, None] * math.sqrt(count)
    return groups.expand(-1, batch, -1) if count == sources else groups * signs((batch, sources), generator, like)


def _short_time(system: System, drift: Tensor, shocks: Tensor) -> Tensor:
    """A step `[B,1]` that balances truncation against rounding, from speeds in units of `length`."""
    rate = drift.abs().amax(-1) + shocks.square().amax((0, 2)) + 1 / system.duration
    return (torch.finfo(drift.dtype).eps ** 0.4 / rate)[:, None]
