"""Jumps on the grid: where they land among the nodes, and what they pay on the way."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import sparse

from jumpcontrol.solvers.grid.scheme.equation import Equation
from jumpcontrol.solvers.grid.scheme.mesh import Mesh


@dataclass(frozen=True)
class Landing:
    """For M marks from B states. The value after a jump is `pay` + Σ `weights`·field[`columns`].

    The field is the nodes' values followed by their curvatures along each axis, which take the error of linear
    interpolation back.

    Attributes:
        size: `[M,B,d]`.
        columns, weights: `[C,M,B]`.
        beyond: for each axis with an open face, how many cells past it the jump lands, signed, and the cell there.
        escapes: `[M,B]`, whether it lands past a bound that the state must respect.
    """

    size: Array
    columns: Array
    weights: Array
    pay: Array
    beyond: list[tuple[int, Array, Array]]
    escapes: Array


class GridJumps:
    """Sums over the marks of each of J sources. Landings that the action does not move are worked out once."""

    def __init__(self, equation: Equation, mesh: Mesh, count: int) -> None:
        self.equation, self.mesh = equation, mesh
        self.marks, self.shares, self.ordered = equation.marks(count)
        assert equation.system.jumps is not None
        self.compensated, self.sources = equation.system.jumps.compensated, len(equation.system.jumps.rates)
        self.landing: Landing | None = None
        if not equation.controlled_jumps:
            self.landing = self._land(np.arange(mesh.size), equation.resting(mesh.size))
            self.mean = self._by_source(self.landing.size)

    def look_ahead(self, field: Array) -> None:
        """Take the values that `terms` weighs actions by."""
        self.field = field
        if self.landing is not None:
            self.gains = self._gains(self.landing, np.arange(self.mesh.size))

    def terms(self, rows: Array, t: Array, x: Array, u: Array) -> tuple[Array, Array | float, Array | float]:
        """The jumps' part of the Hamiltonian `[B]`, their compensator `[B,d]`, and the rate of escapes."""
        rates = self.equation.call(self.equation.system.rates, t, x, u).T
        if self.landing is not None:
            mean = (rates[..., None] * self.mean[:, rows]).sum(0) if self.compensated else 0.0
            return (rates * self.gains[:, rows]).sum(0), mean, 0.0
        landing = self._land(rows, u)
        mean = (rates[..., None] * self._by_source(landing.size)).sum(0) if self.compensated else 0.0
        escapes = (rates * self._by_source(landing.escapes)).sum(0)
        return (rates * self._gains(landing, rows)).sum(0), mean, escapes

    def assemble(self, u: Array, chance: Array) -> tuple[sparse.csr_array, Array, Array, Array | float]:
        """At every node, for the action `u [N,m]` that has the probability `chance [N]`: the rates into the field,
        the total rate, the reward, and the compensator, which `chance` does not scale."""
        mesh = self.mesh
        landing = self.landing or self._land(np.arange(mesh.size), u)
        rates = np.nan_to_num(self.equation.call(self.equation.system.rates, mesh.t, mesh.x, u).T)
        mean = (rates[..., None] * self._by_source(landing.size)).sum(0) if self.compensated else 0.0
        flow = rates * self.shares[:, None] * chance
        entries, columns = (np.moveaxis(a, -1, 0).ravel() for a in (landing.weights * flow, landing.columns))
        starts = np.arange(mesh.size + 1) * (len(entries) // mesh.size)
        matrix = sparse.csr_array((entries, columns, starts), (mesh.size, mesh.size * (1 + len(mesh.axes))))
        return matrix, flow.sum(0), (flow * landing.pay).sum(0), mean

    def _by_source(self, values: Array) -> Array:
        """`[M,...]` to `[J,...]`."""
        return values if self.sources == len(self.marks) else np.tensordot(self.shares, values, 1)[None]

    def _gains(self, landing: Landing, rows: Array) -> Array:
        """`[J,B]`. Past an open face a loss goes on growing and a gain does not, so that no action aims there."""
        field = self.field
        after = landing.pay + (landing.weights * field[landing.columns]).sum(0)
        for stride, cells, node in landing.beyond:
            after = after + np.minimum(cells * (field[node + stride] - field[node]), 0)
        return self._by_source(after - field[rows])

    def _land(self, rows: Array, u: Array) -> Landing:
        mesh, equation, count = self.mesh, self.equation, len(self.marks)
        t, x = np.tile(mesh.t[rows], (count, 1)), np.tile(mesh.x[rows], (count, 1))
        size = equation.call(equation.system.jump, t, x, np.tile(u, (count, 1)), self.marks.repeat(len(rows), 0))
        shape, lost = (count, len(rows)), ~np.isfinite(size).all(1)
        size = np.where(lost[:, None], 0, size)
        after = x + size
        exits, pay = self._exits(t, after, shape)
        pay, escapes = pay + (1 - exits) * self._pushes(t, after).reshape(shape), lost.reshape(shape)
        base, places = np.broadcast_to(rows, shape), {}
        for i in np.flatnonzero(size.any(0)).tolist():
            axis, at = i + mesh.timed, after[:, i].reshape(shape)
            places[axis] = mesh.axes[axis].locate(at)
            base = base - mesh.index[axis, rows] * mesh.strides[axis]
            for side, past in enumerate((at < equation.low[i] - 1e-9, at > equation.high[i] + 1e-9)):
                if equation.faces[i][side] in ("natural", "constrain") and not (equation.integer | equation.wrapped)[i]:
                    escapes = escapes | past
        nodes, weights = mesh.corners(base, places)
        columns, parts, beyond = [nodes], [weights], []
        for axis, (cell, width, place) in places.items():
            line, stride, share = mesh.axes[axis], mesh.strides[axis], place.clip(0, 1)
            first = nodes[0] + (cell - mesh.index[axis, nodes[0]]) * stride
            if line.kind == "continuous":
                second = first + ((cell + 1) % mesh.shape[axis] - cell) * stride
                columns.append(np.stack([first, second]) + (1 + axis) * mesh.size)
                parts.append(np.stack([-share * (1 - share) * width**2 / 4] * 2))
            cells = np.where(np.where(place < 0, line.faces[0] == "open", line.faces[1] == "open"), place - share, 0)
            if cells.any():
                beyond.append((stride, cells * (1 - exits), first))
        weights = np.concatenate(parts) * (1 - exits)
        return Landing(size.reshape(*shape, -1), np.concatenate(columns), weights, pay, beyond, escapes)

    def _exits(self, t: Array, after: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        """The share of each mark that exits, and what that pays.

        The value may jump at the boundary, so a mark of a continuous law stands for its whole interval.
        """
        room = self.equation.room(t, after).reshape(shape)
        exits = self.equation.call(self.equation.system.states.outside, after).reshape(shape).astype(float)
        if self.ordered and exits.any():
            spacing = np.abs(np.gradient(room, axis=0))
            exits = np.where(spacing > 0, np.clip(0.5 - room / spacing, 0, 1), exits)
        pay, some = np.zeros(exits.size), np.flatnonzero(exits)
        if len(some):
            pay[some] = np.nan_to_num(self.equation.scalar(self.equation.system.exit_reward, t[some], after[some]))
        return exits, exits * pay.reshape(shape)

    def _pushes(self, t: Array, after: Array) -> Array:
        """What is paid for being pushed back from past a reflecting face."""
        equation = self.equation
        lower, upper = (np.array([faces[side] == "reflect" for faces in equation.faces]) for side in (0, 1))
        if not (lower | upper).any():
            return np.zeros(len(after))
        back = after.clip(np.where(lower, equation.low, -np.inf), np.where(upper, equation.high, np.inf))
        return (np.abs(back - after) * equation.call(equation.system.reflection_reward, t, back)).sum(1)
