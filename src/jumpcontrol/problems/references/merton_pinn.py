"""The paper's physics-informed network for the entropy-regularised Merton equation, cached on disk."""

import contextlib
import hashlib
import itertools
import json
import os
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from platformdirs import user_cache_path
from scipy.interpolate import CubicSpline
from torch import Tensor, nn

from jumpcontrol.model.randomness import seeded
from jumpcontrol.problems.merton import Merton
from jumpcontrol.problems.references.merton import ValueCurve

CACHE_VARIABLE = "JUMPCONTROL_CACHE"
# Part of the cache key: raise it when a change here alters the result.
_VERSION = 1


@dataclass(frozen=True)
class PinnSettings:
    """The paper's settings. Wealth runs from 0 to `reach` times the initial wealth."""

    reach: float = 8.0
    wealth_points: int = 500
    action_points: int = 400
    width: int = 256
    depth: int = 5
    learning_rate: float = 5e-4
    iterations: int = 2000
    seed: int = 2025


def solve_with_pinn(market: Merton, gamma: float, settings: PinnSettings) -> ValueCurve:
    """The trained value function. Outside the network's grid it continues as a constant plus a power."""
    wealth = np.linspace(0, settings.reach * market.initial_state.item(), settings.wealth_points)
    key = json.dumps([_VERSION, market.arguments, float(gamma), asdict(settings)], sort_keys=True)
    folder = Path(os.environ.get(CACHE_VARIABLE) or user_cache_path("jumpcontrol"))
    path = folder / f"merton-pinn-{hashlib.sha256(key.encode()).hexdigest()[:16]}.npy"
    values = _read(path, len(wealth))
    if values is None:
        with torch.inference_mode(False), torch.enable_grad():
            values = _train(market, gamma, wealth, settings)
        _write(path, values)
    spline, p = CubicSpline(np.log(wealth[1:]), values[1:]), market.power

    def curve(y: np.ndarray, order: int) -> np.ndarray:
        edge = y.clip(spline.x[0], spline.x[-1])
        rise = spline(edge, 1) * p ** (order - 1) * (np.exp(p * (y - edge)) - (order == 0))
        return np.where(y == edge, spline(edge, order), rise + (order == 0) * spline(edge))

    return curve


def _train(market: Merton, gamma: float, wealth: np.ndarray, settings: PinnSettings) -> np.ndarray:
    """Minimise the mean of (V − (γ/β) log ∫ exp(𝓗/γ) du)² over the grid, and return V on it."""
    count, spacing, start = len(wealth), float(wealth[1]), market.initial_state.item()
    low, high = market.action_low.item(), market.action_high.item()
    u = torch.linspace(low, high, settings.action_points, dtype=torch.float32)
    log_weights = torch.full_like(u, (high - low) / (len(u) - 1))
    log_weights[[0, -1]] /= 2
    log_weights = log_weights.log()
    x = torch.tensor(wealth, dtype=torch.float32)[:, None].requires_grad_()
    # V after a jump is interpolated on the grid, extended to the highest landing, in place of a network
    # call for each pair of wealth and action.
    landing = x.detach() * (1 + market.jump_size * u) / spacing
    below = landing.long()
    beyond = spacing * torch.arange(count, max(int(below.max()) + 2, count), dtype=torch.float32)[:, None]
    drift = x.detach() * (market.r + (market.mu - market.r - market.jump_rate * market.jump_size) * u)
    half_variance = (market.sigma * u * x.detach()) ** 2 / 2
    utility = x.detach()[:, 0].clamp_min(0 if market.power > 0 else spacing) ** market.power / market.power
    network, unit = _network(settings), abs(start**market.power / market.power) / market.discount

    def value(points: Tensor) -> Tensor:
        return unit * network(torch.log((points + spacing) / start))

    optimizer = torch.optim.Adam(network.parameters(), settings.learning_rate)
    best_loss, best = float("inf"), torch.zeros(count)
    for _ in range(settings.iterations):
        v = value(x)
        (slope,) = torch.autograd.grad(v.sum(), x, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        table = torch.cat([v, value(beyond)])[:, 0].expand(count, -1)
        after_jump = torch.lerp(table.gather(1, below), table.gather(1, below + 1), landing - below)
        generated = drift * slope + half_variance * curvature + market.jump_rate * (after_jump - v)
        target = (utility + gamma * torch.logsumexp(generated / gamma + log_weights, 1)) / market.discount
        loss = (v[:, 0] - target).square().mean()
        # At a constant learning rate Adam's loss spikes now and then, so the last iterate may be a poor one.
        if loss.item() < best_loss:
            best_loss, best = loss.item(), v.detach()[:, 0]
        optimizer.zero_grad()
        loss.backward(inputs=list(network.parameters()))
        optimizer.step()
    return best.double().numpy()


def _network(settings: PinnSettings) -> nn.Module:
    sizes = [1] + [settings.width] * settings.depth
    with seeded(settings.seed):
        hidden = [layer for pair in itertools.pairwise(sizes) for layer in (nn.Linear(*pair), nn.Tanh())]
        return nn.Sequential(*hidden, nn.Linear(settings.width, 1)).float()


def _read(path: Path, count: int) -> np.ndarray | None:
    try:
        values = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError):
        return None
    return values if values.shape == (count,) and np.isfinite(values).all() else None


def _write(path: Path, values: np.ndarray) -> None:
    # A cache that cannot be written costs time, not the result.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
            np.save(file, values)
        os.replace(file.name, path)
