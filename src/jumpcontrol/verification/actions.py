"""How far the policy is from its best response, and whether that matters."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed, signs
from jumpcontrol.numerics.generator import Resolution
from jumpcontrol.numerics.paths import Position, roll_out
from jumpcontrol.numerics.simulator import confine
from jumpcontrol.verification.paths import Sample, typical
from jumpcontrol.verification.responses import Objective, best_response, gibbs_response
from jumpcontrol.verification.subject import Subject

# Evaluations of one agent's critic for one action at every state.
_POINTS = 12_000
# A response counts as met if the policy takes it within this share of the states' spread, as beside a switch.
_NEARBY, _NEIGHBOURS = 0.03, 3
# Deviations are this share of the typical action. Where they cost under `_FLAT` of the usual, an error counts less.
DEVIATION, _FLAT = 0.5, 0.25


@dataclass(frozen=True)
class ActionCheck:
    """Tensors are `[n]`. The first three are relative and squared, and agree if the Hamiltonian is evenly curved.

    Attributes:
        gap: the distance to the best response.
        offset: the part of it that a small shift of the state does not explain, where the action matters.
        regret: the response's gain, over the loss from a deviation as large as the action.
        gain: the response's gain in value, by the performance-difference identity.
        divergence: KL(π̂ ‖ π).
        drift: `[n·m]`, each action's relative change, with its sign.
        size: `[n,m]`, the typical action.
        loss: what a deviation of that size costs per unit of time.
    """

    gap: Tensor
    offset: Tensor
    regret: Tensor
    gain: Tensor
    divergence: Tensor
    drift: Tensor
    size: Tensor
    loss: Tensor


def check_action(subject: Subject, sample: Sample, generator: torch.Generator) -> ActionCheck:
    system, answer = subject.system, subject.answer
    resolution, exact = resolution_for(subject, sample, generator)
    points = system.agents * (1 + 2 * resolution.directions + resolution.marks) * (4 if subject.gamma > 0 else 1)
    count = min(len(sample.x), max(subject.count(_POINTS) // points, 64 // system.agents, 2))
    t, x, value = sample.t[:count], sample.x[:count], sample.value[:count]
    policy, joint, going = answer.policy(t, x), answer.action(t, x), ~answer.stops(t, x)[:, None]
    u, size = joint.reshape(count, system.agents, -1), typical_action(subject, sample)
    objectives = [objective_at(subject, t, x, resolution, generator) for _ in range(1 if exact else 2)]
    if subject.gamma == 0:
        response = best_response(subject, t, x, objectives, generator)
    else:
        response = gibbs_response(subject, policy, x, objectives, generator)
    change, gain = response.change * going[..., None], response.gain * going
    # A few huge states must not decide for all.
    large, huge = (value.abs() / typical(sample.value).clamp_min(1e-100)), (u.abs() / (2 * size)).clamp_min(1)
    loss = typical(_deviation_loss(subject, objectives[0], u, size, generator) / large.clamp_min(1))
    loss = loss.maximum(1e-3 * sample.variation / subject.region.duration).clamp_min(subject.gamma + 1e-100)
    squares = (change[0] * change[1]) / huge**2
    curvature = gain / large.clamp(0.02, 1) / (change.square().mean(0) / size**2).mean(2).clamp_min(1e-100)
    matters = (curvature / (_FLAT * loss)).clamp(0, 1)[..., None] if subject.gamma == 0 else 1.0
    low, high = _nearby_actions(subject, sample, t, x, generator)
    beyond = u + change - (u + change).clamp(low.minimum(u), high.maximum(u))
    offsets = matters * beyond[0] * beyond[1] / huge**2
    direction = torch.where((change.mean(0) * u.sign()).mean(0) < 0, -1, 1)
    return ActionCheck(
        gap=_relative(squares, size),
        offset=_relative(offsets, size),
        regret=(gain / large.clamp_min(1)).mean(0).relu() / loss,
        gain=(sample.occupation[:count] * gain).mean(0).relu(),
        divergence=(response.divergence * going).mean(0).relu(),
        drift=(direction * squares.mean(0).relu().sqrt() / size).flatten(),
        size=size,
        loss=loss,
    )


def typical_action(subject: Subject, sample: Sample) -> Tensor:
    """`[n,m]`. A coordinate that is all but zero is measured by the others, and they by the action's scale."""
    scale = subject.region.action_scale.reshape(subject.system.agents, -1).clamp_min(1e-100)
    share = typical(subject.answer.action(sample.t, sample.x)).reshape(scale.shape) / scale
    return scale * (share**2 + 1e-2 * share.square().mean(1, keepdim=True) + 1e-5).sqrt()


def _relative(squares: Tensor, size: Tensor) -> Tensor:
    """Over the whole action, or a tenth of the worst coordinate's, which may be in much smaller units."""
    each = squares.mean(0).relu()
    return torch.maximum(each.sum(1) / size.square().sum(1), (each / size**2).amax(1) / 10)


