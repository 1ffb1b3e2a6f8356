"""The problem as the grid sees it: its coefficients in NumPy, and the few facts that decide the scheme."""

from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray as Array

from jumpcontrol.model.randomness import stream
from jumpcontrol.model.system import System
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.grid.scheme.mesh import Face

# Start states are drawn a little wider than the region, since people read the answer there too.
_STARTS, _WIDER = 1024, 1.25
# Without a discount, a policy that never ends would have no value. This rate, per duration, gives it one.
_LEAST_DISCOUNT = 1e-8
# An action with no bound is sought within this many of its scales.
_ACTION_REACH = 1e12
# The moments of a law of vector marks are taken from this many.
_MANY_MARKS = 2**14


class Equation:
    """Methods take `t [B,1]`, `x [B,d]`, `u [B,m]` as arrays.

    Attributes:
        faces: for each coordinate, what its lower and its upper bound are; "open" where it has none.
        starts: `[S,D]`, points where the answer must hold, with the time first if it matters.
        total: the rewards are summed, with no discount and no horizon.
        long_view: nodes are cheap enough to cover where paths go long after the discount has set in, as people who
            simulate them will see.
        controlled_jumps: whether the action changes where a jump lands.
    """

    def __init__(self, system: System, region: Region, gamma: float) -> None:
        self.system, self.region, self.gamma = system, region, gamma
        states, actions, self.criterion = system.states, system.actions, system.criterion
        self.low, self.high = states.low.numpy(), states.high.numpy()
        self.integer, self.wrapped = states.integer.numpy(), states.wrapped.numpy()
        self.faces = [(self._face(i, 0), self._face(i, 1)) for i in range(len(self.low))]
        self.timed = region.time_span > 0
        ends = self.criterion.discount > 0 or self.criterion.horizon is not None
        self.discount = self.criterion.discount if ends else _LEAST_DISCOUNT / region.duration
        self.total = not ends and not self.criterion.average
        self.long_view = int((~self.integer).sum()) == 1 and self.criterion.discount > 0 and not self.timed
        self.choices = None if actions.choices is None else actions.choices.numpy()
        self.action_scale = region.action_scale.numpy()
        self.neutral = region.action_centre.numpy() if self.choices is None else self.choices[0]
        self.action_low = np.maximum(actions.low.numpy(), self.neutral - _ACTION_REACH * self.action_scale)
        self.action_high = np.minimum(actions.high.numpy(), self.neutral + _ACTION_REACH * self.action_scale)
        self.starts = self._starts()
        self._rules: dict[int, tuple[Array, Array, bool]] = {}
        self.controlled_jumps, self.jumps_between_integers = self._probe_jumps()

    def call(self, method: Callable[..., torch.Tensor], *arguments: Array) -> Array:
        with torch.no_grad():
            return method(*map(torch.from_numpy, arguments)).detach().numpy()

    def scalar(self, method: Callable[..., torch.Tensor], *arguments: Array) -> Array:
        """One of the system's rewards, `[B]`."""
        return self.call(method, *arguments)[:, 0]

    def split(self, points: Array) -> tuple[Array, Array]:
        """Times and states of `points [B,D]`."""
        return (points[:, :1].copy(), points[:, 1:].copy()) if self.timed else (np.zeros((len(points), 1)), points)

    def resting(self, count: int) -> Array:
        return np.tile(self.neutral, (count, 1))

    def covariance(self, t: Array, x: Array, u: Array) -> dict[tuple[int, int], Array]:
        """The entries i ≤ j of σσᵀ, each `[B]`, but for those off the diagonal that vanish."""
        noise, size = self.call(self.system.diffusion, t, x, u), x.shape[1]
        if noise.ndim == 2:
            return {(i, i): np.broadcast_to(noise, x.shape)[:, i] ** 2 for i in range(size)}
        noise = np.broadcast_to(noise, (*x.shape, noise.shape[-1]))
        pairs = [(i, j) for i in range(size) for j in range(i, size)]
        entries = {(i, j): np.einsum("bw,bw->b", noise[:, i], noise[:, j]) for i, j in pairs}
        return {(i, j): entry for (i, j), entry in entries.items() if i == j or entry.any()}

    def room(self, t: Array, x: Array) -> Array:
        """`[B]`, negative for a state that has exited, and continuous."""
        room = self.call(self.system.inside, x) if self.system.states.has_inside else np.full(len(x), np.inf)
        for i, (lower, upper) in enumerate(self.faces):
            room = np.minimum(room, x[:, i] - self.low[i]) if lower == "exit" else room
            room = np.minimum(room, self.high[i] - x[:, i]) if upper == "exit" else room
        return room

    def marks(self, count: int) -> tuple[Array, Array, bool]:
        """Marks `[M,k]`, the weight of each in its source, and whether they are a continuous law's, in order."""
        jumps = self.system.jumps
        assert jumps is not None
        if count not in self._rules:
            marks, _, shares = jumps.quadrature(jumps.nodes_for(count, count, 2 * count))
            continuous = jumps.atoms is None and marks.shape == (count, 1)
            weights = shares.numpy()
            if jumps.atoms is None and marks.shape[1] > 1:
                weights = _calibrated(marks.numpy(), jumps.quadrature(_MANY_MARKS)[0].numpy())
            self._rules[count] = marks.numpy(), weights, continuous
        return self._rules[count]

    def _face(self, i: int, side: int) -> Face:
        if not np.isfinite((self.low, self.high)[side][i]):
            return "open"
        kinds: tuple[Face, ...] = ("exit", "reflect", "constrain")
        return next((kind for kind in kinds if self.system.states.faces(kind)[side][i]), "natural")

    def _starts(self) -> Array:
        """Half are at time 0, and the initial state is the first."""
        x = self.region.sample(_STARTS, stream(0, "grid"), _WIDER)
        states = torch.cat([self.system.initial_state[None], x]).numpy()
        times = np.arange(len(states)) % 2 * np.linspace(0, 0.98 * self.region.time_span, len(states))
        return np.column_stack([times, states]) if self.timed else states

    def _probes(self) -> tuple[Array, Array, Array]:
        """The starts' times and states, with all sorts of actions."""
        random, count = np.random.default_rng(0), len(self.starts)
        if self.choices is not None:
            return *self.split(self.starts), self.choices[random.integers(len(self.choices), size=count)]
        reach = self.action_scale * 10 ** random.uniform(-1, 2, (count, 1))
        u = self.neutral + reach * random.normal(size=reach.shape)
        return *self.split(self.starts), u.clip(self.action_low, self.action_high)

    def _probe_jumps(self) -> tuple[bool, bool]:
        """Whether the action changes a jump's size, and whether jumps move integer states alone."""
        if self.system.jumps is None:
            return False, True
        (t, x, u), z = self._probes(), self.system.jumps.examples(len(self.starts))[0].numpy()
        still, moved = (self.call(self.system.jump, t, x, action, z) for action in (self.resting(len(x)), u))
        return not np.array_equal(still, moved, equal_nan=True), not np.stack([still, moved])[..., ~self.integer].any()


def _calibrated(few: Array, many: Array) -> Array:
    """Weights near equal ones, with which a few marks have the mean and the covariance of many."""
    centre, unit = many.mean(0), many.std(0) + 1e-300

    def moments(marks: Array) -> Array:
        z = np.column_stack([np.ones(len(marks)), (marks - centre) / unit])
        return (z[:, :, None] * z[:, None]).reshape(len(z), -1)

    own = moments(few)
    weights = (1 / len(few) + np.linalg.lstsq(own.T, moments(many).mean(0) - own.mean(0), rcond=1e-8)[0]).clip(0)
    return weights / weights.sum()
