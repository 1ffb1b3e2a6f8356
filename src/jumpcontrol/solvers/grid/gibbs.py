"""Policy improvement with entropy: π(u) ∝ exp(H(u)/γ), held at each node on a lattice that follows its mass."""

import numpy as np
import torch
from numpy import ndarray as Array
from scipy import special

from jumpcontrol.networks.squash import Squash
from jumpcontrol.networks.tables import NOISE_REACH
from jumpcontrol.solvers.grid.scheme.chain import Chain

# Points along each coordinate, by the number of actions. The trapezoidal rule needs about one a standard deviation.
LATTICE = {1: 33, 2: 17, 3: 11}
# Actions whose log-density is this far below the peak carry no mass.
_NEGLIGIBLE = 14.0
# Between two bounds, the squash cannot tell actions apart past this.
_SQUASH_REACH = 7.5
_ZOOMS = 12


class Gibbs:
    """The lattice is even in z, where u = squash(z), and spans the window from `low` to `high`, each `[N,m]`.

    Attributes:
        actions, chances: `[K,N,m]` and `[K,N]`.
        entropy: `[N]`.
    """

    def __init__(self, chain: Chain, near: Array) -> None:
        self.chain, equation = chain, chain.equation
        actions, unit = equation.system.actions, equation.region.action_scale
        self.squash = Squash(actions.low[None, None], actions.high[None, None], unit[None, None], "normal")
        self.reach = np.where((actions.high - actions.low).isfinite().numpy(), _SQUASH_REACH, 1e12)
        centre = self.squash.inverse(torch.from_numpy(near[None]))[0][0].numpy()
        self.low = np.maximum(np.minimum(centre - 6, -6), -self.reach)
        self.high = np.minimum(np.maximum(centre + 6, 6), self.reach)
        self.count = LATTICE[near.shape[1]]

    def improve(self) -> None:
        rows, size = np.arange(self.chain.mesh.size), self.low.shape[1]
        self.actions, self.chances = (
            np.zeros((self.count**size, *self.low.shape)),
            np.zeros((self.count**size, len(rows))),
        )
        self.entropy = np.zeros(len(rows))
        for zoom in range(_ZOOMS):
            u, log_cell, energy = self._lattice(rows, self.count)
            chances = special.softmax(energy, 0)
            self.actions[:, rows], self.chances[:, rows] = u, chances
            self.entropy[rows] = (special.entr(chances) + chances * log_cell).sum(0)
            rows = rows[self._zoom(rows, energy)] if zoom < _ZOOMS - 1 else rows[:0]
            if not len(rows):
                return

    def table(self, levels: int) -> Array:
        """`[N, m·(levels + m)]`, as `QuantileActor` reads it."""
        size, nodes = self.low.shape[1], len(self.low)
        count = 2 * levels - 1 if size == 1 else self.count
        parts = np.array_split(np.arange(nodes), 1 + nodes * count**size // 2**20)
        return np.concatenate([self._tabulate(rows, count, levels) for rows in parts]).reshape(nodes, -1)

    def _lattice(self, rows: Array, count: int) -> tuple[Array, Array, Array]:
        """Actions `[K,R,m]`, the logarithm of the volume that each stands for, and of its mass, each `[K,R]`."""
        size, low, width = self.low.shape[1], self.low[rows], self.high[rows] - self.low[rows]
        shares = np.indices((count,) * size).reshape(size, -1).T[:, None] / (count - 1)
        u, log_slope = (
            part[:, 0].numpy() for part in self.squash.forward(torch.from_numpy(low + shares * width)[:, None])
        )
        log_cell = log_slope + np.log(width / (count - 1)).sum(1)
        score = self.chain.hamiltonian(rows, u)
        score = np.where(np.isfinite(score).any(0), score - score.max(0), 0)
        return u, log_cell, score / self.chain.equation.gamma + log_cell

    def _zoom(self, rows: Array, energy: Array) -> Array:
        """Fit each window to where the mass is. Marks the rows whose window changed."""
        size, last = self.low.shape[1], self.count - 1
        matters = (energy > energy.max(0) - _NEGLIGIBLE).reshape(*(self.count,) * size, -1)
        along = np.stack([matters.any(tuple(set(range(size)) - {i})) for i in range(size)], -1)
        first, final = along.argmax(0), last - along[::-1].argmax(0)
        low, width = self.low[rows], self.high[rows] - self.low[rows]
        short_below, short_above = (first == 0) & (low > -self.reach), (final == last) & (self.high[rows] < self.reach)
        # Growth is fast when the peak itself lies past the window.
        growth = np.where(final - first < last / 4, 4.0, 0.3)
        start, end = (
            np.where(short_below, -growth, (first - 1) / last),
            np.where(short_above, 1 + growth, (final + 1) / last),
        )
        changed = (short_below | short_above | (end - start < 0.7)).any(1)
        self.low[rows[changed]] = np.maximum(low + start * width, -self.reach)[changed]
        self.high[rows[changed]] = np.minimum(low + end * width, self.reach)[changed]
        return changed

    def _tabulate(self, rows: Array, count: int, levels: int) -> Array:
        """Each coordinate's quantiles, and the correlation of their normal scores."""
        size, noise = self.low.shape[1], np.linspace(-NOISE_REACH, NOISE_REACH, levels)
        mass = special.softmax(self._lattice(rows, count)[2], 0).reshape(*(count,) * size, -1)
        table, scores = np.zeros((len(rows), size, levels + size)), []
        for i in range(size):
            score = _normal_scores(mass.sum(tuple(set(range(size)) - {i})))
            shares = np.stack([np.interp(noise, column, np.linspace(0, 1, count)) for column in score.T])
            shares += 1e-9 * noise
            table[:, i, :levels] = self.low[rows, i, None] + shares * (self.high - self.low)[rows, i, None]
            scores.append(np.broadcast_to(np.expand_dims(score, tuple(set(range(size)) - {i})), mass.shape))
        flat = np.stack(scores).reshape(size, -1, len(rows))
        moments = np.einsum("ikr,jkr,kr->rij", flat, flat, mass.reshape(-1, len(rows)))
        table[:, :, levels:] = np.linalg.cholesky(moments + 1e-6 * np.eye(size))
        return table


def _normal_scores(mass: Array) -> Array:
    """Φ⁻¹ of the distribution function at evenly spaced points, from the density there, `[K,R]`.

    Between two points the log-density is taken as a parabola, which is exact for a Gaussian.
    """
    log = np.log(mass + 1e-30)
    bend = np.pad(np.diff(log, 2, axis=0), ((1, 1), (0, 0)), mode="edge").clip(-4, 4)
    places, weights = (part[:, None, None] for part in np.polynomial.legendre.leggauss(3))
    share = (places + 1) / 2
    within = log[:-1] + share * np.diff(log, axis=0) - share * (1 - share) * (bend[:-1] + bend[1:]) / 4
    total = np.pad((weights * np.exp(within)).sum(0).cumsum(0), ((1, 0), (0, 0)))
    return special.ndtri((total / total[-1]).clip(1e-9, 1 - 1e-9))
