"""Each agent's best response to the critic: the action, or with gamma > 0 the law, that maximises its Hamiltonian."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal
from jumpcontrol.model.slopes import gradient
from jumpcontrol.networks.base import ActionLaw
from jumpcontrol.verification.subject import Subject

# Maps each agent's own action `[N,n,m]` to its Hamiltonian `[N,n]`.
Objective = Callable[[Tensor], Tensor]

_CONJUGATE_STEPS = 8
_FAR_TRIES = 6
# Of a longer list of choices, this many are tried at each state.
_CHOICES = 64
# Standard deviations of the noise from which a stochastic policy's response is sought, so that a missed mode shows.
_WIDTHS = (1.0, 1.0, 2.5, 6.0)


@dataclass(frozen=True)
class Response:
    """The change of the mean action `[2,N,n,m]`, and `[N,n]` the gain per unit of time and KL(π̂ ‖ π).

    Where the generator is sampled there are two independent objectives, and a change for each. Their product is free
    of the noise, as is the mean of a response's worth under its own objective and under the other.
    """

    change: Tensor
    gain: Tensor
    divergence: Tensor


def best_response(
    subject: Subject, t: Tensor, x: Tensor, objectives: list[Objective], generator: torch.Generator
) -> Response:
    system = subject.system
    u = subject.answer.action(t, x).reshape(len(x), system.agents, -1)
    if system.actions.choices is not None:
        candidates = list(_some_choices(system.actions.choices, u, generator))
    else:
        low, high = (bound.reshape(u.shape[1:]) for bound in (system.actions.low, system.actions.high))
        scale = torch.minimum(u.abs() + subject.region.action_scale.reshape(low.shape), high - low)
        steps = [_newton_step(objective, u, scale, u - low, high - u) for objective in objectives]
        candidates = [u + share * step for step in steps for share in (0.1, 0.5, 1.0, 2.0)]
        candidates += [
            u + scale * normal(tuple(u.shape), generator, x) for _ in range(_FAR_TRIES // min(u.shape[1], 3))
        ]
        candidates = [own.clamp(u + 0.999 * (low - u), u + 0.999 * (high - u)) for own in candidates]
    actions = torch.stack([u, *(system.admissible(t, x, own.flatten(1)).reshape(u.shape) for own in candidates)])
    worth = torch.stack([torch.stack([objective(own) for own in actions]) for objective in objectives])
    gains = (worth - worth[:, :1]).nan_to_num(-math.inf)
    # A gain within rounding is none.
    best = (gains * (gains > 1e-9 * worth[:, :1].abs())).nan_to_num(0).argmax(1, keepdim=True)[[0, -1]]
    change = actions.gather(0, best[:, 0, ..., None].expand(-1, *u.shape)) - u
    gain = (gains[[0, -1]].gather(1, best) + gains[[-1, 0]].gather(1, best)).mean((0, 1)) / 2
    return Response(change, gain, torch.zeros_like(gain))


def _some_choices(choices: Tensor, u: Tensor, generator: torch.Generator) -> Tensor:
    """`[K,N,n,m]`: all of them, or else the nearest to `u` and as many at random."""
    if len(choices) <= _CHOICES:
        return choices[:, None, None].expand(-1, *u.shape)
    near = torch.cdist(u, choices).topk(_CHOICES // 2, largest=False).indices.movedim(-1, 0)
    return choices[torch.cat([near, torch.randint(len(choices), near.shape, generator=generator)])]


def _newton_step(objective: Objective, u: Tensor, scale: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """Conjugate gradients on the objective's quadratic model, within one `scale` and the room to each bound."""

    def slope_at(action: Tensor) -> Tensor:
        return gradient(objective, action).nan_to_num(0, 0, 0) * scale

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1, keepdim=True)

    slope = slope_at(u)
    free = torch.where(slope > 0, above, below) > 1e-3 * scale
    rest = direction = slope * free
    step = torch.zeros_like(u)
    for _ in range(min(u.shape[-1], _CONJUGATE_STEPS)):
        norm = dot(direction, direction).sqrt().clamp_min(1e-300)
        room = (torch.where(direction > 0, above, below) / (scale * direction.abs() / norm)).amin(-1, keepdim=True)
        probe = (room / 2).nan_to_num(1).clamp(1e-12, 1e-2) / norm
        bend = (slope - slope_at(u + (probe * scale * direction).nan_to_num(0, 0, 0))) * free / probe
        curvature = dot(direction, bend)
        length = torch.where(curvature > 0, dot(rest, rest) / curvature, math.inf).minimum(1 / norm)
        step, before = step + length * direction, dot(rest, rest)
        rest = (rest - length * bend) * (length < 1 / norm)
        direction = rest + dot(rest, rest) / before.clamp_min(1e-300) * direction
    return (step * scale).nan_to_num(0, 0, 0)


def gibbs_response(
    subject: Subject, policy: ActionLaw, x: Tensor, objectives: list[Objective], generator: torch.Generator
) -> Response:
    """π̂ ∝ exp(H/γ), by a sum over choices, or by importance sampling from the policy and wider versions of it."""
    system, shape = subject.system, (len(x), subject.system.agents, subject.system.action_dim)
    if (choices := system.actions.choices) is not None:
        actions = _some_choices(choices, policy.centre().reshape(shape), generator)
        log_ratio = log_prob = policy.log_prob(actions.flatten(2)).clamp_min(-1e3)
    else:
        noise, log_ratio = _proposals(shape, generator, x)
        actions, log_prob = policy.transform(noise.flatten(2))
        actions = actions.reshape(noise.shape)
    worth = torch.stack([torch.stack([objective(own) for own in actions]) for objective in objectives])[[0, -1]]
    advantage = (worth / subject.gamma - log_prob).nan_to_num(-1e300, neginf=-1e300)
    own, best = log_ratio.log_softmax(0), (log_ratio + advantage).log_softmax(1)
    change = ((best.exp() - own.exp())[..., None] * actions).sum(1)
    # Between the two responses lies twice the noise that each has.
    noise = ((best[0].exp() - best[1].exp()) * (best[0] - best[1]).clamp(-1e3, 1e3)).sum(0) / 4
    gain = subject.gamma * ((own.exp() * (own - best).clamp_max(1e3)).sum(1).mean(0) - noise)
    return Response(change, gain, (best.exp() * (best - own).clamp_min(-1e3)).sum(1).mean(0) - noise)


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
