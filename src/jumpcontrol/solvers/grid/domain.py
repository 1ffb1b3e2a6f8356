"""Chooses the domain on coarse grids, and places the nodes of the finer ones."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import ndimage

from jumpcontrol.errors import DivergedError, InputError
from jumpcontrol.solvers.grid.iteration import GridSolution, value_gap
from jumpcontrol.solvers.grid.scheme.equation import Equation
from jumpcontrol.solvers.grid.scheme.mesh import Mesh
from jumpcontrol.solvers.grid.settings import GridSettings
from jumpcontrol.solvers.grid.size import FEWEST_STEPS, LEAST_REACH, WHOLE_RANGE, mark_count, size_refusal
from jumpcontrol.solvers.grid.stretch import stretches_for

# In ξ: the first domain reaches 6 spreads to each side, and the search for distant rewards about 120.
_FIRST_REACH, _DISTANT_REACH = 2.5, 5.5
# The coarse grids' spacing in ξ, and the number of points searched for landmarks, by the continuous states.
_SPACING = (0.1, 0.1, 0.25, 0.5)
_SEARCH_POINTS = (0, 4096, 60_000, 100_000)
_LANDMARKS, _PATH_POINTS = 3, 2048
# Successive widenings, in ξ. They grow, so that a slowly fading edge is not mistaken for one that has faded.
_WIDENINGS = (1.0, 1.0, 1.5, 2.5, 4.0, 6.0, 9.0, 13.0)
_INTEGER_WIDENING = 0.6
# How much a change of value counts where paths go in the long run, against one at the start states.
_FAR_WEIGHT = 0.1
# The finer grids leave out a margin that holds less than this share of the stake: occupancy times value.
_NEGLIGIBLE_STAKE = 1e-5
# A law of jumps gets as many marks as this many refinements below the finest grid.
_COARSE_LEVEL = 4


@dataclass(frozen=True)
class Plan:
    """The nodes of the last coarse grid along each axis, and how much error arises at each.

    Attributes:
        paths: `[P,D]`, a sample of where the policy goes, short of the margin that the last widening added.
    """

    nodes: list[Array]
    needs: list[Array]
    paths: Array


class Domain:
    """After `find`: `solution` on the last coarse grid, and `gap`, by how much the last widening changed its value."""

    def __init__(self, equation: Equation, settings: GridSettings) -> None:
        self.equation, self.settings, self.stretches = equation, settings, stretches_for(equation)
        self.continuous = [i for i, stretch in enumerate(self.stretches) if stretch.kind == "continuous"]
        self.far: Array | None = None
        self.spacing, self.iterations, self.gap = _SPACING[len(self.continuous)], 0, 0.0

    def find(self, tolerance: float) -> None:
        """Widen until the value at the start states changes by less than `tolerance`, relative and squared.

        The monotone scheme decides, since it has no noise of its own. The corrected scheme's policy, which is more
        accurate, must then not go much farther.
        """
        self.precision = min(tolerance, 1e-5) ** 0.5 / 10
        self.first = self.checked = self.nodes = nodes = self._nodes(self._first_ranges())
        if refusal := self._refusal(nodes):
            raise InputError(refusal)
        self.solution = self._solve(nodes, None)
        turns = dict.fromkeys(itertools.product(range(len(nodes)), (0, 1)), 0)
        while max(turns.values()) < len(_WIDENINGS):
            wider = self._widened(nodes, turns)
            if all(old is new for old, new in zip(nodes, wider, strict=True)):
                self.gap = 0.0
                break
            if self._refusal(wider):
                self.gap = self.gap or math.inf
                break
            narrow, self.nodes, self.solution = self.solution, wider, self._solve(wider, self.solution)
            self.gap, stakes = self._change_from(narrow), self._stakes_past(nodes)
            if not self.gap > tolerance:
                self._polish()
                monotone, stakes = sum(stakes.values()), self._stakes_past(nodes)
                if not sum(stakes.values()) > max(tolerance**0.5, 3 * monotone):
                    return
                self.gap = sum(stakes.values()) ** 2
            needed = {side: turns[side] for side, stake in stakes.items() if not stake < max(stakes.values()) / 20}
            self.checked = nodes = self._widened(nodes, needed)
            turns |= {side: turn + 1 for side, turn in needed.items()}
        self._polish()

    def plan(self) -> Plan:
        """Error arises where the paths go, and the more so where the value bends."""
        mesh, bends = self.solution.mesh, self.solution.links.bends(self.solution.value)
        occupancy = self.solution.occupancy()
        stake, paths = occupancy * self.solution.sizes(), self.solution.sample(occupancy, _PATH_POINTS)
        low, high = np.transpose([(nodes[0], nodes[-1]) for nodes in self.checked])
        plan = Plan([], [], paths[((paths >= low) & (paths <= high)).all(1)])
        for i, nodes in enumerate(self.nodes):
            mass, error, share = (
                np.interp(nodes, mesh.axes[i].nodes, np.bincount(mesh.index[i], part))
                for part in (occupancy, occupancy * bends[i], stake / stake.sum())
            )
            keep = (nodes >= self.first[i][0]) & (nodes <= self.first[i][-1])
            # With one continuous state a margin costs little.
            least = _NEGLIGIBLE_STAKE if len(self.continuous) > 1 else 0.0
            keep |= ndimage.binary_dilation((share.cumsum() >= least) & (share[::-1].cumsum()[::-1] >= least), None, 2)
            plan.nodes.append(nodes[keep])
            plan.needs.append((error + mass * (error.sum() + 1e-100))[keep])
        return plan

    def mesh(self, plan: Plan, size: float) -> Mesh:
        """About `size` nodes at each integer state, shared among the axes so that each errs about as much."""
        moving, nodes = self.solution.mesh.moving, list(plan.nodes)
        wishes = np.array([len(nodes[i]) * math.sqrt(plan.needs[i].sum()) for i in moving]) + 1e-150
        usual = np.array([0.4 if self.stretches[i].kind == "time" else 1.0 for i in moving])
        tilt = np.log(wishes / usual)
        # Correlated noise needs cells of like shape; nothing ties a time step to a cell.
        most = 0.5 if len(self.continuous) > 1 else 1.3
        shares = usual * np.exp((tilt - tilt.mean()).clip(-most, most))
        for i, count in zip(moving, shares * (size / shares.prod()) ** (1 / len(moving)), strict=True):
            nodes[i] = self.stretches[i].fitted(nodes[i], plan.needs[i], max(round(count), 5))
        return self._mesh(nodes)

    def _mesh(self, nodes: list[Array]) -> Mesh:
        return Mesh([stretch.axis(line) for stretch, line in zip(self.stretches, nodes, strict=True)])

    def _nodes(self, ranges: list[tuple[float, float]]) -> list[Array]:
        nodes = []
        for stretch, (low, high) in zip(self.stretches, ranges, strict=True):
            steps = FEWEST_STEPS * (1 if stretch.faces[1] == "exit" or stretch.wraps else 4)
            spacing = float(stretch.xi(high) - stretch.xi(low)) / steps if stretch.kind == "time" else self.spacing
            nodes.append(stretch.even(low, high, spacing))
        return nodes

    def _refusal(self, nodes: list[Array]) -> str | None:
        # The user's limit is for the finest grid. Finding the domain may need more than a very small one.
        settings = self.settings if (self.settings.max_nodes or 0) > 100_000 else GridSettings()
        return size_refusal([len(line) for line in nodes], self.equation.timed, settings)

    def _solve(self, nodes: list[Array], previous: GridSolution | None) -> GridSolution:
        solution = GridSolution(self.equation, self._mesh(nodes), mark_count(self.equation, _COARSE_LEVEL), previous)
        solution.settle(self.precision)
        self.iterations += solution.iterations
        return solution

    def _change_from(self, narrow: GridSolution) -> float:
        before, after = narrow.value_at(self.equation.starts), self.solution.value_at(self.equation.starts)
        gap, usual = value_gap(before, after, narrow.level, self.solution.level), np.abs(after).mean() + 1e-100
        if self.far is None:
            return gap
        before, after = narrow.value_at(self.far), self.solution.value_at(self.far)
        return max(gap, _FAR_WEIGHT * float(np.mean(((after - before) / (np.abs(after) + usual)) ** 2)))

    def _polish(self) -> None:
        self.iterations -= self.solution.iterations
        self.solution.polish(self.equation.starts, 1e-3)
        self.iterations += self.solution.iterations

    def _widened(self, nodes: list[Array], turns: dict[tuple[int, int], int]) -> list[Array]:
        """`turns` says for an axis and a side how often it has been widened before."""
        nodes = list(nodes)
        for (i, side), turn in turns.items():
            by = _INTEGER_WIDENING if self.stretches[i].kind == "integer" else _WIDENINGS[turn]
            nodes[i] = self.stretches[i].widened(nodes[i], side, by, self.spacing)
        return nodes

    def _stakes_past(self, nodes: list[Array]) -> dict[tuple[int, int], float]:
        """By axis and side, the share of the present solution's stake that lies past `nodes`."""
        stake, points = self.solution.occupancy() * self.solution.sizes(), self.solution.mesh.points
        sides = itertools.product(range(len(nodes)), (0, 1))
        wider = [(i, side) for i, side in sides if nodes[i][-side] != self.nodes[i][-side]]
        return {(i, s): stake[(2 * s - 1) * (points[:, i] - nodes[i][-s]) > 0].sum() / stake.sum() for i, s in wider}

    def _first_ranges(self) -> list[tuple[float, float]]:
        """Around the start, and as far as the policy goes on a coarse grid that is very wide."""
        ranges = self._ranges(_FIRST_REACH)
        distant = self._ranges(_DISTANT_REACH)
        if distant == ranges:
            return ranges
        self._add_landmarks(distant)
        nodes = self._nodes(distant)
        if self._refusal(nodes):
            return ranges
        try:
            scout = self._solve(nodes, None)
            occupancy = scout.occupancy()
        except DivergedError:
            # Far away, the problem's own formulas may overflow.
            return ranges
        for i, stretch in enumerate(self.stretches):
            share = np.bincount(scout.mesh.index[i], occupancy).cumsum()
            visited = scout.mesh.axes[i].nodes[np.searchsorted(share, np.array([0.01, 0.99]) * share[-1])]
            margin = 2.5 if self.equation.long_view and stretch.kind == "continuous" else 0.4
            low, high = np.clip(visited, nodes[i][0], nodes[i][-1])
            ranges[i] = min(ranges[i][0], stretch.reach(low, -margin)), max(ranges[i][1], stretch.reach(high, margin))
        if self.equation.long_view:
            self.far = scout.sample(occupancy, len(self.equation.starts)).clip(*np.transpose(ranges))
        return ranges

    def _ranges(self, reach: float) -> list[tuple[float, float]]:
        ranges, alone = [], len(self.stretches) - self.equation.timed == 1
        for stretch in self.stretches:
            (low, high), centre = stretch.limits, stretch.centre
            if stretch.kind == "continuous":
                # A pole adds to ξ, which must not make the range shorter on the other side.
                far = (centre + sign * math.sinh(reach) * stretch.width for sign in (-1, 1))
                near = (stretch.reach(centre, sign * reach) for sign in (-1, 1))
                low, high = (
                    a if limit != bound and np.isfinite(bound) and not low < b < high else min(max(b, low), high)
                    for a, b, limit, bound in zip(near, far, stretch.limits, stretch.bounds, strict=True)
                )
                low, high = stretch.limits if stretch.wraps else (low, high)
            elif stretch.kind == "integer" and high - low >= WHOLE_RANGE:
                distance = max(LEAST_REACH, math.ceil(stretch.width * (math.sinh(reach) if alone else 4)))
                low, high = max(low, round(centre) - distance), min(high, round(centre) + distance)
            ranges.append((low, high))
        return ranges

    def _add_landmarks(self, ranges: list[tuple[float, float]]) -> None:
        """Give nodes to the peaks of each reward, and to targets, that a coarse grid could step over."""
        equation, system, count = self.equation, self.equation.system, len(self.continuous)
        if not count:
            return
        lines = [np.array([stretch.centre]) for stretch in self.stretches]
        for i in self.continuous:
            span = float(self.stretches[i].xi(ranges[i][1]) - self.stretches[i].xi(ranges[i][0]))
            lines[i] = self.stretches[i].even(*ranges[i], span / _SEARCH_POINTS[count] ** (1 / count))
        points = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
        t, x = equation.split(points.reshape(-1, len(lines)))
        stakes = [equation.scalar(system.reward, t, x, equation.resting(len(x)))]
        stakes += [equation.scalar(system.terminal_reward, x)] if equation.criterion.horizon is not None else []
        stakes += [equation.scalar(system.stopping_reward, t, x)] if equation.criterion.stopping else []
        stakes += [-equation.call(system.inside, x).clip(0)] if system.states.has_inside else []
        for stake in stakes:
            for peak in _peaks(np.nan_to_num(stake, nan=-np.inf).reshape(points.shape[:-1])):
                for i in self.continuous:
                    stretch, first, last = self.stretches[i], lines[i][peak[i].start], lines[i][peak[i].stop - 1]
                    span = float(stretch.xi(last) - stretch.xi(first))
                    if 0 < span < 4 * self.spacing:
                        stretch.landmarks.append(((first + last) / 2, (last - first) / 2))


def _peaks(height: Array) -> list[tuple[slice, ...]]:
    """The box around each of the highest local maxima, within which it has fallen half way to the median."""
    floor = np.median(height)
    labels, count = ndimage.label(
        (height == ndimage.maximum_filter(height, 3)) & (height > floor) & np.isfinite(height)
    )
    if not count:
        return []
    tops = ndimage.maximum_position(height, labels, np.arange(1, count + 1))
    boxes: list[tuple[slice, ...]] = []
    for top in sorted(tops, key=lambda index: -height[index])[:_LANDMARKS]:
        hills = ndimage.label(height >= (height[top] + floor) / 2)[0]
        box = ndimage.find_objects((hills == hills[top]).astype(int))[0]
        box = tuple(
            slice(max(part.start - 1, 0), min(part.stop + 1, size))
            for part, size in zip(box, height.shape, strict=True)
        )
        boxes += [] if box in boxes else [box]
    return boxes
