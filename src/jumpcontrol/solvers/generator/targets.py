"""What the networks are fitted to: returns and their gradients, the costates.

By Itô's formula the policy's value is the target critic plus the discounted sum of its HJB residuals along a path, and
of what it misses at boundaries. That sum has little noise, and no bias from the time step once the residuals are small.
Its gradient in the starting state comes from one backward pass through the steps, as in Xu et al. (2022).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from jumpcontrol.model.randomness import signs
from jumpcontrol.numerics.equation import effective_discount
from jumpcontrol.numerics.paths import Ending, Position, Transition
from jumpcontrol.numerics.simulator import confine
from jumpcontrol.solvers.generator.equation import Equation
from jumpcontrol.solvers.generator.sampling import Paths, Rollout

# More would leave the processor's cache.
_POINTS_AT_ONCE = 8000
# Where stopping or an impulse gains, it is taken at this rate per duration. That biases the value by O(1/rate).
_PENALTY = 200.0
# A state's own residual counts for this share of a step. Half would amplify ripples, as an explicit scheme does.
_OWN_WEIGHT = 0.15
# With a rough critic, the trace falls at this rate as noise moves a path by a length.
_FORGETTING = 1.2


@dataclass(frozen=True)
class Targets:
    """N states, with the paths' `step [N,1]` and `length [N,d]` there. A row with no `weight` is a placeholder.

    Attributes:
        value, slope: `[N]` and `[N,d]`, of the target critic.
        error, slope_error: what the return and its gradient add to those.
        response: `[N,F]`, how the error changes with each weight of the critic's level.
        size: `[N]`, the unit in which the errors count.
    """

    t: Tensor
    x: Tensor
    step: Tensor
    length: Tensor
    weight: Tensor
    value: Tensor
    slope: Tensor
    error: Tensor
    slope_error: Tensor
    response: Tensor
    size: Tensor

    def draw(self, count: int, agents: int, generator: torch.Generator) -> Self:
        """By weight. Row b still belongs to agent b mod n."""
        rows = torch.multinomial(
            self.weight.view(-1, agents).T.cpu() + 1e-30, count // agents, True, generator=generator
        )
        return self[(rows.T * agents + torch.arange(agents)).flatten().to(self.x.device)]

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))


def with_gradient(function: Callable[..., Tensor], t: Tensor, x: Tensor, *more: Tensor, rows: int = 0) -> Tensor:
    """`[B,1+d]`: a function of each row, and then its gradient in x. So many `rows` are taken at once."""
    parts = []
    for times, states, *others in zip(*(column.split(rows or len(x)) for column in (t, x, *more)), strict=True):
        with torch.enable_grad():
            result = function(times, leaf := states.detach().requires_grad_(), *others)
            (slope,) = torch.autograd.grad(result.sum() + 0 * leaf.sum(), leaf)
        parts.append(torch.cat([result.detach()[:, None], slope.nan_to_num(0, 0, 0)], 1))
    return torch.cat(parts)


def taught(teacher: Callable[[Tensor, Tensor], Tensor], paths: Paths, equation: Equation) -> Targets:
    """The values and gradients that `teacher` gives at fresh starts."""
    t, x = paths.starts(paths.recipe.paths * paths.recipe.steps_per_rollout)
    wanted, own = with_gradient(teacher, t, x), with_gradient(equation.value, t, x)
    sound = wanted[:, 0].isfinite()
    errors, response = (wanted - own).where(sound[:, None], 0), -equation.critic.inputs.clock(t)
    response[:, 0] *= not paths.system.criterion.average
    return _targets(paths, equation, t, x, paths.step(t, x)[0], sound.to(x), own, errors, response)


def returns(rollout: Rollout, paths: Paths, equation: Equation, distrust: float, roughness: float) -> Targets:
    """By TD(λ), with the trapezoidal rule over the steps.

    On a bounded region the HJB equation also has solutions that violate transversality, in which the value rises
    outwards for ever. So a path that leaves the region loses the share `distrust` of what the critic rose on its way.
    The critic's `roughness`, from 0 to 1, makes residuals noisy. It shortens the trace where the paths have noise.
    """
    system, steps, last = equation.system, rollout.steps, rollout.ends[-1]
    shape, clock = (len(steps) + 1, len(last.x)), equation.critic.inputs.clock
    t, x, alive = (torch.cat([getattr(at, name) for at in (*steps, last)]).detach() for name in ("t", "x", "alive"))
    valid = (paths.is_near(t, x) & alive).view(shape).cumprod(0).bool().flatten()
    t, x = t * valid[:, None], x.where(valid[:, None], system.initial_state)
    lengths = torch.cat([rollout.lengths, rollout.lengths[-1:]]).flatten(0, 1)

    points = 1 + 2 * equation.resolution.directions + equation.resolution.marks
    rows = system.agents * max(1, _POINTS_AT_ONCE // points // system.agents)
    own, rates = with_gradient(equation.value, t, x), x.new_zeros(len(x), 1 + x.shape[1])
    needed = valid.view(-1, system.agents).any(1).repeat_interleave(system.agents)
    if bool(needed.any()):
        rates[needed] = with_gradient(equation.residual, t[needed], x[needed], lengths[needed], rows=rows)
        if system.states.can_exit and system.jumps is not None:
            rates[needed, 1:] += _missed_slope(paths, equation, *(a[needed] for a in (t, x, lengths, rates[:, 1:])))
    rates, waits, stops = _with_obstacles(equation, t, x, own, rates, _PENALTY / paths.region.duration, lengths)
    valid = (valid & (rates[:, 0] + own[:, 0]).isfinite()).view(shape).cumprod(0).bool()[..., None]
    rates, waits, stops, levels = (a.unflatten(0, shape) for a in (rates, waits, stops, clock(t)))
    rates, values = rates.where(valid, 0), own.unflatten(0, shape)

    shaped = (
        values[..., :1]
        - (levels.unflatten(1, (-1, system.agents)) * equation.critic.level[..., 0]).sum(-1).flatten(1)[..., None]
    )
    misses, stopped = _misses(equation, rollout, valid[:-1].flatten())
    errors, responses = [0 * rates[0]], [0 * levels[0]]
    for k, (step, end) in reversed(list(enumerate(zip(steps, rollout.ends, strict=True)))):
        dt, decay = step.dt.detach(), step.decay.detach()
        if system.criterion.recursive:
            decay = (
                -dt * effective_discount(system, step.t, step.x, step.u, equation.bounded(values[k, :, 0]))
            ).exp() * (decay > 0)
        miss, ended = misses[k], stopped[k]
        decay = decay * ~ended
        goes_on, trace = (
            valid[k + 1] & ~ended,
            paths.recipe.trace * torch.exp(-_FORGETTING * roughness * rollout.noises[k]),
        )
        rise = shaped[k] - shaped[0]
        miss = miss - distrust * torch.cat([rise, values[k, :, 1:]], 1).where(~valid[k + 1] & (decay * rise > 0), 0)
        after = miss + decay * goes_on * (rates[k + 1] * dt / 2 + trace * errors[-1])
        after = waits[k] * _pulled_back(equation, rollout.starts[k], step, end, after)
        errors.append((rates[k] * dt.where(~goes_on, dt / 2) + after).where(valid[k], 0))
        ahead = decay * (clock(end.t.detach()) + trace * goes_on * responses[-1]) - levels[k]
        if system.criterion.average:  # the long-run mean takes the constant's place
            ahead[:, :1] -= dt
        responses.append((waits[k] * ahead - stops[k] * levels[k]).where(valid[k], 0))
    count = len(steps) * shape[1]
    weight = (valid[:-1, :, 0] & (torch.stack([step.dt[:, 0] for step in steps]) > 0)) * rollout.weights
    durations = torch.stack([step.dt.detach() for step in steps])
    sums = [torch.cat(each[:0:-1]) for each in (errors, responses)]
    sums[0] = sums[0] - (0.5 - _OWN_WEIGHT) * (durations * rates[:-1]).flatten(0, 1)
    return _targets(paths, equation, t[:count], x[:count], lengths[:count], weight.flatten(), own[:count], *sums)


def _missed_slope(paths: Paths, equation: Equation, t: Tensor, x: Tensor, step: Tensor, slope: Tensor) -> Tensor:
    """What the residual's `slope` misses of how the chance of a jump out changes, by Spall's (1992) differences."""
    states, move = paths.system.states, signs(tuple(x.shape), paths.generator, x) * paths.length(x) / 4
    ends = confine(paths.system, x, x + torch.stack([move, -move]) * ~states.integer)[0]
    ends = torch.where(states.outside(ends)[..., None], x, ends)
    up, down = equation.residual(t.repeat(2, 1), ends.flatten(0, 1), step.repeat(2, 1), 2).chunk(2)
    span = ends[0] - ends[1]
    return ((up - down - (slope * span).sum(1))[:, None] / span).nan_to_num(0, 0, 0)


def _targets(
    paths: Paths,
    equation: Equation,
    t: Tensor,
    x: Tensor,
    step: Tensor,
    weight: Tensor,
    own: Tensor,
    errors: Tensor,
    response: Tensor,
) -> Targets:
    if (states := paths.system.states).integers:  # between two integers the critic's slope has no meaning
        moved = confine(paths.system, x, x + signs(tuple(x.shape), paths.generator, x) * states.integer)[0]
        change = (equation.value(t, moved) - own[:, 0])[:, None] / len(states.integers) ** 0.5
        own = torch.cat([own[:, :1], change.where(states.integer, own[:, 1:])], 1)
    length, own = paths.length(x), own.where(weight[:, None] > 0, 0)
    slope_error = errors[:, 1:] * ~paths.system.states.integer
    return Targets(t, x, step, length, weight, own[:, 0], own[:, 1:], errors[:, 0], slope_error, response, weight)


def _with_obstacles(
    equation: Equation, t: Tensor, x: Tensor, own: Tensor, rates: Tensor, penalty: float, step: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The penalised residuals, and the chances `[N,1]` that the agent waits out a step and that it stops."""
    if not equation.system.criterion.stopping and equation.system.impulses is None:
        return rates, torch.ones_like(t), torch.zeros_like(t)
    gain = with_gradient(lambda t, x: equation.obstacles(t, x).amax(1), t, x) - own
    acts, is_stop = gain[:, :1] > 0, equation.obstacles(t, x).argmax(1, keepdim=True) == 0
    waits = 1 / (1 + penalty * step * acts)
    return waits * (rates + penalty * gain.where(acts, 0)), waits, (1 - waits) * is_stop


