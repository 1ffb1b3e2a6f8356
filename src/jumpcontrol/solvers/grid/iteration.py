"""Policy iteration on one grid."""

import numpy as np
from numpy import ndarray as Array
from scipy import special

from jumpcontrol.errors import DivergedError
from jumpcontrol.solvers.grid.gibbs import Gibbs
from jumpcontrol.solvers.grid.scheme.chain import Chain
from jumpcontrol.solvers.grid.scheme.equation import Equation
from jumpcontrol.solvers.grid.scheme.evaluation import Evaluation, fixed_point
from jumpcontrol.solvers.grid.scheme.mesh import Mesh
from jumpcontrol.solvers.grid.search import improve_control, make_feasible

# The monotone scheme has found its basin once no node's value changes by more than this share.
_BASIN = 3e-3
_MONOTONE_STEPS, _CORRECTED_STEPS = 150, 30
# Steps of the inner iteration on one factorisation: for the correction alone, and with lagged jumps or a period.
_INNER_STEPS, _LAGGED_STEPS = 25, 60
# Up to this many nodes, a scan of all actions costs less than the calls around it.
_ALWAYS_SCAN = 3000
# The correction fades out as second differences grow from this share of the value to twice it. Where the grid does
# not resolve the value it overshoots, and the policy then gambles on reaching the overshoot.
_BEND = 0.2
# With the equation's `long_view`, paths are followed for this many discount times on average.
_LONG = 4.0


