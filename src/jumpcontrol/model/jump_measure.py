"""Integrals against the jump measure: exact for a few fixed marks, otherwise unbiased samples."""

import torch
from torch import Tensor

from jumpcontrol.model.jumps import CompoundPoisson, PoissonJumps
from jumpcontrol.model.marks import stratified_levels, weighted_marks
from jumpcontrol.model.system import System

# The compensator sums over every fixed mark up to this many, and samples past it.
_FIXED_MARKS = 128
_SAMPLED_MARKS = 16


def jump_nodes(
    system: System, t: Tensor, x: Tensor, u: Tensor, nodes: int, generator: torch.Generator, copies: int = 1
) -> tuple[Tensor, Tensor]:
    """Jumps α `[M,B,d]` and rates λ `[M,B]`, M ≤ nodes, such that Σ λ g(α) estimates ∫ g(α(z)) ν(dz).

    If the batch is `copies` blocks of equal length, all blocks get the same marks.
    """
    jumps, rates, batch = system.jumps, system.rates(t, x, u), len(x) // copies
    if isinstance(jumps, CompoundPoisson):
        marks, weights = weighted_marks(jumps.law, nodes, batch, generator, x)
        return system.jump_many(t, x, u, marks.repeat(1, copies, 1)), rates.T * weights.repeat(1, copies)
    assert isinstance(jumps, PoissonJumps)
    if len(jumps.marks) <= nodes:
        return system.jump_many(t, x, u, jumps.marks[:, None].expand(-1, len(x), -1)), rates.T
    # Half by rate and half evenly, so that a rare large jump is still seen.
    chance = (jumps.rates / jumps.rates.sum().clamp_min(1e-30)) + 1 / len(jumps.rates)
    chance = chance / chance.sum()
    levels = stratified_levels(nodes, batch, generator, x).repeat(1, copies)
    source = torch.searchsorted(chance.cumsum(0), levels).clamp_max(len(chance) - 1)
    weights = rates.T.gather(0, source) / (chance[source] * nodes)
    return system.jump_many(t, x, u, jumps.marks[source]), weights


def compensator(system: System, t: Tensor, x: Tensor, u: Tensor, generator: torch.Generator, copies: int = 1) -> Tensor:
    """∫ α(z) ν(dz), `[B,d]`."""
    if system.has_compensator:
        return system.call(system.problem.compensator, t, x, u)
    nodes = _FIXED_MARKS if isinstance(system.jumps, PoissonJumps) else _SAMPLED_MARKS
    jumps, rates = jump_nodes(system, t, x, u, nodes, generator, copies)
    return (rates[..., None] * jumps).sum(0)
