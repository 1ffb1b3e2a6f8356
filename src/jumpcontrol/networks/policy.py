"""The distribution that an actor returns: standard normal noise pushed through bijections."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import torch
from torch import Tensor

_MEAN_NODES = 256


class Bijection(Protocol):
    """A map of `[..., n, B, m]` with parameters for each agent and state. Log-determinants are `[..., n, B]`."""

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]: ...
    def inverse(self, y: Tensor) -> tuple[Tensor, Tensor]: ...
    def detach(self) -> "Bijection": ...


@dataclass(frozen=True)
class Affine:
    """y = loc + scale ⊙ (z + mixing z), where `mixing [n,m,m]` is strictly lower triangular."""

    loc: Tensor
    log_scale: Tensor
    mixing: Tensor | None = None

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.mixing is not None:
            z = z + z @ self.mixing.mT
        return self.loc + self.log_scale.exp() * z, self.log_scale.sum(-1)

    def inverse(self, y: Tensor) -> tuple[Tensor, Tensor]:
        z = (y - self.loc) * torch.exp(-self.log_scale)
        if self.mixing is not None:
            z = torch.linalg.solve_triangular(self.mixing.mT, z, upper=True, left=False, unitriangular=True)
        return z, -self.log_scale.sum(-1)

    def detach(self) -> "Affine":
        mixing = None if self.mixing is None else self.mixing.detach()
        return Affine(self.loc.detach(), self.log_scale.detach(), mixing)


@dataclass(frozen=True)
class Policy:
    """Independent policies of n agents at B states. Actions are `[..., B, n·m]`, log-densities `[..., B, n]`.

    Attributes:
        like: any tensor `[n,B,m]` of the right dtype and device.
        body: the learned bijections, in the order that they act on noise.
        squash: the last bijection, onto the action bounds, or None if there are none.
        deterministic: the policy stands for the control `centre()`; any noise is for exploration alone.
    """

    like: Tensor
    body: Sequence[Bijection]
    squash: Bijection | None
    deterministic: bool

    def transform(self, noise: Tensor, path_gradient: bool = False) -> tuple[Tensor, Tensor]:
        """The action for standard normal `noise [..., B, n·m]`, and its log-density.

        With `path_gradient`, the log-density depends on the parameters through the action alone. The term
        left out has mean zero, and without it the gradient has no variance at the optimum.
        """
        z = self._split(noise)
        latent, log_det = _push(self.body, z)
        log_prob = _pull([layer.detach() for layer in self.body], latent) if path_gradient else _log_normal(z) - log_det
        if self.squash is not None:
            latent, log_det = self.squash.forward(latent)
            log_prob = log_prob - log_det
        return _join(latent), log_prob.mT

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Like `transform`, but the action is a constant, so that the log-density's gradient is the score."""
        with torch.no_grad():
            latent, _ = _push(self.body, self._split(noise))
            u, log_det = (latent, 0.0) if self.squash is None else self.squash.forward(latent)
        return _join(u), (_pull(self.body, latent) - log_det).mT

    def act(self, noise: Tensor) -> Tensor:
        """The action for `noise`, without its density."""
        return _join(_push(self._layers, self._split(noise))[0])

    def log_prob(self, u: Tensor) -> Tensor:
        return _pull(self._layers, self._split(u)).mT

    def centre(self) -> Tensor:
        """The action at zero noise."""
        return _join(_push(self._layers, torch.zeros_like(self.like))[0])

    def mean(self) -> Tensor:
        """The control if the policy is deterministic, otherwise the mean action."""
        if self.deterministic or all(isinstance(layer, Affine) for layer in self._layers):
            return self.centre()
        nodes = _normal_nodes(self.like.shape[-1]).to(self.like)
        total = torch.zeros_like(self.like)
        for chunk in nodes.split(len(nodes) if torch.compiler.is_exporting() else 16):
            total = total + _push(self._layers, chunk[:, None, None].expand(-1, *self.like.shape))[0].sum(0)
        return _join(total / len(nodes))

    @property
    def _layers(self) -> list[Bijection]:
        return [*self.body] if self.squash is None else [*self.body, self.squash]

    def _split(self, joint: Tensor) -> Tensor:
        return joint.unflatten(-1, (len(self.like), -1)).transpose(-3, -2)


def _join(per_agent: Tensor) -> Tensor:
    return per_agent.transpose(-3, -2).flatten(-2)


def _log_normal(z: Tensor) -> Tensor:
    return -0.5 * (z.square().sum(-1) + z.shape[-1] * math.log(2 * math.pi))


def _push(layers: Sequence[Bijection], z: Tensor) -> tuple[Tensor, Tensor | float]:
    total: Tensor | float = 0.0
    for layer in layers:
        z, log_det = layer.forward(z)
        total = total + log_det
    return z, total


def _pull(layers: Sequence[Bijection], y: Tensor) -> Tensor:
    total: Tensor | float = 0.0
    for layer in reversed(layers):
        y, log_det = layer.inverse(y)
        total = total + log_det
    return _log_normal(y) + total


@cache
def _normal_nodes(dim: int) -> Tensor:
    """Equally weighted, symmetric quasi-random nodes of a standard normal, `[nodes, dim]`."""
    if dim == 1:
        levels = ((torch.arange(_MEAN_NODES // 2, dtype=torch.float64) + 0.5) / _MEAN_NODES)[:, None]
    else:
        levels = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0).draw(_MEAN_NODES, dtype=torch.float64)
    nodes = torch.special.ndtri(levels.clamp(1e-9, 1 - 1e-9))
    return torch.cat([nodes, -nodes])