def _depends(subject: Subject, sample: Sample, generator: torch.Generator) -> tuple[bool, bool]:
    """Whether the action moves the diffusion, and whether it moves the jumps."""
    system, t, x = subject.system, sample.t[:16], sample.x[:16]
    u, seed = subject.answer.action(t, x), next_seed(generator)
    other = system.actions.nearest(u + subject.region.action_scale * subject.noise(len(x), generator))

    def jumps(action: Tensor) -> Tensor:
        if system.jumps is None:
            return x
        nodes = system.jumps.nodes_for(256, 4, 4)
        sizes, rates = system.jump_nodes(t, x, action, nodes, torch.Generator().manual_seed(seed))
        return sizes * rates[..., None]

    noise = not torch.equal(system.diffusion(t, x, u), system.diffusion(t, x, other))
    return noise, not torch.equal(jumps(u), jumps(other))


def resolution_for(subject: Subject, sample: Sample, generator: torch.Generator) -> tuple[Resolution, bool]:
    """For comparing actions, and whether it does so without noise: a term that ignores the action cancels."""
    system, (noise, jumps) = subject.system, _depends(subject, sample, generator)
    marks = system.jumps.nodes_for(128, 32, 64) if system.jumps and jumps else 1
    resolution = subject.resolution(128 if noise else 1, marks)
    sampled_jumps = jumps and system.jumps is not None and not system.jumps.is_exact(marks)
    return resolution, not (sampled_jumps or (noise and resolution.directions < system.noise_dim))


def objective_at(
    subject: Subject, t: Tensor, x: Tensor, resolution: Resolution, generator: torch.Generator
) -> Objective:
    """Where the other agents mix, it is the mean over two opposite draws of theirs."""
    noise, seed = subject.noise(len(x), generator).sign(), next_seed(generator)
    draws = [noise, -noise] if subject.gamma > 0 and subject.system.agents > 1 else [noise]
    each = [
        partial(subject.hamiltonian, t, x, subject.answer.act(t, x, draw), resolution=resolution, seed=seed)
        for draw in draws
    ]
    return lambda own: torch.stack([hamiltonian(own) for hamiltonian in each]).mean(0)


def moved(subject: Subject, u: Tensor, move: Tensor, generator: torch.Generator) -> Tensor:
    """`u + move`, both `[N,n,m]`, at most half way to a bound. Among choices, any one at random."""
    actions = subject.system.actions
    if actions.choices is not None:
        return actions.choices[torch.randint(len(actions.choices), u.shape[:2], generator=generator)]
    return (u + move).clamp(*((u + bound.reshape(u.shape[1:])) / 2 for bound in (actions.low, actions.high)))


def _deviation_loss(
    subject: Subject, objective: Objective, u: Tensor, size: Tensor, generator: torch.Generator
) -> Tensor:
    """`[N,n]`: what a deviation as large as the typical action would cost, if the cost is quadratic."""
    u, move = subject.system.actions.nearest(u.flatten(1)).reshape(u.shape), size * signs(tuple(u.shape), generator, u)
    others = [moved(subject, u, sign * DEVIATION * move, generator) for sign in (1, -1)]
    distance = sum(((other - u) / size).square().mean(2) for other in others)
    return ((2 * objective(u) - objective(others[0]) - objective(others[1])) / distance).nan_to_num(0, 0, 0).relu()


def _nearby_actions(
    subject: Subject, sample: Sample, t: Tensor, x: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The least and the largest action `[N,n,m]` that the policy takes next to each state."""
    reach = _NEARBY * sample.x.std(0).minimum(subject.region.length(x))
    moves = reach * signs((_NEIGHBOURS, *x.shape), generator, x)
    points = confine(subject.system, x, torch.cat([x + moves, x - moves]))[0]
    actions = subject.answer.action(t.repeat(len(points), 1), points.flatten(0, 1))
    return actions.reshape(len(points), len(x), subject.system.agents, -1).aminmax(dim=0)


def path_gap(subject: Subject, sample: Sample, check: ActionCheck, generator: torch.Generator) -> Tensor:
    """`[n]`: the relative squared change of the value along paths, on common noise, if the actions so drift."""
    system, answer, seed, values = subject.system, subject.answer, next_seed(generator), []
    start = Position.at(0.0, subject.region.centre.expand(subject.count(64), -1))
    dt = min(2 * sample.step, (system.horizon or 3 * subject.region.duration) / 20)
    count = round(min(system.horizon or 3 * subject.region.duration, 60 * dt) / dt)
    for factor in (1.0, 1 + check.drift.clamp(-0.2, 0.2)):

        def behaviour(t: Tensor, x: Tensor, noise: Tensor, factor: Tensor | float = factor) -> Tensor:
            u = answer.behaviour(t, x, noise)
            return system.actions.nearest(
                (u * factor).clamp((u + system.actions.low) / 2, (u + system.actions.high) / 2)
            )

        steps = roll_out(system, behaviour, start, count, dt, torch.Generator().manual_seed(seed)).steps
        values.append(torch.stack([answer.value(*at) for at in zip(steps.t[::4], steps.x[::4], strict=True)]))
    first, second = (part[: min(map(len, values))] for part in values)
    return (second - first).square().sum((0, 1)) / first.square().sum((0, 1)).clamp_min(1e-300)
