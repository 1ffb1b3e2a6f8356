"""The Markov chain that stands for the state process (Kushner and Dupuis), and its Hamiltonian.

From each node the chain steps to its neighbours at rates that give it the process's drift and covariance. Where a
rate would be negative, the variance along that axis is raised just enough. That is the upwind scheme if there is no
noise, central differences if there is plenty, and monotone always. The excess variance E costs an error ½E·V″, which
is taken back as a reward, with V″ limited so that nothing is taken back at a kink.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import sparse

from jumpcontrol.solvers.grid.scheme.equation import Equation
from jumpcontrol.solvers.grid.scheme.jumps import GridJumps
from jumpcontrol.solvers.grid.scheme.links import Links
from jumpcontrol.solvers.grid.scheme.mesh import Mesh

# The price of pushing one cell against a closed face, in units of the value. The push itself is free, so without
# this a policy would live on it.
_PUSH_PRICE = 1e3
# An action that raises the noise is weighed as if the value were more concave by this share. Where the value is
# flat, one with no bound would otherwise grow without end.
_CAUTION = 1e-5
# Arrays of this many numbers stay in the processor's cache.
_CHUNK = 2**15


@dataclass(frozen=True)
class Rates:
    """Of B steps. `links[axis]` is the pair of rates down and up; `corners` lists rates with their target nodes."""

    links: dict[int, tuple[Array, Array]]
    corners: list[tuple[Array, Array]]
    variance: dict[int, Array]
    excess: dict[int, Array]
    push: Array | float


@dataclass(frozen=True)
class Transitions:
    """The chain under one policy. Its generator and reward at V, with the curvatures C, add up to

    (local + jumps)·V + later·V[next time] − outflow·V + reward + correction·C.
    """

    local: sparse.csr_array
    jumps: sparse.csr_array | None
    later: Array
    outflow: Array
    reward: Array
    excess: Array
    jump_correction: sparse.csr_array | None

    def correction(self, curvature: Array) -> Array:
        taken_back = -0.5 * (self.excess * curvature).sum(0)
        return taken_back if self.jump_correction is None else taken_back + self.jump_correction @ curvature.ravel()


class Chain:
    """`marks` is the number of nodes for a law of jumps."""

    def __init__(self, equation: Equation, mesh: Mesh, undefined: Array, marks: int) -> None:
        self.equation, self.mesh, self.links = equation, mesh, Links(equation, mesh, undefined)
        self.jumps = None if equation.system.jumps is None else GridJumps(equation, mesh, marks)
        self.space = mesh.moving[mesh.timed :]
        self.scales = equation.call(equation.region.length, mesh.x).T
        self.closed = self.links.closed.max((0, 1))
        self.constrained = np.zeros(mesh.size, bool)
        for axis in self.space:
            for side in (0, 1):
                self.constrained |= mesh.end(axis, side) & (mesh.axes[axis].faces[side] == "constrain")
        self.chunk = _CHUNK // (len(self.jumps.marks) if self.jumps and equation.controlled_jumps else 1)

    def look_ahead(self, value: Array, curvature: Array, size: Array) -> None:
        """Take the values that `hamiltonian` weighs actions by. A change of value by `size [N]` is a large one."""
        self.value, self.curvature, self.changes = value, curvature, self.links.changes(value)
        self.push_price = _PUSH_PRICE * (np.abs(value) + np.abs(self.changes[self.space]).sum((0, 1)) + size)
        self.caution = {axis: _CAUTION * size / self.scales[axis - self.mesh.timed] ** 2 for axis in self.space}
        if self.jumps is not None:
            self.jumps.look_ahead(np.concatenate([value, curvature.ravel()]))

    def hamiltonian(self, rows: Array, u: Array) -> Array:
        """`[K,R]` for K actions `u [K,R,m]` at each of the nodes `rows [R]`; −∞ where it is not defined."""
        return self._in_chunks(self._hamiltonian, rows, u)

    def feasibility(self, rows: Array, u: Array) -> Array:
        """Like `hamiltonian`: minus the push against closed faces, and −∞ where the problem is not defined."""
        return self._in_chunks(self._feasibility, rows, u)

    def admissible(self, rows: Array, u: Array) -> Array:
        """`u [K,R,m]`, moved so that it keeps the state inside on a constraining face."""
        on_face = np.flatnonzero(self.constrained[rows])
        if len(on_face):
            nodes, u = np.tile(rows[on_face], len(u)), u.copy()
            wishes = u[:, on_face].reshape(len(nodes), -1)
            kept = self.equation.call(self.equation.system.admissible, self.mesh.t[nodes], self.mesh.x[nodes], wishes)
            u[:, on_face] = kept.reshape(len(u), len(on_face), -1)
        return u

    def transitions(self, actions: Array, chances: Array, bonus: Array | float) -> Transitions:
        """Under `actions [K,N,m]` with the probabilities `chances [K,N]`, and an added reward `bonus [N]`.

        That becomes the present policy, whose `variance` other actions are held against.
        """
        mesh, links, equation, rows = self.mesh, self.links, self.equation, np.arange(self.mesh.size)
        flow, excess = np.zeros(links.to.shape), np.zeros((len(mesh.axes), mesh.size))
        reward, outflow = np.zeros(mesh.size) + bonus, np.zeros(mesh.size)
        corners: dict[bytes, tuple[Array, Array]] = {}
        landings, self.variance = None, np.zeros_like(excess)
        for u, chance in zip(actions, chances * ~links.fixed, strict=True):
            mean: Array | float = 0.0
            if self.jumps is not None:
                matrix, rate, pay, mean = self.jumps.assemble(u, chance)
                landings, outflow, reward = (
                    matrix if landings is None else landings + matrix,
                    outflow + rate,
                    reward + pay,
                )
            rates = self._rates(rows, mesh.t, mesh.x, u, mean)
            reward += _weighted(chance, equation.scalar(equation.system.reward, mesh.t, mesh.x, u))
            for axis in self.space:
                flow[axis] += _weighted(chance, np.stack(rates.links[axis]))
                self.variance[axis] += _weighted(chance, rates.variance[axis])
                excess[axis] += _weighted(chance, rates.excess[axis])
            for rate, to in rates.corners:
                corners[to.tobytes()] = corners.get(to.tobytes(), (0.0,))[0] + _weighted(chance, rate), to
        if mesh.timed:
            flow[0, 1], excess[0] = ~links.fixed / links.length[0, 1], links.length[0, 1]
        reward += _weighted(flow, links.pay).sum((0, 1))
        outflow += (flow * (links.plain | links.ends)).sum((0, 1)) + sum(rate for rate, _ in corners.values())
        flow *= links.plain
        steps = [(flow[axis, side], links.to[axis, side]) for axis in self.space for side in (0, 1)]
        local = _matrix([*steps, *corners.values()], mesh.size)
        jumps, correction = (None, None) if landings is None else (landings[:, : mesh.size], landings[:, mesh.size :])
        return Transitions(local, jumps, flow[0, 1] * mesh.timed, outflow, reward, excess, correction)

    def _in_chunks(self, score: Callable[[Array, Array], Array], rows: Array, u: Array) -> Array:
        flat, actions = np.tile(rows, len(u)), u.reshape(len(u) * len(rows), u.shape[2])
        parts = [slice(k, k + self.chunk) for k in range(0, len(flat), self.chunk)]
        scores = np.concatenate([np.zeros(0), *(score(flat[part], actions[part]) for part in parts)])
        return np.where(np.isfinite(scores), scores, -np.inf).reshape(u.shape[:2])

    def _terms(self, rows: Array, u: Array) -> tuple[Array, Rates, Array | float]:
        """The reward with the gain from jumps, the rates of the steps, and the push against closed faces."""
        equation, t, x = self.equation, self.mesh.t.take(rows, 0), self.mesh.x.take(rows, 0)
        gain, mean, escapes = (0.0, 0.0, 0.0) if self.jumps is None else self.jumps.terms(rows, t, x, u)
        rates = self._rates(rows, t, x, u, mean)
        return equation.scalar(equation.system.reward, t, x, u) + gain, rates, rates.push + escapes

    def _feasibility(self, rows: Array, u: Array) -> Array:
        reward, rates, push = self._terms(rows, u)
        return 0 * sum((down + up for down, up in rates.links.values()), reward) - push

    def _hamiltonian(self, rows: Array, u: Array) -> Array:
        total, rates, push = self._terms(rows, u)
        total -= self.push_price[rows] * push
        for axis, (down, up) in rates.links.items():
            total += down * self.changes[axis, 0][rows] + up * self.changes[axis, 1][rows]
            total -= 0.5 * rates.excess[axis] * self.curvature[axis][rows]
            total -= np.maximum(rates.variance[axis] - self.variance[axis][rows], 0) * self.caution[axis][rows]
        for rate, to in rates.corners:
            total += rate * (self.value[to] - self.value[rows])
        return total

    def _rates(self, rows: Array, t: Array, x: Array, u: Array, compensator: Array | float) -> Rates:
        if not self.space:
            return Rates({}, [], {}, {}, 0.0)
        equation, links, timed = self.equation, self.links, self.mesh.timed
        drift = equation.call(equation.system.drift, t, x, u) - compensator
        covariance = equation.covariance(t, x, u)
        length = {axis: (links.length[axis, 0][rows], links.length[axis, 1][rows]) for axis in self.space}
        # A step to a corner moves along two axes, so its rate is taken off the rates along both.
        taken: dict[int, list[Array | float]] = {axis: [0.0, 0.0] for axis in self.space}
        corners = []
        for (i, j), inner in links.corners.items():
            if (i - timed, j - timed) in covariance:
                entry = covariance[i - timed, j - timed] * inner[rows]
                for a, b in ((0, 0), (1, 1), (0, 1), (1, 0)):
                    rate = np.maximum(entry if a == b else -entry, 0) / (2 * length[i][a] * length[j][b])
                    taken[i][a], taken[j][b] = taken[i][a] + rate, taken[j][b] + rate
                    corners.append((rate, links.to[j, b][links.to[i, a][rows]]))
        steps, excess, push = {}, {}, np.zeros(len(rows))
        edge = np.flatnonzero(self.closed[rows])
        for axis, (below, above) in length.items():
            speed, variance = drift[:, axis - timed], covariance[axis - timed, axis - timed]
            down_span, up_span = below * (below + above), above * (below + above)
            down_needs, up_needs = speed * above + taken[axis][0] * down_span, taken[axis][1] * up_span - speed * below
            raised = np.maximum(variance, np.maximum(down_needs, up_needs))
            steps[axis], excess[axis] = (
                ((raised - down_needs) / down_span, (raised - up_needs) / up_span),
                raised - variance,
            )
            cell = below[edge] + above[edge]
            for side in (0, 1):
                outward = np.maximum((2 * side - 1) * speed[edge], 0)
                push[edge] += links.closed[axis, side][rows[edge]] * (variance[edge] / cell + outward) / cell
        return Rates(steps, corners, {axis: covariance[axis - timed, axis - timed] for axis in steps}, excess, push)


def _weighted(chance: Array, values: Array) -> Array:
    """The product, in which what never happens counts for nothing even if it is not finite."""
    return np.where(chance > 0, chance * values, 0)


def _matrix(steps: list[tuple[Array, Array]], size: int) -> sparse.csr_array:
    if not steps:
        return sparse.csr_array((size, size))
    rates, targets = (np.stack(part, 1).ravel() for part in zip(*steps, strict=True))
    matrix = sparse.csr_array((rates, targets, np.arange(size + 1) * len(steps)), (size, size))
    matrix.eliminate_zeros()
    return matrix
