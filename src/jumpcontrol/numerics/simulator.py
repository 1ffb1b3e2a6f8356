"""One Euler step of a batch, with exact Poisson counts and every kind of boundary."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import uniform
from jumpcontrol.model.system import System, shock, variances
from jumpcontrol.numerics.boundaries import first_exit, hold_back, land, reflect, stop_at
from jumpcontrol.numerics.noise import Events, Noise, events_of


@dataclass
class Step:
    """One transition. The parts that the problem has no use for are None.

    Attributes:
        state: `[B,d]`. After an exit it lies on the boundary, or outside if a jump took it there.
        diffused: `[B,d]`, σ ΔW.
        jumped, jumps: the path `[E]` of each jump in this step, and its change of state `[E,d]`.
        escaped: `[B]`, whether the step crossed a bound that the process must not, and was held back.
        exited, share: `[B]`, and the share `[B,1]` of the step that had passed by then; 1 for the other paths.
        pushes, push_reward: `[B,d]`, not negative, at reflecting faces, and what they earned, `[B,n]`.
        log_chance: `[B]`, the log-probability that the step exits or not as it does, if a gradient is being
            taken. That depends on the action, but not along the path: only this term's gradient sees it.
    """

    state: Tensor
    diffused: Tensor
    jumped: Tensor
    jumps: Tensor
    escaped: Tensor
    exited: Tensor | None = None
    share: Tensor | None = None
    pushes: Tensor | None = None
    push_reward: Tensor | None = None
    log_chance: Tensor | None = None


def euler_step(
    system: System, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, noise: Noise, at: Tensor | None = None
) -> Step:
    """Advance `x [B,d]` by `dt`, a number or `[B,1]`, with the coefficients at `t [B,1]`, `u` and `at`, or else `x`."""
    at = x if at is None else at
    drift, diffusion = system.drift(t, at, u), system.diffusion(t, at, u)
    diffused = shock(diffusion, noise.brownian * dt**0.5)
    if system.jumps is not None and system.jumps.compensated:
        # Seeding a generator would cost more than the problem's own formula does.
        generator = None if system.has_compensator else torch.Generator().manual_seed(noise.seed + 1)
        drift = drift - system.compensator(t, at, u, generator)
    moved = (torch.addcmul(x, drift, dt) if isinstance(dt, Tensor) else x.add(drift, alpha=dt)) + diffused
    step = Step(moved, diffused, x.new_zeros(0, dtype=torch.long), x[:0], x.new_zeros(len(x), dtype=torch.bool))
    if not system.states.free:
        _meet_boundaries(system, step, t, x, u, diffusion, dt, noise)
    if system.jumps is None:
        return step
    rates = None if noise.events else system.rates(t, at, u)
    events = noise.events if rates is None else events_of(system, rates.detach() * dt, noise)
    assert events is not None
    if not events.path.numel():
        return step
    if system.states.free and not system.has_intensity:
        step.jumped = path = events.path
        step.jumps = system.jump(
            t.index_select(0, path), at.index_select(0, path), u.index_select(0, path), events.marks
        )
        step.state = moved.index_add(0, path, step.jumps)
    else:
        _jump_in_turn(system, step, t, u, events, rates, noise.seed)
    return step


def confine(system: System, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """Hold a move strictly within all bounds, with whole integers. Also, which rows would have left."""
    states = system.states
    if states.free:
        return after, after.new_zeros(after.shape[:-1], dtype=torch.bool)
    held, crossed = hold_back(before, states.wrap(after), states.low, states.high)
    if states.integers:
        held = torch.where(states.integer, states.fold(after), held)
    if states.has_inside:
        gone = states.outside(held)
        held, crossed = torch.where(gone[..., None], before, held), crossed | gone
    return held, crossed


def _meet_boundaries(
    system: System, step: Step, t: Tensor, x: Tensor, u: Tensor, diffusion: Tensor, dt: float | Tensor, noise: Noise
) -> None:
    """Correct the continuous part of the step."""
    states, end = system.states, step.state
    if states.integers:
        end = torch.where(states.integer, x.detach(), end)
    if None in states.kinds:
        end, step.escaped = hold_back(x, end, *states.limits(None))
    if "constrain" in states.kinds:
        end, beyond = stop_at(x, end, *states.limits("constrain"))
        step.escaped = step.escaped | beyond.any(1)
    if "reflect" in states.kinds:
        assert noise.bridges is not None
        end, step.pushes, faces = reflect(states, x, end, variances(diffusion) * dt * noise.bridges[:, :-1])
        paid_at = states.fold(faces).clamp(states.low, states.high)
        step.push_reward = system.push_reward(t, paid_at, step.pushes)
    if not states.can_exit:
        step.state = states.wrap(end)
        return
    assert noise.bridges is not None
    crossing, step.log_chance = first_exit(system, t, x, u, end, diffusion, dt, noise.bridges)
    step.exited, step.share = torch.zeros_like(step.escaped), torch.ones_like(t)
    if crossing is None:
        step.state = states.wrap(end)
        return
    # The paths that seemed to leave by a face that cannot be crossed stay inside.
    end = states.wrap(hold_back(x, end, *states.limits("exit"))[0])
    if states.has_inside:
        end = torch.where(states.outside(end)[:, None], x, end)
    step.state = end.index_copy(0, crossing.rows, crossing.points)
    step.exited[crossing.rows] = True
    step.share = step.share.index_copy(0, crossing.rows, crossing.share)


def _jump_in_turn(
    system: System, step: Step, t: Tensor, u: Tensor, events: Events, rates: Tensor | None, seed: int
) -> None:
    """Each jump starts where the last move ended, so that it can land exactly on a bound and never skips one.

    Nor is a jump to a chosen target made twice.
    """
    states, turn = system.states, events.turn
    rounds, generator = int(turn.max()) + 1, torch.Generator().manual_seed(seed + 1)
    if rounds > 1 and events.source.any():
        # In the order of their sources, a queue's arrivals would always come before its departures.
        turn = turn[(events.path + uniform((len(turn),), generator, t).double()).argsort().argsort()]
    jumped, jumps = [step.jumped], [step.jumps]
    for index in range(rounds):
        now = turn == index if step.exited is None else (turn == index) & ~step.exited[events.path]
        path, marks = events.path[now], events.marks[now]
        if index > 0 and system.has_intensity and len(path) > 0:
            # The count was drawn at the first rate. Thinning brings it down to the rate that holds by now.
            assert rates is not None
            source = events.source[now, None]
            later = system.rates(t[path], step.state[path], u[path]).gather(1, source)
            kept = (uniform(tuple(later.shape), generator, t) * rates[path].gather(1, source) < later)[:, 0]
            path, marks = path[kept], marks[kept]
        if len(path) == 0:
            continue
        before = step.state[path]
        after, pushes, escaped = land(states, before, before + system.jump(t[path], before, u[path], marks))
        step.state = step.state.index_copy(0, path, after)
        step.escaped[path] |= escaped
        if pushes is not None and step.pushes is not None and step.push_reward is not None:
            step.pushes = step.pushes.index_add(0, path, pushes)
            step.push_reward = step.push_reward.index_add(0, path, system.push_reward(t[path], after, pushes))
        if step.exited is not None:
            step.exited[path] = states.outside(after)
        jumped.append(path)
        jumps.append(after - before)
    step.jumped, step.jumps = torch.cat(jumped), torch.cat(jumps)
