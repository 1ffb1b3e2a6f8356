"""Optimal policies at B states. Each turns standard normal noise `[B, n·m]` into actions `[B, n·m]`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_NODES = 257
_SEARCH_NODES = 33
# Actions whose log-density is this far below the peak carry no mass.
_NEGLIGIBLE = 30.0


@dataclass(frozen=True)
class Control:
    """A deterministic control."""

    action: Tensor

    def mean(self) -> Tensor:
        return self.action

    def act(self, noise: Tensor) -> Tensor:
        return self.action


@dataclass(frozen=True)
class Gaussian:
    """N(loc, LLᵀ), with `loc [B,m]` and a lower triangular `factor` L, `[m,m]` or `[B,m,m]`."""

    loc: Tensor
    factor: Tensor

    def mean(self) -> Tensor:
        return self.loc

    def act(self, noise: Tensor) -> Tensor:
        if self.factor.ndim == 2:
            return self.loc + noise @ self.factor.T
        return self.loc + torch.einsum("bij,...bj->...bi", self.factor, noise)

    def log_prob_of_noise(self, noise: Tensor) -> Tensor:
        """The log-density at `act(noise)`, `[..., B]`."""
        log_det = self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return -0.5 * (noise.square().sum(-1) + noise.shape[-1] * math.log(2 * math.pi)) - log_det


class Gibbs:
    """A scalar action on [low, high] with density proportional to exp(energy(u)).

    `energy` maps actions `[N,B]` to `[N,B]`. The density is held on `nodes [N,B]`, which cover the part of
    the range that has mass and crowd towards its ends, so that sums with the weights `widths` converge fast.
    """

    def __init__(self, energy: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> None:
        self.low, self.high = _range_with_mass(energy, low, high)
        self._grid = torch.linspace(-6, 6, _NODES, dtype=torch.float64)
        self._spacing = 12 / (_NODES - 1)
        self.nodes = self._action(self._grid[:, None])
        slope = torch.exp(-0.5 * self._grid[:, None] ** 2) / math.sqrt(2 * math.pi)
        self.widths = (self.high - self.low) * (slope * self._spacing)
        energies = energy(self.nodes)
        peak = energies.amax(0)
        masses = (energies - peak).exp() * self.widths
        self.masses = masses / masses.sum(0)
        self.log_normaliser = peak + masses.sum(0).log()
        self.log_density = energies - self.log_normaliser

    def mean(self) -> Tensor:
        return (self.masses * self.nodes).sum(0)[:, None]

    def act(self, noise: Tensor) -> Tensor:
        """The quantile at Φ(noise): the coupling that any increasing map of the same noise is closest to."""
        f = torch.nn.functional.pad(self.masses.T, (2, 2))
        # The mass between neighbouring nodes, up to a factor, to sixth order.
        cells = (f.unfold(1, 6, 1) @ f.new_tensor([11, -93, 802, 802, -93, 11])).clamp_min(0)
        levels = torch.nn.functional.pad(cells.cumsum(1), (1, 0)) / cells.sum(1, keepdim=True)
        upper = torch.searchsorted(levels, torch.special.ndtr(noise).contiguous()).clamp(1, _NODES - 1)
        left, right = (torch.special.ndtri(levels.gather(1, k).clamp(1e-15, 1 - 1e-15)) for k in (upper - 1, upper))
        share = ((noise - left) / (right - left).clamp_min(1e-12)).clamp(0, 1)
        return self._action((self._grid[upper - 1] + share * self._spacing).T).T

    def _action(self, position: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * torch.special.ndtr(position)


def _range_with_mass(energy: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    shares = torch.linspace(0, 1, _SEARCH_NODES, dtype=torch.float64)[:, None]
    for _ in range(8):
        width = high - low
        energies = energy(low + width * shares)
        matters = energies >= energies.amax(0) - _NEGLIGIBLE
        first = (torch.where(matters, shares, 1).amin(0) - shares[1]).clamp_min(0)
        last = (torch.where(matters, shares, 0).amax(0) + shares[1]).clamp_max(1)
        low, high = low + width * first, low + width * last
        if not bool((last - first < 0.25).any()):
            break
    return low, high


OptimalPolicy = Control | Gaussian | Gibbs