class GridSolution:
    """The value and the policy at the nodes, starting from those of a `previous` grid if there is one.

    Attributes:
        value: `[N]`; `gain` is the average reward if that is the criterion.
        action: `[N,m]`, the control, or the mean action.
        scores: `[K,N]`, the Hamiltonian of each of `action_choices`.
        stops: `[N]`.
        change: the last step's relative change of the value at the points `watched`.
    """

    def __init__(self, equation: Equation, mesh: Mesh, marks: int, previous: "GridSolution | None") -> None:
        self.equation, self.mesh, self.marks = equation, mesh, marks
        self.value, self.action, self.gain = np.zeros(mesh.size), equation.resting(mesh.size), 0.0
        self.bonus, self.stops = np.zeros(mesh.size), np.zeros(mesh.size, bool)
        self.iterations, self.change, self.trust = 0, np.inf, np.zeros(mesh.size)
        self.gibbs: Gibbs | None = None
        self.scores: Array | None = None
        self.payoff = np.full(mesh.size, -np.inf)
        if equation.criterion.stopping:
            self.payoff = np.nan_to_num(equation.scalar(equation.system.stopping_reward, mesh.t, mesh.x), nan=-np.inf)
        if previous is not None:
            self._start_from(previous)
        self.chain = Chain(equation, mesh, np.zeros(mesh.size, bool), marks)
        self.action, undefined = make_feasible(self.chain, self.action)
        if undefined.any():
            self.chain = Chain(equation, mesh, undefined, marks)
            self.action = make_feasible(self.chain, self.action)[0]
        self.links = self.chain.links
        self.nearest_free = self.links.nearest_free(~self.links.fixed)
        self.origin = int(self.nearest_free[mesh.nearest(equation.starts[:1])[0]])
        self.policy = self.action[None], np.ones((1, mesh.size))
        self.transitions = self.chain.transitions(*self.policy, self.bonus)

    def settle(self, tolerance: float) -> None:
        """Iterate the monotone scheme, which converges from any policy, until no node that matters changes."""
        self.watched = self.mesh.nearest(self.equation.starts)
        self._evaluate(tolerance)
        for step in range(_MONOTONE_STEPS):
            before = self.value
            self._step(tolerance, scan=step < 3 or self.mesh.size <= _ALWAYS_SCAN)
            # A node that is far worse than any start attracts no path, so it matters only as the starts show.
            starts = self.value[self.watched]
            matters = self.value > starts.min() - np.ptp(starts) - np.abs(starts).mean()
            if not (self.change > tolerance or (np.abs(self.value - before) > _BASIN * self.sizes())[matters].any()):
                return

    def polish(self, watched: Array, tolerance: float) -> None:
        """Iterate the corrected scheme until the value at the points `watched` changes by less than `tolerance`."""
        self.watched, changes = self.mesh.nearest(watched), [np.inf] * 3
        self.trust = self._resolved()
        self._evaluate(tolerance)
        for step in range(_CORRECTED_STEPS):
            # After the first steps trust is only ever lost, so that it settles.
            self.trust = np.minimum(self._resolved(), self.trust if step > 2 else 1)
            self._step(tolerance, scan=step == 0 or self.mesh.size <= _ALWAYS_SCAN)
            changes.append(self.change)
            # The limiter can keep a few nodes switching for ever.
            if not self.change > tolerance or min(changes[-3:]) > 0.7 * min(changes[:-3]):
                return

    def occupancy(self) -> Array:
        """`[N]`: the start states and where the policy takes them, in equal parts for each of a few horizons."""
        equation, held = self.equation, self.evaluation.held
        nodes, weights = self.mesh.weights(equation.starts)
        starts = np.bincount(nodes.ravel(), weights.ravel(), self.mesh.size) / len(equation.starts)
        rates = [equation.discount + 0.5 / equation.region.time_scale] + [
            equation.discount / _LONG
        ] * equation.long_view
        others = (Evaluation(self.chain, self.transitions, rate, held) for rate in rates)
        parts = [starts, *(evaluation.occupancy(starts) for evaluation in (self.evaluation, *others))]
        return np.mean([part / part.sum() for part in parts if part.sum() > 0], 0)

    def sample(self, occupancy: Array, count: int) -> Array:
        """At most `count` points `[P,D]` that follow the occupancy, spread over the cells around their nodes."""
        mesh, equation, random = self.mesh, self.equation, np.random.default_rng(0)
        nodes = random.choice(mesh.size, count, p=occupancy / occupancy.sum())
        points = mesh.points[nodes]
        for axis in mesh.moving:
            side = random.integers(2, size=count)
            room = self.links.length[axis, side, nodes] * self.links.plain[axis, side, nodes]
            points[:, axis] += (side - 0.5) * room * random.random(count)
        points[:, mesh.timed :] = x = equation.call(equation.system.states.fold, equation.split(points)[1])
        if mesh.timed and mesh.axes[0].period:
            points[:, 0] %= mesh.axes[0].period
        return points[~equation.call(equation.system.states.outside, x)]

    def sizes(self) -> Array:
        """`[N]`: the size of the value, but at least its usual one."""
        return np.abs(self.value) + np.abs(self.value[self.watched]).mean() + 1e-100

    def continuation(self) -> Array:
        """`[N]`: the value of going on, which is below the payoff where the policy stops."""
        loss, rate = self._residual()
        deep = self.stops & self.stops[self.links.to].all((0, 1))
        # Next to the free boundary, going on means one step of the chain. Deeper in, it must lose more than
        # interpolation can make up.
        time = np.where(deep, np.maximum(1 / rate, 0.1 * self.equation.region.time_scale), 1 / rate)
        time = np.where(self.links.ends.any((0, 1)), 1 / rate, time)
        return np.where(self.stops, self.value + np.minimum(loss, 0) * time, self.value)

    def _start_from(self, previous: "GridSolution") -> None:
        old, points = previous.mesh, self.mesh.points
        self.value, self.gain = old.interpolate(previous.value, points), previous.gain
        self.bonus = old.interpolate(previous.bonus, points)
        self.stops = old.interpolate(previous.stops.astype(float), points) > 0.5
        listed = self.equation.choices is not None
        self.action = previous.action[old.nearest(points)] if listed else old.interpolate(previous.action, points)
        if previous.scores is not None:
            self.action = self.equation.choices[previous.scores.argmax(0)[old.nearest(points)]]

    def _step(self, tolerance: float, scan: bool) -> None:
        before, gain = self.value[self.watched], self.gain
        self._improve(scan)
        unsolved = self._evaluate(tolerance)
        if not np.isfinite(self.value).all():
            raise DivergedError(
                "the value on the grid is not finite: check that the discount exceeds the reward's growth, "
                "and that the actions and states have the bounds they need"
            )
        self.change = max(np.sqrt(value_gap(before, self.value[self.watched], gain, self.gain)), unsolved)

    def _resolved(self) -> Array:
        bend = self.links.bends(self.value)[self.mesh.moving].sum(0)
        return (2 - bend / self._contrast(0.1) / _BEND).clip(0, 1)

    def _contrast(self, share: float) -> Array:
        """`[N]`: how far the value is from the usual ones, or they from each other, plus a `share` of their level."""
        usual = self.value[self.watched]
        return np.abs(self.value - np.median(usual)) + usual.std() + share * np.abs(usual).mean() + 1e-300

    def _curvature(self, value: Array) -> Array:
        return (
            self.links.curvature(value) * self.trust
            if self.trust.any()
            else np.zeros((len(self.mesh.axes), self.mesh.size))
        )

    def _evaluate(self, tolerance: float) -> float:
        """Find the present policy's value. Returns the relative change in the last inner step."""
        links, transitions, average = self.links, self.transitions, self.equation.criterion.average
        held = links.fixed | self.stops
        vars(self).pop("evaluation", None)  # two sets of factors would double the memory
        self.evaluation = evaluation = Evaluation(self.chain, transitions, self.equation.discount, held)
        given = np.where(links.outside, links.fixed_value, np.maximum(np.where(links.fixed, 0, -np.inf), self.payoff))
        duration = evaluation.step(1.0 * ~held, np.zeros(len(held))) if average else None

        def step(value: Array) -> Array:
            reward = transitions.reward - self.gain + transitions.correction(self._curvature(value))
            value = evaluation.step(np.where(held, given, reward), value)
            if duration is not None:
                # The average reward is the number that makes the relative value vanish at the origin.
                shift = value[self.origin] / duration[self.origin]
                value, self.gain = value - shift * duration, self.gain + shift
            return np.where(links.undefined, value[self.nearest_free], value)

        self.value = step(self.value)
        if evaluation.exact and not self.trust.any() and not average:
            return 0.0
        visits = np.bincount(self.watched, minlength=len(held)) / len(self.watched) + 1e-2 / len(held)
        reduction, most = (0.03, _INNER_STEPS) if evaluation.exact else (1e-3, _LAGGED_STEPS)
        weight = np.sqrt(visits) / self.sizes()
        self.value, change = fixed_point(
            step, self.value, weight, tolerance / (3 if evaluation.exact else 100), reduction, most
        )
        return change

    def _improve(self, scan: bool) -> None:
        chain, equation, gamma, rows = self.chain, self.equation, self.equation.gamma, np.arange(self.mesh.size)
        chain.look_ahead(self.value, self._curvature(self.value), self._contrast(1e-4) + gamma)
        chances = np.ones((1, len(rows)))
        if equation.choices is not None:
            actions = np.repeat(equation.choices[:, None], len(rows), 1)
            scores = chain.hamiltonian(rows, actions)
            self.scores = np.where(np.isfinite(scores).any(0), scores - scores.max(0), 0)
            if gamma > 0:
                chances = special.softmax(self.scores / gamma, 0)
                self.bonus = gamma * special.entr(chances).sum(0)
            else:
                actions = equation.choices[self.scores.argmax(0)][None]
        elif gamma > 0 and self.action.shape[1]:
            self.gibbs = self.gibbs or Gibbs(chain, self.action)
            self.gibbs.improve()
            actions, chances, self.bonus = self.gibbs.actions, self.gibbs.chances, gamma * self.gibbs.entropy
        else:
            actions = improve_control(chain, self.action, scan, damped=self.trust.any())[None]
        self.action = np.einsum("kn,knm->nm", chances, actions)[self.nearest_free]
        if self.action.shape[1]:
            self.policy = actions, chances
            self.transitions = chain.transitions(actions, chances, self.bonus)
        if equation.criterion.stopping:
            loss, rate = self._residual()
            self.stops = (self.payoff > self.value + loss / rate) & ~self.links.fixed
        self.iterations += 1

    def _residual(self) -> tuple[Array, Array]:
        """What going on gains per unit of time, and the rate at which the chain leaves each node."""
        transitions, value = self.transitions, self.value
        rate = transitions.outflow + self.equation.discount
        total = transitions.reward + transitions.correction(self._curvature(value)) + transitions.local @ value
        total += transitions.later * value[self.links.to[0, 1]] - rate * value
        return total if transitions.jumps is None else total + transitions.jumps @ value, rate + 1e-300


def value_gap(first: Array, second: Array, first_gain: float = 0.0, second_gain: float = 0.0) -> float:
    """Relative and squared: of the values or the average rewards, and a tenth of that of their shapes."""
    difference, size = first - second, np.mean(second**2) + 1e-300
    level = np.mean(difference**2) / size
    if first_gain or second_gain:
        level = (first_gain - second_gain) ** 2 / (second_gain**2 + 1e-300)
    # A value that is all but constant has no shape to speak of.
    return float(max(level, 0.1 * difference.var() / (second.var() + 1e-6 * size)))
