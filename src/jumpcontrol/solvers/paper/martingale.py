"""The part of a step's change in value that is noise, which the corrected TD error takes out."""

import torch
from torch import Tensor

from jumpcontrol.model.jump_measure import jump_nodes
from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Critic
from jumpcontrol.solvers.paper.rollout import Piece

# The jump compensator sums over every fixed mark up to this many, and samples this many otherwise.
_JUMP_NODES = 8


def values_and_martingale(
    system: System, critic: Critic, piece: Piece, dt: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """V at the start of each step and the increment below, both `[S,n,L]` and differentiable in the critic.

    I = ∇V·σΔW + Σ over the step's jumps of [V(x + α) − V(x)] − δt ∫ [V(x + α(z)) − V(x)] ν(dz)
    """
    whole, rows = piece.whole, slice(piece.start, piece.stop)
    steps, paths = whole.steps[rows], whole.x.shape[1]
    t, x, u = (values[rows].flatten(0, 1) for values in (whole.t, whole.x, whole.u))
    values, increment = _values_and_slopes(system, critic, t, x, torch.cat([s.diffused for s in steps]))
    if system.jumps is not None:
        jumped = torch.cat([step.jumped + k * paths for k, step in enumerate(steps)])
        sizes, rates = jump_nodes(system, t, x, u, _JUMP_NODES, generator)
        # The jumps that happened count once each, and those that might have count −λδt.
        origin = torch.cat([jumped, torch.arange(len(x), device=x.device).repeat(len(sizes))])
        weight = torch.cat([x.new_ones(len(jumped)), -dt * rates.flatten()])
        landing = x[origin] + torch.cat([*(step.jumps for step in steps), sizes.flatten(0, 1)])
        changes = critic(t[origin], landing, system) - values.index_select(0, origin)
        increment = increment.index_add(0, origin, weight[:, None] * changes)
    return values.unflatten(0, (-1, paths)).mT, increment.unflatten(0, (-1, paths)).mT


def _values_and_slopes(
    system: System, critic: Critic, t: Tensor, x: Tensor, direction: Tensor
) -> tuple[Tensor, Tensor]:
    if system.agents > 1:
        return torch.autograd.functional.jvp(lambda y: critic(t, y, system), x, direction, create_graph=True)
    x = x.detach().requires_grad_()
    values = critic(t, x, system)
    (gradient,) = torch.autograd.grad(values.sum(), x, create_graph=True)
    return values, (gradient * direction).sum(1, keepdim=True)
