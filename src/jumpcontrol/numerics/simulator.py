"""Batched Euler steps with exact Poisson counts. The same `Noise` drives any policy."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.jump_measure import compensator
from jumpcontrol.model.jumps import CompoundPoisson, PoissonJumps
from jumpcontrol.model.marks import sample_marks
from jumpcontrol.model.randomness import next_seed, normal, uniform
from jumpcontrol.model.system import System, shock

# A step that would cross a bound ends at this share of its starting distance from the bound.
_KEPT_DISTANCE = 0.1
# Past this mean, e^(−mean) underflows in single precision, so counts cannot be summed up from zero.
_LARGEST_SMALL_MEAN = 80.0
# A path that expects more jumps than this in one step has blown up, and gets no more.
_LARGEST_MEAN = 1000.0


@dataclass(frozen=True)
class Noise:
    """The randomness of one step. None of it depends on the state or the action."""

    brownian: Tensor  # [B,w], standard normal
    arrivals: Tensor  # [B,J], uniform; turned into counts at whatever rate applies
    seed: int  # of the marks
    events: tuple[Tensor, Tensor] | None = None  # each jump's path [E] and mark [E,k], if known in advance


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


def draw_steps(system: System, steps: int, paths: int, dt: float, generator: torch.Generator) -> list[Noise]:
    """The noise of several steps of length `dt` at once. Where rates are fixed, so are the jumps' events."""
    whole = draw_noise(system, steps * paths, generator)
    events: list[tuple[Tensor, Tensor] | None] = [None] * steps
    if system.jumps is not None and not system.has_intensity:
        row, marks = _events(system, system.jumps.rates * dt, whole)
        sizes = torch.bincount(row // paths, minlength=steps).tolist()
        events = list(zip((row % paths).split(sizes), marks.split(sizes), strict=True))
    seeds = torch.randint(2**31, (steps,), generator=generator).tolist()
    return list(map(Noise, whole.brownian.split(paths), whole.arrivals.split(paths), seeds, events))


def euler_step(system: System, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, noise: Noise) -> Step:
    """Advance `x [B,d]` from `t [B,1]` by `dt`, a number or `[B,1]`, under the action `u`."""
    drift = system.drift(t, x, u)
    diffused = shock(system.diffusion(t, x, u), noise.brownian * dt**0.5)
    if system.jumps is not None and system.jumps.compensated:
        drift = drift - _compensator(system, t, x, u, noise)
    moved = (torch.addcmul(x, drift, dt) if isinstance(dt, Tensor) else x.add(drift, alpha=dt)) + diffused
    jumped, jumps = _arrivals(system, t, x, u, dt, noise)
    state, escaped = confine(system, x, moved.index_add(0, jumped, jumps) if jumped.numel() else moved)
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
    large = mean > _LARGEST_SMALL_MEAN
    small = torch.where(large, 0, mean)
    mass = torch.exp(-small)
    remainder, counts = level - mass, torch.zeros_like(level)
    for count in itertools.count(1):
        more = (remainder > 0) & ((mass > 1e-12) | (small > count))
        if not bool(more.any()):
            break
        counts += more
        mass = mass * small / count
        remainder = remainder - mass
    if bool(large.any()):
        counts[large] = _large_counts(mean[large].clamp_max(_LARGEST_MEAN), level[large])
    return counts.long()


def _large_counts(mean: Tensor, level: Tensor) -> Tensor:
    """The Cornish–Fisher quantile, which is off by at most one, put right by the distribution function."""
    z = torch.special.ndtri(level).clamp(-8, 8)
    guess = (mean + mean.sqrt() * z + (z.square() - 1) / 6).round()
    below, up_to = (torch.special.gammaincc(guess + i, mean) for i in (0, 1))
    return guess + (up_to < level).to(guess) - (below >= level).to(guess)


def _compensator(system: System, t: Tensor, x: Tensor, u: Tensor, noise: Noise) -> Tensor:
    if system.has_compensator:
        # Seeding a generator would cost more than the problem's own formula does.
        return system.call(system.problem.compensator, t, x, u)
    return compensator(system, t, x, u, torch.Generator().manual_seed(noise.seed + 1))


def _arrivals(
    system: System, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, noise: Noise
) -> tuple[Tensor, Tensor]:
    """The path of each jump `[E]` and its change of state `[E,d]`."""
    if system.jumps is None:
        return x.new_zeros(0, dtype=torch.long), x[:0]
    path, marks = noise.events or _events(system, system.rates(t, x, u).detach() * dt, noise)
    if not path.numel():
        return path, x[:0]
    return path, system.jump(t.index_select(0, path), x.index_select(0, path), u.index_select(0, path), marks)


def _events(system: System, mean: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """Each jump's path `[E]`, in order, and its mark `[E,k]`. `mean` is `[J]` or `[B,J]`."""
    levels = noise.arrivals
    path, source = (levels > torch.exp(-mean)).nonzero(as_tuple=True)
    if not path.numel():
        return path, levels[:0]
    counts = poisson_counts(mean.expand_as(levels)[path, source], levels[path, source])
    event = torch.repeat_interleave(counts)
    path = path[event]
    if isinstance(system.jumps, PoissonJumps):
        return path, system.jumps.marks[source[event]]
    assert isinstance(system.jumps, CompoundPoisson)
    # A path's i-th jump has the same mark under every policy, however often the other paths jump.
    turn = torch.arange(len(event), device=levels.device) - (counts.cumsum(0) - counts)[event]
    law, turns = system.jumps.law, range(max(int(counts.max()), 1))
    marks = torch.stack([sample_marks(law, len(levels), noise.seed + 2 + i, levels) for i in turns])
    return path, marks[turn, path]
