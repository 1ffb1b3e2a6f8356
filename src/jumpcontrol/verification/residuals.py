"""The residual of the HJB equation: its size, and its sum along paths, which is the critic's error by Itô's formula."""

import torch
from torch import Tensor

from jumpcontrol.model.randomness import uniform
from jumpcontrol.numerics.generator import Resolution, build_stencil
from jumpcontrol.numerics.paths import Ending, Position, Transition
from jumpcontrol.verification.paths import Sample
from jumpcontrol.verification.subject import Subject

# Along paths: noise directions and marks, the critic's evaluations for each step, and those in one call.
_DIRECTIONS, _MARKS, _EVALUATIONS, _POINTS = 12, 12, 3, 20_000
# The critic's slope at a reflecting face is a difference over this share of the push.
_PUSH_SHARE = 1e-3


def _residual(subject: Subject, t: Tensor, x: Tensor, resolution: Resolution, generator: torch.Generator) -> Tensor:
    """`[B,n]`, an unbiased sample of f̃ + (∂ₜ + 𝓛^π)V − βV, less any long-run mean."""
    system, noise, samples = subject.system, subject.noise(len(x), generator), []
    for sign in (1, -1) if subject.gamma > 0 else (1,):
        u, bonus = subject.behaviour(t, x, sign * noise)
        u = system.admissible(t, x, u)
        stencil = build_stencil(system, t, x, u, subject.region.length(x), resolution, generator)
        value, generated = subject.answer.generated(stencil)
        samples.append(system.reward(t, x, u) + bonus + generated - system.discount * value)
    return torch.stack(samples).mean(0) - subject.mean_reward


def relative_residual(subject: Subject, sample: Sample, generator: torch.Generator) -> Tensor:
    """`[n]`: the root mean square of the HJB residual where the policy goes on, against how much its terms vary.

    The product of two independent samples is free of their noise, and only what stands clear of its own counts.
    """
    system = subject.system
    count = max(16, subject.count(256) // system.agents)
    t, x, value = sample.t[:count], sample.x[:count], sample.value[:count]
    resolution, going = subject.resolution(32 if system.agents <= 12 else 4, 16), ~subject.answer.stops(t, x)
    first = _residual(subject, t, x, resolution, generator)
    exact = resolution.is_exact(system) and subject.gamma == 0
    second = first if exact else _residual(subject, t, x, resolution, generator)
    terms = (value - sample.value.median(0).values).abs().maximum(sample.variation) + 1e-3 * value.abs()
    squares = torch.where(going[:, None], first * second, 0) / (terms / subject.region.duration).clamp_min(1e-100) ** 2
    return (squares.mean(0) - (0 if exact else 2 * squares.std(0) / len(x) ** 0.5)).relu().sqrt()


class ResidualTerms:
    """The residual times dt, and what the critic misses where a path ends or is pushed back.

    A residual costs many evaluations, so it is taken at a random few of the steps, and weighs as much more.
    """

    def __init__(self, subject: Subject, generator: torch.Generator, paths: int) -> None:
        self.subject, self.generator = subject, generator
        self.resolution = subject.resolution(_DIRECTIONS, _MARKS)
        self.cost = (1 + 2 * self.resolution.directions + self.resolution.marks) * (2 if subject.gamma > 0 else 1)
        self.picked: list[tuple[Tensor, ...]] = []
        self.at_edges: list[Tensor] = []
        # The residual has counted what a jump leads to, and the start's value has counted a stop at once.
        self.counted = torch.ones(paths, dtype=torch.bool)

    def note(self, step: Transition, end: Position, weight: Tensor) -> None:
        """`weight [B,1]` is the discount up to this step."""
        system, count, chance = self.subject.system, len(weight), min(1, _EVALUATIONS / self.cost)
        rows = ((uniform((count,), self.generator, weight) < chance) & (step.dt[:, 0] > 0)).nonzero()[:, 0]
        halfway = torch.exp(-system.discount * step.dt / 2)
        factor = weight * halfway * step.dt / chance
        self.picked.append((rows + count * len(self.at_edges), step.t[rows], step.x[rows], factor[rows]))
        jumped, missed = step.jumps.any(1), weight.new_zeros(count, system.agents)
        for ending, reward, counts in (
            (Ending.HORIZON, lambda t, x: system.terminal_reward(x), step.alive),
            (Ending.EXIT, system.exit_reward, step.alive & ~jumped),
            (Ending.STOP, system.stopping_reward, step.alive & ~self.counted),
        ):
            if bool((last := counts & (end.ending == ending)).any()):
                t, x = end.t[last], end.x[last]
                missed[last] = halfway[last] ** 2 * (reward(t, x) - self.subject.answer.critic(t, x, system))
        if bool((pushed := step.pushes.any(1) & ~jumped & end.alive).any()):
            missed[pushed] += halfway[pushed] * self._at_faces(step.t[pushed], end.x[pushed], step.pushes[pushed])
        self.at_edges.append(weight * missed)
        self.counted = jumped

    def _at_faces(self, t: Tensor, x: Tensor, pushes: Tensor) -> Tensor:
        """What the pushes earn and add to the critic, which is 0 if it meets the boundary condition."""
        system, (low, high) = self.subject.system, self.subject.system.states.limits("reflect")
        lower = x - low < high - x
        face = torch.where(pushes > 0, torch.where(lower, low, high), x)
        points = torch.cat([face, face + _PUSH_SHARE * torch.where(lower, pushes, -pushes)])
        before, after = self.subject.answer.critic(t.repeat(2, 1), points, system).chunk(2)
        return system.push_reward(t, face, pushes) + (after - before) / _PUSH_SHARE

    def terms(self) -> Tensor:
        """`[S,B,n]`, discounted."""
        subject, terms = self.subject, torch.stack(self.at_edges)
        rows = max(8, subject.count(_POINTS) // (self.cost * subject.system.agents))
        picked = (torch.cat(part).split(rows) for part in zip(*self.picked, strict=True))
        for index, t, x, factor in zip(*picked, strict=True):
            if len(index) > 0:
                residuals = _residual(subject, t, x, self.resolution, self.generator)
                terms.flatten(0, 1).index_add_(0, index, factor * residuals)
        return terms
