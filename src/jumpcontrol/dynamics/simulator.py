"""Batched Euler steps with exact Poisson counts. The same `Noise` drives any policy."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.dynamics.jump_measure import compensator
from jumpcontrol.dynamics.jumps import CompoundPoisson, PoissonJumps
from jumpcontrol.dynamics.marks import sample_marks
from jumpcontrol.dynamics.randomness import next_seed, normal, uniform
from jumpcontrol.dynamics.system import System, shock

# A step that would cross a bound ends at this share of its starting distance from the bound.
_KEPT_DISTANCE = 0.1
# Past this mean, e^(−mean) underflows in single precision and the normal limit stands in for the count.
_LARGEST_EXACT_MEAN = 80.0
# A path that jumps more often than this in one step has blown up.
_MOST_JUMPS = 1000


@dataclass(frozen=True)
class Noise:
    """The randomness of one step. None of it depends on the state or the action."""

    brownian: Tensor  # [B,w], standard normal
    arrivals: Tensor  # [B,J], uniform; turned into counts at whatever rate applies
    seed: int  # of the marks


@dataclass(frozen=True)
class Step:
    """One transition, with the parts that a martingale correction needs."""

    state: Tensor  # [B,d]
    diffused: Tensor  # [B,d], σ ΔW
    jumped: Tensor  # [E], the path of each jump in this step
    jumps: Tensor  # [E,d], its change of state
    escaped: Tensor  # [B], whether the step crossed a state bound and was held back


def draw_noise(system: System, paths: int, generator: torch.Generator) -> Noise:
    like = system.initial_state
    sources = 0 if system.jumps is None else len(system.jumps.rates)
    brownian = normal((paths, system.noise_dim), generator, like)
    return Noise(brownian, uniform((paths, sources), generator, like), next_seed(generator))


def euler_step(system: System, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, noise: Noise) -> Step:
    """Advance `x [B,d]` from `t [B,1]` by `dt`, a number or `[B,1]`, under the action `u`."""
    drift = system.drift(t, x, u)
    diffused = shock(system.diffusion(t, x, u), noise.brownian * dt**0.5)
    jumped, jumps = _arrivals(system, t, x, u, dt, noise)
    if system.jumps is not None and system.jumps.compensated:
        drift = drift - compensator(system, t, x, u, torch.Generator().manual_seed(noise.seed + 1))
    state, escaped = confine(system, x, (x + drift * dt + diffused).index_add(0, jumped, jumps))
    return Step(state, diffused, jumped, jumps, escaped)


def confine(system: System, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """Hold a step inside the state bounds, which a finite step can cross though the process cannot."""
    if not system.has_state_bounds:
        return after, after.new_zeros(after.shape[:-1], dtype=torch.bool)
    low, high = system.problem.state_low, system.problem.state_high
    outside = (after <= low) | (after >= high)
    bound = after.detach().clamp(low, high)
    return torch.where(outside, bound + _KEPT_DISTANCE * (before - bound), after), outside.any(-1)


def poisson_counts(mean: Tensor, level: Tensor) -> Tensor:
    """The Poisson quantile at `level`: exact counts that move together when the mean changes."""
    small = mean.clamp_max(_LARGEST_EXACT_MEAN)
    mass = torch.exp(-small)
    remainder, counts = level - mass, torch.zeros_like(level)
    for count in range(1, _MOST_JUMPS):
        more = (remainder > 0) & ((mass > 1e-12) | (small > count))
        if not bool(more.any()):
            break
        counts += more
        mass = mass * small / count
        remainder = remainder - mass
    limit = (mean + mean.sqrt() * torch.special.ndtri(level)).round().clamp(0, _MOST_JUMPS)
    return torch.where(mean > _LARGEST_EXACT_MEAN, limit.nan_to_num(0), counts).long()


def _arrivals(
    system: System, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, noise: Noise
) -> tuple[Tensor, Tensor]:
    nothing = x.new_zeros(0, dtype=torch.long), x[:0]
    if system.jumps is None:
        return nothing
    mean = system.rates(t, x, u).detach() * dt
    path, source = (noise.arrivals > torch.exp(-mean)).nonzero(as_tuple=True)
    if len(path) == 0:
        return nothing
    counts = poisson_counts(mean[path, source], noise.arrivals[path, source])
    event = torch.repeat_interleave(counts)
    path = path[event]
    if isinstance(system.jumps, PoissonJumps):
        marks = system.jumps.marks[source[event]]
    else:
        assert isinstance(system.jumps, CompoundPoisson)
        # A path's i-th jump has the same mark under every policy, however often the other paths jump.
        turn = torch.arange(len(event), device=x.device) - (counts.cumsum(0) - counts)[event]
        law, turns = system.jumps.law, range(int(counts.max()))
        marks = torch.stack([sample_marks(law, len(x), noise.seed + 2 + i, x) for i in turns])[turn, path]
    return path, system.jump(t[path], x[path], u[path], marks)