def _misses(equation: Equation, rollout: Rollout, valid: Tensor) -> tuple[Tensor, Tensor]:
    """What the critic misses, `[S,B,1+d]`, where a step meets the horizon, an exit or a date. Also, who stops there."""
    system, critic, shape = equation.system, equation.critic, rollout.weights.shape
    t, x, ending = (torch.cat([getattr(end, name) for end in rollout.ends]).detach() for name in ("t", "x", "ending"))
    dt, jumps = (torch.cat([getattr(step, name) for step in rollout.steps]).detach() for name in ("dt", "jumps"))
    errors, stopped = x.new_zeros(len(x), 1 + x.shape[1]), torch.zeros_like(t, dtype=torch.bool)

    def add(where: Tensor, worth: Callable[[Tensor, Tensor], Tensor], before: Tensor) -> None:
        def miss(t: Tensor, x: Tensor) -> Tensor:
            return (worth(t, x) - critic(before[rows], x, system)).gather(1, rows[:, None] % system.agents)[:, 0]

        if len(rows := (where & valid).nonzero()[:, 0]):
            errors[rows] += with_gradient(miss, t[rows], x[rows]).nan_to_num(0, 0, 0)

    add(ending == Ending.HORIZON, lambda t, x: system.terminal_reward(x), t)
    if system.states.can_exit:
        # The generator has counted what a jump out earns.
        add((ending == Ending.EXIT) & ~jumps.any(1), system.exit_reward, t)
    if critic.inputs.clock.jumping:
        after = equation.answer.value if system.criterion.stopping_dates else lambda t, x: critic(t, x, system)
        add(ending == Ending.ALIVE, after, t - 1e-6 * dt)
        if system.criterion.stopping_dates:
            stopped = equation.answer.stops(t, x.where(valid[:, None], system.initial_state))[:, None]
    return (errors * torch.exp(-system.discount * dt)).unflatten(0, shape), stopped.unflatten(0, shape)


