"""What a better policy could still gain.

By the performance-difference identity, switching to π̂ gains E∫ e^(−βt) (q − γ log π̂) dt along π̂'s paths.
Here π̂ is each agent's best response to the critic at every state, and the paths are the current policy's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import next_seed, normal
from jumpcontrol.verification.answer import Answer
from jumpcontrol.verification.populations import Populations

_POINTS = 12_000
_CONJUGATE_STEPS = 8
_FAR_TRIES = 6
# Standard deviations of the noise from which a stochastic policy's rival is sought, so that a missed mode shows.
_WIDTHS = (1.0, 1.0, 2.5, 6.0)

Objective = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Improvement:
    """Each `[n]`: the gain in value, the relative squared change of the mean action, and KL(π̂ ‖ π).

    `relative_change`, `[n·m]`, is each action's own relative change, with its sign and not squared.
    """

    gain: Tensor
    action_error: Tensor
    divergence: Tensor
    relative_change: Tensor


def estimate_improvement(answer: Answer, paths: Populations, generator: torch.Generator) -> Improvement:
    system, resolution = answer.system, answer.fine_resolution
    points = system.agents * (1 + 2 * resolution.directions + resolution.marks)
    count = min(256, max(_POINTS // points, 64 // system.agents, 2))
    # States come from a measure discounted at half the rate, as users also look at late times.
    occupation = paths.weight[:-1] * (paths.discounting[:-1] * paths.time)[..., None]
    chance = (paths.weight[:-1] * (paths.discounting[:-1].sqrt() * paths.time)[..., None]).flatten()
    chosen = torch.multinomial(chance, count, replacement=True, generator=generator)
    t, x = paths.t[:-1].flatten(0, 2)[chosen], paths.x[:-1].flatten(0, 2)[chosen]
    mass = (occupation.flatten()[chosen] / chance[chosen]) * chance.sum() / (count * paths.weight.shape[1])
    policy = answer.actor(t, x, system)
    mean = policy.mean().reshape(count, system.agents, -1)
    respond = _best_response if policy.deterministic else _gibbs_response
    first = respond(answer, t, x, generator)
    # Where the generator is sampled, the product of two independent changes is free of their noise.
    second = first if resolution.is_exact(system) else respond(answer, t, x, generator)
    change = (first[0] * second[0]).mean(0).abs()
    floor = answer.region.action_scale.reshape(system.agents, -1).square()
    size = mean.square().mean(0)
    if not policy.deterministic:
        drawn = policy.act(normal((count, len(floor.flatten())), generator, x)).reshape(mean.shape)
        size = size + 1e-3 * (drawn - mean).square().mean(0)
    overall = change.sum(1) / (size + 1e-6 * floor).sum(1)
    each = change / (size + 1e-3 * floor)
    gain = (mass[:, None] * (first[1] + second[1]) / 2).sum(0)
    direction = torch.where(((first[0] + second[0]) * mean.sign()).mean(0) < 0, -1, 1)
    divergence = ((first[2] + second[2]) / 2).mean(0)
    return Improvement(gain, torch.maximum(overall, each.amax(1) / 3), divergence, (each.sqrt() * direction).flatten())


def _best_response(answer: Answer, t: Tensor, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The change of action `[N,n,m]`, the gain per unit of time `[N,n]`, and no divergence."""
    system, seed = answer.system, next_seed(generator)
    joint = answer.actor(t, x, system).centre()
    u = joint.reshape(len(x), system.agents, -1)
    low, high = (bound.reshape(u.shape[1:]) for bound in (system.problem.action_low, system.problem.action_high))
    scale = torch.minimum(u.abs() + answer.region.action_scale.reshape(low.shape), high - low)

    def objective(own: Tensor) -> Tensor:
        return answer.deviations(t, x, joint, own, seed)

    def inside(own: Tensor) -> Tensor:
        return own.clamp(u + 0.999 * (low - u), u + 0.999 * (high - u))

    step = _newton_step(objective, u, scale, u - low, high - u)
    candidates = [u + share * step for share in (0.1, 0.5, 1.0, 2.0)]
    candidates += [u + scale * normal(tuple(u.shape), generator, x) for _ in range(_FAR_TRIES // min(system.agents, 3))]
    best, now = u, objective(u)
    most = now
    for candidate in map(inside, candidates):
        worth = objective(candidate)
        best, most = torch.where((worth > most)[..., None], candidate, best), torch.fmax(worth, most)
    return best - u, most - now, torch.zeros_like(now)


def _newton_step(objective: Objective, u: Tensor, scale: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """Conjugate gradients on the objective's quadratic model, within one `scale` and the room to each bound."""

    def gradient(at: Tensor) -> Tensor:
        with torch.enable_grad():
            at = at.clone().requires_grad_()
            return torch.autograd.grad(objective(at).sum(), at, materialize_grads=True)[0].nan_to_num(0, 0, 0) * scale

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1, keepdim=True)

    slope = gradient(u)
    free = torch.where(slope > 0, above, below) > 1e-3 * scale
    rest = direction = slope * free
    step = torch.zeros_like(u)
    for _ in range(min(u.shape[-1], _CONJUGATE_STEPS)):
        norm = dot(direction, direction).sqrt().clamp_min(1e-300)
        room = (torch.where(direction > 0, above, below) / (scale * direction.abs() / norm)).amin(-1, keepdim=True)
        probe = (room / 2).clamp(1e-12, 1e-2) / norm
        bend = (slope - gradient(u + probe * scale * direction)) * free / probe
        curvature = dot(direction, bend)
        length = torch.where(curvature > 0, dot(rest, rest) / curvature, math.inf).minimum(1 / norm)
        step, before = step + length * direction, dot(rest, rest)
        rest = (rest - length * bend) * (length < 1 / norm)
        direction = rest + dot(rest, rest) / before.clamp_min(1e-300) * direction
    return (step * scale).nan_to_num(0)


def _gibbs_response(answer: Answer, t: Tensor, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The same for π̂ ∝ exp(q/γ), by importance sampling from the policy and from wider versions of it."""
    system, seed = answer.system, next_seed(generator)
    policy, shape = answer.actor(t, x, system), (len(x), system.agents, system.action_dim)
    noise, log_ratio = _proposals(shape, generator, x)
    actions, log_prob = policy.transform(noise.flatten(2))
    # The other agents mix, so each response is to their mean over a few draws.
    others = [policy.act(sign * noise[len(noise) // 2].roll(1, 0).flatten(1).clamp(-1, 1).sign()) for sign in (1, -1)]
    others = others[: min(system.agents, 2)]
    actions = actions.reshape(noise.shape)
    worth = torch.stack([answer.deviations(t, x, joint, own, seed) for joint in others for own in actions])
    worth = worth.unflatten(0, (len(others), -1)).mean(0)
    advantage = (worth / answer.gamma - log_prob).nan_to_num(-1e300, neginf=-1e300)
    own, rival = log_ratio.log_softmax(0), (log_ratio + advantage).log_softmax(0)
    change = ((rival.exp() - own.exp())[..., None] * actions).sum(0)
    gain = answer.gamma * (own.exp() * (own - rival).clamp_max(1e3)).sum(0)
    return change, gain, (rival.exp() * (rival - own).clamp_min(-1e3)).sum(0)


def _proposals(shape: tuple[int, int, int], generator: torch.Generator, like: Tensor) -> tuple[Tensor, Tensor]:
    """Noise `[K,N,n,m]`, and the log of the standard normal density over the one that it was drawn from."""
    widths = like.new_tensor(_WIDTHS if shape[-1] <= 3 else _WIDTHS[:1])
    each = 12 if shape[-1] <= 3 and shape[1] <= 4 else 4 if shape[-1] <= 3 else 16
    if shape[-1] == 1:
        shift = torch.rand(len(widths), 1, *shape, generator=generator, dtype=like.dtype).clamp(1e-6, 1 - 1e-6)
        noise = torch.special.ndtri((torch.arange(each).reshape(-1, 1, 1, 1) + shift) / each)
    else:
        half = normal((len(widths), each // 2, *shape), generator, like)
        noise = torch.cat([half, -half], 1)
    noise = (noise * widths.reshape(-1, 1, 1, 1, 1)).flatten(0, 1)
    square, widths = noise.square().sum(-1), widths.reshape(-1, 1, 1, 1)
    return noise, -square / 2 - (-square / (2 * widths**2) - shape[-1] * widths.log()).logsumexp(0)
