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

# The monotone scheme has found its basin once no node's value changes by more than these shares.
_BASIN, _FAR_BASIN = 3e-3, 0.2
_CORRECTED_STEPS = 30
# Steps of the inner iteration on one factorisation: for the correction alone, and with lagged jumps or a period.
_INNER_STEPS, _LAGGED_STEPS = 25, 60
# Up to this many nodes, a scan of all actions costs less than the calls around it.
_ALWAYS_SCAN = 3000
# The correction fades out as second differences grow from this share of the value to twice it. Where the grid does
# not resolve the value it overshoots, and the policy then gambles on reaching the overshoot.
_BEND = 0.2
# Without a discount it also fades out below this share of the usual value.
_TAIL = 0.03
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
        self.equation, self.mesh = equation, mesh
        self.value, self.action, self.gain = np.zeros(mesh.size), equation.resting(mesh.size), 0.0
        self.bonus, self.stops = np.zeros(mesh.size), np.zeros(mesh.size, bool)
        self.iterations, self.change, self.trust = 0, np.inf, np.zeros(mesh.size)
        self.evaluation: Evaluation | None = None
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

    @property
    def level(self) -> float:
        """The average reward, in the value's units."""
        return self.gain * self.equation.region.duration

    def value_at(self, points: Array) -> Array:
        return self.mesh.interpolate(self.value, points)

    def action_of(self, other: "GridSolution", points: Array) -> Array:
        """Another grid's control at `points`, or its likeliest choice."""
        if self.equation.choices is not None and other.scores is not None:
            return self.equation.choices[other.scores.argmax(0)[other.mesh.nearest(points)]]
        return other.mesh.interpolate(other.action, points)

    def settle(self, tolerance: float) -> bool:
        """Iterate the monotone scheme, which converges from any policy, until no node that matters changes.

        News of a reward may travel one cell a step. Returns whether it had time to.
        """
        self.watched, self.trust = self.mesh.nearest(self.equation.starts), np.zeros(self.mesh.size)
        self._evaluate(tolerance)
        for step in range(60 + min(sum(self.mesh.shape), 5_000_000 // self.mesh.size)):
            before = self.value
            self._step(tolerance, scan=step < 3 or self.mesh.size <= _ALWAYS_SCAN)
            # A node that is far worse than any start attracts no path, unless it is still far from its own value.
            starts = self.value[self.watched]
            matters = self.value > starts.min() - np.ptp(starts) - np.abs(starts).mean()
            moving = np.abs(self.value - before) > np.where(matters, _BASIN, _FAR_BASIN) * self.sizes()
            if not (self.change > tolerance or moving.any()):
                return True
        return False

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
        assert self.evaluation is not None
        equation, held = self.equation, self.evaluation.held
        nodes, weights = self.mesh.weights(equation.starts)
        starts = np.bincount(nodes.ravel(), weights.ravel(), self.mesh.size) / len(equation.starts)
        soon, long = equation.discount + 0.5 / equation.region.time_scale, equation.discount / _LONG
        rates = [soon, long] if equation.long_view else [soon]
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

    def contrast(self) -> Array:
        """`[N]`: a change of value that is large there, even if a few start states are worth far more or less."""
        usual = self.value[self.watched]
        low, middle, high = np.quantile(usual, [0.25, 0.5, 0.75])
        return np.abs(self.value - middle) + high - low + 1e-4 * (abs(middle) + usual.std()) + 1e-300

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
        self.action = self.action_of(previous, points)
        self.stops = old.interpolate(previous.stops.astype(float), points) > 0.5
        # The payoff may fall off a cliff between two of the old nodes.
        self.stops &= self.payoff >= self.value - 0.05 * np.abs(self.value)

    def _step(self, tolerance: float, scan: bool) -> None:
        before, level = self.value[self.watched], self.level
        self._improve(scan)
        unsolved = self._evaluate(tolerance)
        if not np.isfinite(self.value).all():
            raise DivergedError(
                "the value on the grid is not finite: check that the discount exceeds the reward's growth, "
                "and that the actions and states have the bounds they need"
            )
        after = self.value[self.watched]
        typical = np.median(np.abs(after - before) / (self.contrast()[self.watched] + np.abs(after)))
        self.change = max(np.sqrt(value_gap(before, after, level, self.level)), typical, unsolved)

    def _resolved(self) -> Array:
        bend = self.links.bends(self.value)[self.mesh.moving].sum(0)
        if not self.equation.total:
            usual = self.value[self.watched]
            size = np.abs(self.value - np.median(usual)) + usual.std() + 0.1 * np.abs(usual).mean() + 1e-300
            return (2 - bend / size / _BEND).clip(0, 1)
        # With no discount, a ripple where the value all but vanishes would trap the policy there for good.
        size = np.abs(self.value) + 1e-300
        return np.minimum(2 - bend / size / _BEND, size / (_TAIL * size[self.watched].mean()) - 0.1).clip(0, 1)

    def _curvature(self, value: Array) -> Array:
        if not self.trust.any():
            return np.zeros((len(self.mesh.axes), self.mesh.size))
        return self.links.curvature(value) * self.trust

    def _evaluate(self, tolerance: float) -> float:
        """Find the present policy's value. Returns the relative change in the last inner step."""
        links, transitions, average = self.links, self.transitions, self.equation.criterion.average
        held = links.fixed | self.stops
        self.evaluation = None  # two sets of factors would double the memory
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
        chain.look_ahead(self.value, self._curvature(self.value), self.contrast() + gamma)
        chances = np.ones((1, len(rows)))
        if equation.choices is not None:
            actions = np.repeat(equation.choices[:, None], len(rows), 1)
            scores = chain.hamiltonian(rows, actions)
            # In a tie the present choice stays.
            scores += (actions == self.action).all(2) * 1e-11 * np.nan_to_num(np.abs(scores), posinf=0)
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
            actions = improve_control(chain, self.action, scan)[None]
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


def value_gap(first: Array, second: Array, first_level: float = 0.0, second_level: float = 0.0) -> float:
    """Relative and squared: of the values, or of the average rewards' `level`, and a tenth of that of the shapes."""
    difference, size = first - second, np.mean(second**2) + 1e-300
    gap = np.mean(difference**2) / size
    if first_level or second_level:
        gap = (first_level - second_level) ** 2 / (second_level**2 + 1e-2 * size)
    # A value that is all but constant has no shape to speak of.
    return float(max(gap, 0.1 * difference.var() / (second.var() + 1e-6 * size)))