def _pulled_back(equation: Equation, start: Tensor, step: Transition, end: Position, after: Tensor) -> Tensor:
    """An error and its gradient at the end of a step, as those at its start, with what pushes at a face add."""
    system, outputs, slopes, value = equation.system, [end.x], [after[:, 1:]], after[:, :1]
    pushes = step.pushes.detach() * ~step.jumps.any(1, keepdim=True)  # the generator has counted a jump's
    if bool(pushes.any()):
        (low, high), t, x = system.states.limits("reflect"), end.t.detach(), end.x.detach()
        row, axis = pushes.nonzero(as_tuple=True)
        unit, lower = torch.eye(x.shape[1]).to(x)[axis], (x - low < high - x)[row]
        face, mine = torch.where(unit > 0, torch.where(lower, low, high), x[row]), row[:, None] % system.agents
        slope = with_gradient(lambda t, x: equation.critic(t, x, system).gather(1, mine)[:, 0], t[row], face)[:, 1:]
        worth = system.push_reward(t[row], face, unit).gather(1, mine)[:, 0] + (slope * unit.where(lower, -unit)).sum(1)
        prices = torch.zeros_like(x).index_put((row, axis), worth.nan_to_num(0, 0, 0))
        outputs, slopes, value = [*outputs, step.pushes], [*slopes, prices], value + (prices * pushes).sum(1, True)
    if step.log_chance.requires_grad:
        # The chance of an exit has no gradient along the path, so it counts by its likelihood ratio.
        outputs, slopes = [*outputs, step.log_chance], [*slopes, value[:, 0]]
    return torch.cat([value, torch.autograd.grad(outputs, start, slopes)[0].nan_to_num(0, 0, 0)], 1)
