"""Optimal paths of the problem without its noise, by the iterative linear-quadratic regulator (Li and Todorov, 2004).

Steps follow the implicit midpoint rule, which is stable however stiff the drift is, and keeps the stationary Riccati
solution exact. A quadratic function of the state x is held as a matrix W, and means (1, x)ᵀW(1, x)/2.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.numerics.region import Region

_LINE_SEARCH = (0.0, 1.0, 0.5, 0.2, 0.07, 0.02, 0.005)
# The terminal reward's weight rises once an iteration gains less than this share.
_ROUGHLY = 1e-2
# A step may end this many spreads past a bound.
_OVERSHOOT = 3e-3


@dataclass(frozen=True)
class Model:
    """The problem without noise, in units of the region's spread and action scale. A point is (x, u), `[..., d+m]`."""

    system: System
    region: Region
    poles: Tensor  # [d+m]: a finite entry is a bound that is never reached, from which the scale is logarithmic

    def unpack(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """In the problem's units, and the derivative of each coordinate."""
        if not bool((applies := self.poles.isfinite()).any()):
            return torch.addcmul(self.origin, points, self.unit), self.unit.expand_as(points)
        room = (self.origin - self.poles).where(applies, 1)
        growth = (points * self.unit / room * applies).exp()
        return (self.origin + room * (growth - 1)).where(applies, self.origin + points * self.unit), self.unit * growth

    def pack(self, values: Tensor) -> Tensor:
        room = self.origin - self.poles
        return (room * ((values - self.poles) / room).log()).where(
            self.poles.isfinite(), values - self.origin
        ) / self.unit

    @cached_property
    def origin(self) -> Tensor:
        return torch.cat([self.region.centre, self.region.action_centre])

    @cached_property
    def unit(self) -> Tensor:
        return torch.cat([self.region.spread, self.region.action_scale])

    @cached_property
    def typical_reward(self) -> Tensor:
        steps = torch.diag(0.1 * self.poles.isfinite().to(self.unit))
        return (self.reward(0 * self.unit[:1], steps) - self.reward(0 * self.unit[:1], 0 * steps)).abs().sum() * 10

    @cached_property
    def range_of_rewards(self) -> Tensor:
        points = torch.randn(64, len(self.unit), generator=torch.Generator().manual_seed(0)).to(self.unit)
        rewards = self.reward(0 * self.unit[:1], (points / 2).clamp(*self.bounds))
        return (rewards - rewards.nanmedian()).abs().nanmedian()

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """Of a point. An angle has none."""
        states, actions = self.system.states, self.system.actions
        low = torch.cat([states.low.masked_fill(states.wrapped, -torch.inf), actions.low])
        high = torch.cat([states.high.masked_fill(states.wrapped, torch.inf), actions.high])
        return self.pack(low), self.pack(high)

    def drift(self, t: Tensor, points: Tensor) -> Tensor:
        system, arguments = self.system, self._arguments(t, points)
        drift = system.drift(*arguments)
        if system.jumps is not None and not system.jumps.compensated:
            drift = drift + system.compensator(*arguments)
        drift = (drift * ~system.states.integer).reshape(*points.shape[:-1], -1)
        return drift / self.unpack(points)[1][..., : system.state_dim]

    def reward(self, t: Tensor, points: Tensor) -> Tensor:
        return self.system.reward(*self._arguments(t, points)).reshape(points.shape[:-1])

    def terminal_reward(self, t: Tensor, points: Tensor) -> Tensor:
        """Without a horizon, the reward for staying at the last point, less a price for having used up a stock.

        Moving has a price there too. Otherwise plans would end where the reward is high but the state cannot stay.
        """
        if self.system.horizon is None:
            d, reward = self.system.state_dim, self.reward(t, points)
            logs = (points * self.unit / (self.origin - self.poles))[..., :d]
            moving = self.range_of_rewards * (self.drift(t, points) * self.region.duration).square().mean(-1)
            return (reward - self.typical_reward * logs.square().sum(-1) - moving) * self.region.duration
        return self.system.terminal_reward(self._arguments(t, points)[1]).reshape(points.shape[:-1])

    def expand(self, t: Tensor, points: Tensor, costate: Tensor | None) -> tuple[Tensor, Tensor]:
        """About each point: the drift `[..., d, 1+d+m]`, as an affine map of the change, and the reward's matrix.

        That has the curvature of the Hamiltonian at the `costate`. Without one it is the terminal reward's.
        """
        size, d = points.shape[-1], self.system.state_dim
        with torch.enable_grad():
            # Copy i gives row i of the Hessian and, through the costate, column i of the Jacobian.
            at = points.expand(size, *points.shape).clone().requires_grad_()
            price = (0 * at[..., :d] if costate is None else costate.expand(size, *costate.shape)).detach().clone()
            drift = self.drift(t, at)
            reward = self.terminal_reward(t, at) if costate is None else self.reward(t, at)
            hamiltonian = reward.sum() + (drift * price.requires_grad_()).sum() + 0 * at.square().sum()
            (slope,) = torch.autograd.grad(hamiltonian, at, create_graph=True)
            rows = torch.autograd.grad(slope.diagonal(dim1=0, dim2=-1).sum(), [at, price], materialize_grads=True)
        # A derivative may be infinite at a single point, as that of |u|^1.5 is at 0.
        hessian, jacobian, slope = (part.detach().nan_to_num(0, 0, 0) for part in (*rows, slope[0]))
        hessian, jacobian = hessian.movedim(0, -1), jacobian.movedim(0, -1)
        slope = slope - (price[0, ..., None, :].detach() @ jacobian)[..., 0, :]
        top = torch.cat([2 * reward[0].detach()[..., None], slope], -1)
        matrix = torch.cat([top[..., None, :], torch.cat([slope[..., None], hessian], -1)], -2)
        return torch.cat([drift[0].detach()[..., None], jacobian], -1), matrix

    def quadratic(self, t: Tensor, plans: "Plans", damping: Tensor | None) -> tuple[Tensor, Tensor]:
        """`expand` along the plans. With `damping [N]` it is concave, and changes of action cost more."""
        drift, reward = self.expand(t[:, None], plans.points, plans.costates)
        reward = reward if damping is None else _concave(reward)
        d, (low, high) = self.system.state_dim, self.bounds
        slope = (reward[..., 0, :] + (plans.costates[..., None, :] @ drift)[..., 0, :])[..., 1 + d :]
        size = reward[..., 1:, 1:].abs().amax((-1, -2)).mean(0)[:, None] + slope.abs().amax(2, keepdim=True).mean(0)
        # A large curvature holds an action on a bound that binds.
        binds = ((plans.points[..., d:] <= low[d:]) & (slope < 0)) | ((plans.points[..., d:] >= high[d:]) & (slope > 0))
        penalty = (size + 1e-30) * (1e6 * binds + (1e-9 if damping is None else damping[:, None]))
        # An action that only its bounds limit would get an infinite gain, which no correction could shift.
        cost = reward.diagonal(dim1=-2, dim2=-1)[..., 1 + d :].abs()
        penalty = penalty + (1e-4 * size - cost).relu() * (high - low)[d:].isfinite()
        return drift, reward - torch.diag_embed(torch.nn.functional.pad(penalty, (1 + d, 0)))

    def _arguments(self, t: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows, d = self.unpack(points)[0].reshape(-1, points.shape[-1]), self.system.state_dim
        return t.expand(points.shape[:-1]).reshape(-1, 1), self.system.states.wrap(rows[:, :d]), rows[:, d:]


@dataclass(frozen=True)
class Plans:
    """N plans of K steps.

    Attributes:
        states: `[K+1,N,d]`, at the ends of the steps.
        points: `[K,N,d+m]`, in their middles.
        costates: `[K,N,d]`, there too.
        earned: `[N]`, or −∞ for a guess that does not obey the dynamics.
    """

    states: Tensor
    points: Tensor
    costates: Tensor
    earned: Tensor

    def __getitem__(self, which: Tensor) -> "Plans":
        return Plans(self.states[:, which], self.points[:, which], self.costates[:, which], self.earned[which])


@dataclass(frozen=True)
class Riccati:
    """The best response to a quadratic model about `Plans`, in terms of (1, change of state).

    Attributes:
        values: `[K+1,N,1+d,1+d]`, at the ends of the steps.
        gains: `[K,N,m,1+d]`, the change of action.
        implicit: `[K,N,d,d]`, the inverse of I − hA/2 for the drift's Jacobian A.
    """

    values: Tensor
    gains: Tensor
    implicit: Tensor


def optimise(
    model: Model, times: Tensor, starts: Tensor, guesses: Tensor, first_weights: Tensor, iterations: int, enough: float
) -> Plans:
    """From `starts [N,d]`, each first steered along a straight line to its row of `guesses [N,d]`.

    The terminal reward's weight starts at `first_weights [N]`, and rises tenfold at a time. A plan has converged once
    an iteration gains less than the share `enough`.
    """
    d, m = starts.shape[1], len(model.region.action_scale)
    states = starts.lerp(guesses, (times / times[len(times) // 4]).clamp_max(1)[:, None, None])
    middles = (states[1:] + states[:-1]) / 2
    points = torch.cat([middles, middles.new_zeros(*middles.shape[:2], m)], -1)
    plans = Plans(states, points, 0 * points[..., :d], torch.full_like(starts[:, 0], -torch.inf))
    weight, damping = first_weights.clone(), torch.full_like(plans.earned, 1e-4)
    for iteration in range(iterations):
        riccati = backward_pass(model, times, plans, weight, damping)
        plans, gain = _forward_pass(model, times, plans, riccati, weight)
        damping, gain, final = damping * torch.where(gain > 0, 0.3, 10), gain / plans.earned.abs(), weight == 1
        settled = (gain < torch.where(final, enough, _ROUGHLY)) & ((gain > 0) | (damping > 1e-2))
        settled |= plans.earned == 0
        best = plans.earned.where(final, -torch.inf).max()
        hopeless = ~(plans.earned + 10 * gain * plans.earned.abs() >= best) & (iteration > 5)
        if bool((settled & final | hopeless).all()):
            break
        weight = (10 * weight).clamp_max(1).where(settled | (iteration % 6 == 5), weight)
    return replace(plans, earned=plans.earned.where(final, -torch.inf))


def backward_pass(model: Model, times: Tensor, plans: Plans, weight: Tensor, damping: Tensor | None) -> Riccati:
    """The terminal reward counts by `weight`. The `damping` is that of Levenberg and Marquardt."""
    d, h = plans.states.shape[-1], times.diff()[:, None, None, None]
    t = (times[1:] + times[:-1]) / 2
    drift, reward = model.quadratic(t, plans, damping)
    last = torch.cat([plans.states[-1], plans.points[-1, :, d:]], -1)
    value = weight[:, None, None] * model.expand(times[-1], last, None)[1]
    value = value if damping is None else _concave(value)
    # Each maps (1, change of the first state, change of action) to the same in the middle, or at the end.
    implicit = torch.linalg.inv_ex(torch.eye(d).to(h) - h / 2 * drift[..., 1 : 1 + d]).inverse
    middle = torch.eye(drift.shape[-1]).to(h).repeat(*drift.shape[:2], 1, 1)
    moved = middle[..., 1 : 1 + d, :] + h / 2 * drift
    moved[..., 0] += plans.states[:-1] - plans.points[..., :d]
    moved[..., 1 : 1 + d] = torch.eye(d)
    middle[..., 1 : 1 + d, :] = implicit @ moved
    end = 2 * middle[..., : 1 + d, :] - torch.eye(1 + d, drift.shape[-1]).to(h)
    end[..., 1:, 0] += 2 * plans.points[..., :d] - plans.states[:-1] - plans.states[1:]
    decay = torch.exp(-model.system.discount * h / 2)
    stages, end = middle.mT @ reward @ middle * (h * decay), end * decay
    # The terminal reward may depend on the last action too.
    steps = [*end[:-1], torch.cat([end[-1], middle[-1, :, 1 + d :] * decay[-1]], 1)]
    values, gains = [value], []
    for stage, step in zip(stages.unbind()[::-1], steps[::-1], strict=True):
        q = torch.baddbmm(stage, step.mT, values[-1] @ step)
        gains.append(-torch.linalg.solve_ex(q[:, 1 + d :, 1 + d :], q[:, 1 + d :, : 1 + d]).result)
        value = torch.baddbmm(q[:, : 1 + d, : 1 + d], q[:, : 1 + d, 1 + d :], gains[-1])
        values.append((value + value.mT) / 2)
    values[0] = values[0][:, : 1 + d, : 1 + d]
    return Riccati(torch.stack(values[::-1]), torch.stack(gains[::-1]), implicit)


def _concave(matrix: Tensor) -> Tensor:
    curvatures, axes = torch.linalg.eigh(matrix[..., 1:, 1:])
    matrix = matrix.clone()
    matrix[..., 1:, 1:] = axes * curvatures.clamp_max(0)[..., None, :] @ axes.mT
    return matrix


def _forward_pass(model: Model, times: Tensor, plans: Plans, riccati: Riccati, weight: Tensor) -> tuple[Plans, Tensor]:
    """The best of several step lengths for each plan, and what it gains."""
    d, (low, high), shares = plans.states.shape[-1], model.bounds, times.new_tensor(_LINE_SEARCH)[:, None]
    h, t = times.diff(), (times[1:] + times[:-1]) / 2
    states, points = [plans.states[0, :, None].expand(-1, len(shares), -1)], []
    bounded, reflects = not model.system.states.free, torch.logical_or(*model.system.states.faces("reflect"))
    wished = plans.points[:, :, None, d:] + shares * riccati.gains[:, :, None, :, 0]
    for k, half in enumerate((h / 2).tolist()):
        middle = x = states[-1]
        u = torch.baddbmm(wished[k], x - plans.states[k, :, None], riccati.gains[k, ..., 1:].mT).clamp(
            low[d:], high[d:]
        )
        for _ in range(2):  # Newton's method, with the last plan's Jacobian
            miss = x - middle + half * model.drift(t[k], torch.cat([middle, u], -1))
            middle = (free := torch.baddbmm(middle, miss, riccati.implicit[k].mT)).clamp(low[:d], high[:d])
        # A plan may not live on what a bound gives it by holding the state back.
        middle = middle.where(((free - middle).abs() < _OVERSHOOT) | reflects, torch.nan) if bounded else middle
        points.append(torch.cat([middle, u], -1))
        states.append((2 * middle - x).clamp(low[:d], high[:d]))
    path, middles, rate = torch.stack(states), torch.stack(points), model.system.discount
    final = model.terminal_reward(times[-1], torch.cat([path[-1], middles[-1, ..., d:]], -1))
    running = model.reward(t[:, None, None], middles) * (h * torch.exp(-rate * t))[:, None, None]
    earned = running.sum(0) + weight[:, None] * torch.exp(-rate * times[-1]) * final
    earned = earned.where(earned.isfinite() & path.isfinite().all(3).all(0), -torch.inf)
    best, each = earned.argmax(1), torch.arange(len(earned))
    path, middles, before, earned = path[:, each, best], middles[:, each, best], earned[:, 0], earned[each, best]
    slopes = riccati.values[..., 1:, 0] + (riccati.values[..., 1:, 1:] @ (path - plans.states)[..., None])[..., 0]
    new, kept = (path, middles, (slopes[1:] + slopes[:-1]) / 2), (plans.states, plans.points, plans.costates)
    usable = earned.isfinite()[:, None]
    gain = torch.where(plans.earned.isfinite(), earned - before, torch.inf).where(usable[:, 0], 0)
    path, middles, costates = (a.where(usable, b) for a, b in zip(new, kept, strict=True))
    return Plans(path, middles, costates, earned), gain
