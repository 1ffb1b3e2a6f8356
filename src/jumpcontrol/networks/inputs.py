"""What the default method's networks see: observations of order one, and functions of time."""

import math

import torch
from torch import Tensor, nn

_TINY = 1e-30


class Coordinates(nn.Module):
    """Standardises observations `[B,n,o] -> [n,B,o]`, on a log scale towards each finite pole."""

    low: Tensor
    high: Tensor
    centre: Tensor
    scale: Tensor

    def __init__(self, agents: int, size: int, warped: bool) -> None:
        super().__init__()
        self.warped = warped
        self.register_buffer("low", torch.full((size,), -math.inf))
        self.register_buffer("high", torch.full((size,), math.inf))
        self.register_buffer("centre", torch.zeros(agents, 1, size))
        self.register_buffer("scale", torch.ones(agents, 1, size))

    def forward(self, observed: Tensor) -> Tensor:
        return (self.warp(observed) - self.centre) / self.scale

    @property
    def logarithmic(self) -> Tensor:
        return self.low.isfinite() | self.high.isfinite()

    def warp(self, observed: Tensor) -> Tensor:
        x = observed.transpose(0, 1)
        if not self.warped:
            return x
        has_low, has_high = self.low.isfinite(), self.high.isfinite()
        below = torch.where(has_low, x - self.low, 1.0).clamp_min(_TINY)
        above = torch.where(has_high, self.high - x, 1.0).clamp_min(_TINY)
        return torch.where(has_low | has_high, below.log() - above.log(), x)


class Clock(nn.Module):
    """`size` functions of time, `[B,1] -> [B,size]`, the first constant.

    Harmonics of the span if `kind` is "periodic". Otherwise Chebyshev polynomials of a time that is stretched,
    over `time_scale`, at the end if the span is "finite" and at the start if it is "open". An open clock
    slows down and stops at the end of its span.
    """

    def __init__(self, kind: str, span: float, size: int, time_scale: float) -> None:
        super().__init__()
        self.kind, self.span, self.size, self.time_scale = kind, span, size, time_scale

    def forward(self, t: Tensor) -> Tensor:
        if self.size == 1:
            return torch.ones_like(t)
        if self.kind == "periodic":
            index = torch.arange(self.size, dtype=t.dtype, device=t.device)
            return torch.cos((2 * math.pi / self.span) * t * ((index + 1) // 2) - (index % 2) * (math.pi / 2))
        share = self.remaining(t) if self.kind == "finite" else torch.sin(math.pi / 2 * self._stretched(t).clamp_max(1))
        # Short steps reach just past the ends, where the arccosine has no value.
        angle = torch.acos((2 * share - 1).clamp(-1.0005, 1.0005) / 1.001)
        return torch.cos(angle * torch.arange(self.size, dtype=t.dtype, device=t.device))

    def remaining(self, t: Tensor) -> Tensor:
        """From 1 at the start to 0 at the horizon, falling fastest at the end, where values change most."""
        return self._stretched(self.span - t)

    def _stretched(self, t: Tensor) -> Tensor:
        return (t / self.span + torch.asinh(t / self.time_scale) / math.asinh(self.span / self.time_scale)) / 2

    @property
    def inputs(self) -> int:
        """How many of the functions, after the constant, a hidden layer needs in order to tell the time."""
        return min(self.size - 1, 2)


def with_time(features: Tensor, clock: Tensor) -> Tensor:
    """Every feature `[n,B,F]` times every function of time `[B,K]`."""
    return features if clock.shape[-1] == 1 else (features[..., None] * clock[:, None]).flatten(-2)


def beside_time(z: Tensor, clock: Tensor, count: int) -> Tensor:
    """`z [n,B,o]` followed by the first `count` functions of time that are not constant."""
    return z if count == 0 else torch.cat([z, 1.5 * clock[:, 1 : 1 + count].expand(z.shape[0], -1, -1)], -1)
