"""How fast the state moves."""

import torch
from torch import Tensor

from jumpcontrol.model.jump_measure import jump_nodes
from jumpcontrol.model.system import System

_MARKS = 4


def speeds(system: System, t: Tensor, x: Tensor, u: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The mean and the variance of dX per unit of time, each `[B,d]`. Many jump marks are sampled."""
    drift, variance = system.drift(t, x, u), system.diffusion(t, x, u).square()
    if variance.ndim == 3:
        variance = variance.sum(-1)
    if system.jumps is not None:
        jumps, rates = jump_nodes(system, t, x, u, _MARKS, generator)
        weighted = rates[..., None] * jumps
        variance = variance + (weighted * jumps).sum(0)
        if not system.jumps.compensated:
            drift = drift + weighted.sum(0)
    return drift, variance
