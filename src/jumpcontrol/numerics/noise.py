"""The randomness of a step. None of it depends on the state or the action, so one draw drives any policy."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed, normal, uniform
from jumpcontrol.model.system import System

# Past this mean, e^(−mean) underflows in single precision, so counts cannot be summed up from zero.
_LARGEST_SMALL_MEAN = 80.0
# A path that expects more jumps than this in one step has blown up, and gets no more.
_LARGEST_MEAN = 1000.0


@dataclass(frozen=True)
class Events:
    """The jumps of one step, in the order of their paths: `path [E]`, `source [E]` and `marks [E,k]`."""

    path: Tensor
    source: Tensor
    marks: Tensor


@dataclass(frozen=True)
class Noise:
    brownian: Tensor  # [B,w], standard normal
    arrivals: Tensor  # [B,J], uniform; turned into counts at whatever rate applies
    seed: int  # of the marks
    events: Events | None = None  # if they are known in advance
    bridges: Tensor | None = None  # [B,d+1], exponential, if the state can exit or is reflected


def draw_noise(system: System, paths: int, generator: torch.Generator) -> Noise:
    like, states = system.initial_state, system.states
    sources = 0 if system.jumps is None else len(system.jumps.rates)
    brownian, arrivals = normal((paths, system.noise_dim), generator, like), uniform((paths, sources), generator, like)
    bridges = None
    if states.can_exit or "reflect" in states.kinds:
        bridges = -torch.log1p(-uniform((paths, system.state_dim + 1), generator, like))
    return Noise(brownian, arrivals, next_seed(generator), None, bridges)


def draw_steps(system: System, steps: int, paths: int, dt: float, generator: torch.Generator) -> list[Noise]:
    """The noise of several steps of length `dt` at once. Where rates are fixed, so are the jumps' events."""
    whole = draw_noise(system, steps * paths, generator)
    events: list[Events | None] = [None] * steps
    if system.jumps is not None and not system.has_intensity:
        every = events_of(system, system.jumps.rates * dt, whole)
        sizes = torch.bincount(every.path // paths, minlength=steps).tolist()
        events = list(map(Events, *(part.split(sizes) for part in (every.path % paths, every.source, every.marks))))
    seeds = torch.randint(2**31, (steps,), generator=generator).tolist()
    bridges = [None] * steps if whole.bridges is None else whole.bridges.split(paths)
    return list(map(Noise, whole.brownian.split(paths), whole.arrivals.split(paths), seeds, events, bridges))


def events_of(system: System, mean: Tensor, noise: Noise) -> Events:
    """The jumps of a step in which each source expects `mean` of them, `[J]` or `[B,J]`."""
    assert system.jumps is not None
    levels = noise.arrivals
    path, source = (levels > torch.exp(-mean)).nonzero(as_tuple=True)
    if not path.numel():
        return Events(path, source, levels[:0])
    event = torch.repeat_interleave(poisson_counts(mean.expand_as(levels)[path, source], levels[path, source]))
    path, source = path[event], source[event]
    if not path.numel():
        return Events(path, source, levels[:0])
    return Events(path, source, system.jumps.draw(source, path, turns(path), len(levels), noise.seed + 2))


def turns(path: Tensor) -> Tensor:
    """For each of the sorted `path [E]`, how many jumps of the same path come before it."""
    return torch.arange(len(path), device=path.device) - torch.searchsorted(path, path)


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
