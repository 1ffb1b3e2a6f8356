"""Turns the values at the nodes into an actor and a critic."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from jumpcontrol.networks.base import Actor
from jumpcontrol.networks.tables import ChoiceTableActor, QuantileActor, Table, TableActor, TableCritic
from jumpcontrol.solvers.grid.iteration import GridSolution
from jumpcontrol.solvers.grid.scheme.mesh import Mesh

# A table of quantiles holds about this many numbers at most, and between these many for each action at a node.
_QUANTILE_ENTRIES, _LEVELS = 1_000_000, (17, 193)
# An impossible choice counts as this many times worse than the worst other one, which keeps interpolation finite.
_IMPOSSIBLE = 1e3


def table_critic(solution: GridSolution, self_check: dict[str, Any]) -> TableCritic:
    mesh, links, value = solution.mesh, solution.links, solution.continuation()
    # Just outside a shaped domain, hold the values that interpolate to the exit reward on its boundary.
    total, count = np.zeros(mesh.size), np.zeros(mesh.size)
    for axis in solution.chain.space:
        for side in (0, 1):
            (to, width), length = mesh.neighbour(axis, side), links.length[axis, side]
            rows = np.flatnonzero(links.ends[axis, side] & ~links.fixed & links.outside[to])
            share = length[rows] / width[rows]
            np.add.at(total, to[rows], share * value[rows] + links.pay[axis, side, rows] - value[rows])
            np.add.at(count, to[rows], share)
    average = solution.equation.criterion.average
    critic = TableCritic(**_layout(mesh), average=average, self_check=self_check)
    _fill(critic.table, mesh, np.where(count > 0, total / count, value)[:, None])
    if average:
        critic.get_buffer("average_reward").fill_(solution.gain)
    return critic.requires_grad_(False).eval()


def table_actor(solution: GridSolution) -> Actor:
    mesh, equation, size = solution.mesh, solution.equation, solution.action.shape[1]
    actor: ChoiceTableActor | QuantileActor | TableActor
    if solution.scores is not None and equation.choices is not None:
        scores, possible = solution.scores.T, np.isfinite(solution.scores.T)
        floor = _IMPOSSIBLE * (np.where(possible, scores, 0).min(1, keepdims=True) - equation.gamma - 1e-300)
        entries = np.where(possible, scores, floor) / (equation.gamma or 1.0)
        actor = ChoiceTableActor(**_layout(mesh), choices=equation.choices.tolist(), stochastic=equation.gamma > 0)
    elif solution.gibbs is not None:
        levels = int(np.clip(_QUANTILE_ENTRIES // (mesh.size * size), *_LEVELS))
        entries, squash = solution.gibbs.table(levels), solution.gibbs.squash
        actor = QuantileActor(**_layout(mesh), action_dim=size, levels=levels)
        for buffer, numbers in ((actor.low, squash.low), (actor.high, squash.high), (actor.unit, squash.scale)):
            buffer.copy_(torch.as_tensor(numbers))
    else:
        entries, actor = solution.action, TableActor(**_layout(mesh), action_dim=size)
    # Where the grid merely ends, the action is held back from pushing outward. A path that gets there is not.
    source = np.arange(mesh.size)
    for axis in solution.chain.space:
        for side in (0, 1):
            if mesh.axes[axis].faces[side] == "open":
                source = np.where(mesh.end(axis, side), source[mesh.neighbour(axis, 1 - side)[0]], source)
    _fill(actor.table, mesh, entries[solution.nearest_free[source]])
    return actor.requires_grad_(False).eval()


def _layout(mesh: Mesh) -> dict[str, Any]:
    sizes, wrapped = [len(axis.knots) for axis in mesh.axes], [axis.period > 0 for axis in mesh.axes]
    return {"sizes": sizes, "wrapped": wrapped, "timed": bool(mesh.timed)}


def _fill(table: Table, mesh: Mesh, entries: Array) -> None:
    repeats = [(0, int(axis.period > 0)) for axis in mesh.axes]
    nodes = np.pad(np.arange(mesh.size).reshape(mesh.shape), repeats, mode="wrap").ravel()
    table.knots.copy_(torch.from_numpy(np.concatenate([axis.knots for axis in mesh.axes])))
    table.entries.copy_(torch.from_numpy(entries[nodes]))
