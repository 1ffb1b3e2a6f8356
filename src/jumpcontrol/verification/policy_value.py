"""The learned policy's value by simulation, against the critic's.

The discounted rewards along a path, less the martingale part of e^(−βt)V(X), sum to

    V(x₀) + ∫ e^(−βt) r dt − lim e^(−βt)V(X),    r = f̃ + (∂ₜ + 𝓛^π)V − βV.

The martingale has mean zero for any V, so the mean is the policy's value, and the variance and the time
step's bias both shrink with the critic's error. The limit must vanish, and is checked on its own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.verification.answer import Answer
from jumpcontrol.verification.populations import AROUND, COARSE, FINE, Populations

# Student's t for 95% with the 7 degrees of freedom of the fine populations.
_QUANTILE = 2.365
# Evaluations of one agent's critic: in one call, and in all.
_POINTS_AT_ONCE = 20_000
_POINTS = 600_000


@dataclass(frozen=True)
class PolicyValue:
    """Tensors are `[n]`.

    Attributes:
        critic, simulated, half_width: at the initial state; the interval includes the time step's bias.
        scale: the typical size of the value along paths.
        error: how far the critic may be from the policy's value, at the initial state, around it or later on.
        residual: the root mean square of r, relative to how much the equation's terms vary.
        vanishes: whether the discounted value dies out along the paths.
    """

    critic: Tensor
    simulated: Tensor
    half_width: Tensor
    scale: Tensor
    error: Tensor
    residual: Tensor
    vanishes: bool


def estimate_value(answer: Answer, paths: Populations, generator: torch.Generator) -> PolicyValue:
    system, resolution = answer.system, answer.path_resolution
    cost = (1 + 2 * resolution.directions + resolution.marks) * max(system.agents, system.state_dim // 16)
    cost *= 2 if answer.gamma > 0 else 1
    affordable = _POINTS // (cost * int((paths.time > 0).sum()))
    paths = paths.thinned(max(2, affordable), generator)
    noisy = answer.gamma > 0 or not resolution.is_exact(system)
    draws = min(4, max(1, affordable // (4 * paths.weight.shape[-1]))) if noisy else 1
    shape = (*paths.weight.shape, -1)
    needed = torch.cat([paths.time > 0, torch.ones_like(paths.discounting[:1], dtype=torch.bool)])

    def evaluate(t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """Two independent estimates of r, and f̃ and V."""
        samples = [answer.residual(t, x, generator) for _ in range(2 * draws if noisy else 1)]
        one, other = torch.stack(samples[:draws]).mean(0), torch.stack(samples[-draws:]).mean(0)
        return one[0], other[0], one[1], answer.value(t, x)

    first, second, reward, value = paths.x.new_zeros(4, *paths.weight.shape, system.agents)
    rows = max(32, _POINTS_AT_ONCE // cost)
    parts = list(map(evaluate, *(a[needed].flatten(0, 1).split(rows) for a in (paths.t, paths.x))))
    for whole, part in zip((first, second, reward, value), zip(*parts, strict=True), strict=True):
        whole[needed] = torch.cat(part).reshape(-1, paths.weight.shape[-1], system.agents)
    weight, residual = paths.weight.reshape(shape), (first + second) / 2
    occupation = weight[:-1] * (paths.discounting[:-1] * paths.time)[..., None, None]
    ends = weight[-1] * paths.discounting[-1][:, None, None]
    if system.horizon is None:
        rest, vanishes = _beyond_the_end(system.discount, ends, residual[-1], reward[-1], value[-1], paths.starts)
    else:
        final = system.terminal_reward(paths.x[-1].flatten(0, 1)).reshape(value[-1].shape)
        rest, vanishes = (ends * (final - value[-1])).sum(1), True
    # What is still to come of ∫ e^(−βt) r, from each block on.
    ahead = (occupation * residual[:-1]).sum(2).flip(0).cumsum(0).flip(0) + rest
    gap = ahead[0]
    scale = _typical_size(value[:-1], occupation, paths.starts)
    scale = torch.where(scale > 0, scale, gap.abs().mean(0))
    fine = gap[FINE].mean(0)
    # Euler's bias is of first order, so doubling the step doubles it.
    half_width = _QUANTILE * gap[FINE].std(0) / len(gap[FINE]) ** 0.5 + (gap[COARSE].mean(0) - fine).abs()
    # Each start is judged against its own value, where that is the larger.
    around = gap[AROUND] * (scale / paths.starts[AROUND].abs().clamp_min(scale))
    error = torch.maximum(fine.abs() + half_width, around.square().mean(0).sqrt())
    error = torch.maximum(error, scale * _later_error(ahead, (weight * value.abs()).sum(2)[:-1], scale, paths))
    terms = torch.stack([reward[:-1], value[:-1] / system.duration])
    relative = _relative_residual(first[:-1] * second[:-1], terms, occupation)
    return PolicyValue(paths.starts[0], paths.starts[0] + fine, half_width, scale, error, relative, vanishes)


def _later_error(ahead: Tensor, size: Tensor, scale: Tensor, paths: Populations) -> Tensor:
    """The critic's largest relative error where the paths from the initial state are, up to three discount times on.

    Only the part that stands clear of its noise counts. It counts double, as it is a mean over the states, and
    the largest values are the furthest off.
    """
    pooled = slice(FINE.start, COARSE.stop)
    discounting = paths.discounting[:-1, pooled, None]
    errors, worth = ahead[:, pooled] / discounting, size[:, pooled].mean(1).clamp_min(scale)
    clear = errors.mean(1).abs() - 3 * errors.std(1) / errors.shape[1] ** 0.5
    reached = (discounting[..., 0] > 0.05).all(1) & (paths.time[:, pooled] > 0).all(1)
    return 2 * torch.where(reached[:, None], clear / worth, 0).amax(0)


def _typical_size(value: Tensor, occupation: Tensor, starts: Tensor) -> Tensor:
    """The smaller of the sizes at the starts and along the paths, as a value may fade or grow along them."""
    at_starts = starts.square().mean(0).sqrt()
    along = ((occupation * value.square()).sum((0, 1, 2)) / occupation.sum()).sqrt()
    return along.clamp(0.05 * at_starts, at_starts)


def _beyond_the_end(
    discount: float, ends: Tensor, residual: Tensor, reward: Tensor, value: Tensor, starts: Tensor
) -> tuple[Tensor, bool]:
    """The rest of ∫ e^(−βt) r `[G,n]` if r keeps its size beside V, and whether the discounted value dies out.

    E[e^(−βt)V] falls at the rate E[f̃]/E[V], so a value and a reward of opposite signs mean that it grows.
    """
    left, income = (ends * value).sum(1).mean(0), (ends * reward).sum(1).mean(0)
    share = (ends * value.abs()).sum(1).mean(0) / starts.abs().mean(0)
    decay = (income / left).nan_to_num(discount)
    grows = (share > 5) | ((decay <= 0) & (left.abs() > 0.03 * starts.abs().mean(0)))
    return (ends * residual).sum(1) / decay.abs().clamp(discount / 20, discount), not bool(grows.any())


def _relative_residual(square: Tensor, terms: Tensor, occupation: Tensor) -> Tensor:
    """From unbiased samples of r². Terms are taken about their medians, so a constant reward hides nothing."""
    kept = occupation.flatten() > 0
    square, terms, weight = (
        square.flatten(0, 2)[kept],
        terms.flatten(1, 3)[:, kept],
        occupation.reshape(-1, 1)[kept],
    )
    size = (terms - terms.median(1, keepdim=True).values).square().sum(0) + 1e-6 * terms.square().sum(0)
    typical = (weight * size.sqrt()).sum(0) / weight.sum()
    # A few huge states must not set the scale for all.
    weight = weight / (size + 4 * typical**2).clamp_min(1e-300)
    return ((weight * square).sum(0) / (weight * size).sum(0).clamp_min(1e-300)).abs().sqrt()
