"""A conditional flow of rational-quadratic splines (Durkan et al. 2019), the identity outside ±tail."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from jumpcontrol.networks.layers import AgentLinear

# nflows' floor on a bin's share of the width and of the height, and on the slope at a knot.
_FLOOR = 1e-3
_UNIT_SLOPE = math.log(math.expm1(1 - _FLOOR))
# Raw parameters are held within ± this, which keeps the inverse well conditioned.
_LARGEST_RAW = 3.0
# The inverse costs one spline call for each group of coordinates.
_MOST_GROUPS = 4


class SplineFlow(nn.Module):
    """yᵢ = spline(zᵢ; context, z of earlier groups). Up to four coordinates, each is a group of its own.

    Args:
        conditioner: maps the context `[n,B,context_dim]` to features `[n,B,width]`. Without one, the
            context is taken to be features already.
    """

    reads: Tensor
    writes: Tensor

    def __init__(
        self,
        agents: int,
        context_dim: int,
        action_dim: int,
        bins: int,
        tail: float,
        width: int = 32,
        conditioner: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.action_dim, self.tail, self.conditioner = action_dim, tail, conditioner
        features, each = context_dim if conditioner is None else width, 3 * bins - 1
        self.direct = AgentLinear(agents, features, action_dim * each, gain=0.0)
        groups = min(action_dim, _MOST_GROUPS)
        group = torch.arange(action_dim) * groups // action_dim
        self.group_sizes = tuple(group.bincount().tolist())
        if groups > 1:
            self.from_context = AgentLinear(agents, features, width, bias=0.5)
            self.from_earlier = AgentLinear(agents, action_dim, width, gain=2.0)
            self.to_later = AgentLinear(agents, width, action_dim * each, gain=0.0)
            # A hidden unit reads the groups up to its degree and writes to those after it.
            degree = torch.arange(width) % (groups - 1)
            self.register_buffer("reads", group[:, None] <= degree, persistent=False)
            self.register_buffer("writes", degree[:, None] < group.repeat_interleave(each), persistent=False)

    def forward(self, context: Tensor) -> "Spline":
        features = context if self.conditioner is None else self.conditioner(context)
        coupling = None
        if len(self.group_sizes) > 1:
            reads, writes = self.from_earlier.weight[:, :-1], self.to_later.weight[:, :-1]
            coupling = (self.from_context(features), reads * self.reads, writes * self.writes)
        return Spline(self.direct(features), coupling, self.group_sizes, self.tail)


@dataclass(frozen=True)
class Spline:
    """A `SplineFlow` at given contexts.

    Attributes:
        direct: `[n,B,m·(3·bins − 1)]`, the part of the raw parameters that the context alone decides.
        coupling: the context's input to the hidden layer `[n,B,h]`, and that layer's masked weights.
    """

    direct: Tensor
    coupling: tuple[Tensor, ...] | None
    group_sizes: tuple[int, ...]
    tail: float

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        y, log_slope = _spline(z, self._raw(z), self.tail, inverse=False)
        return y, log_slope.sum(-1)

    def inverse(self, y: Tensor) -> tuple[Tensor, Tensor]:
        z, start, log_slopes = y, 0, []
        for size in self.group_sizes:
            group = slice(start, start + size)
            # In single precision the root of the quadratic loses all its digits in a flat bin.
            raw = self._raw(z)[..., group, :].double()
            solved, log_slope = _spline(y[..., group].double(), raw, self.tail, inverse=True)
            z = torch.cat([z[..., :start], solved.to(y.dtype), y[..., group.stop :]], -1)
            log_slopes.append(log_slope)
            start = group.stop
        return z, torch.cat(log_slopes, -1).sum(-1).to(y.dtype)

    def detach(self) -> "Spline":
        coupling = None if self.coupling is None else tuple(part.detach() for part in self.coupling)
        return Spline(self.direct.detach(), coupling, self.group_sizes, self.tail)

    def _raw(self, z: Tensor) -> Tensor:
        raw = self.direct
        if self.coupling is not None:
            offset, reads, writes = self.coupling
            raw = raw + torch.tanh(offset + torch.tanh(z / self.tail) @ reads) @ writes
        return raw.unflatten(-1, (sum(self.group_sizes), -1))


def _spline(inputs: Tensor, raw: Tensor, tail: float, inverse: bool) -> tuple[Tensor, Tensor]:
    """The spline and its log-slope, elementwise. Zero `raw [..., 3·bins − 1]` gives the identity."""
    raw = _LARGEST_RAW * torch.tanh(raw / _LARGEST_RAW)
    # nflows fails on NaN with an index error. Pass it around instead, for the trainer to diagnose.
    inputs = inputs + 0 * raw.detach().sum(-1)
    bins = (raw.shape[-1] + 1) // 3
    widths, heights, slopes = raw.nan_to_num().expand(*inputs.shape, -1).split([bins, bins, bins - 1], -1)
    # The exponential lets a knot be as steep as it can be flat. The end slopes match the tails.
    slopes = pad(slopes + torch.expm1(slopes), (1, 1)) + _UNIT_SLOPE
    inside = inputs.abs() < tail
    safe = torch.where(inside, inputs, 0)
    if torch.compiler.is_exporting() and not inverse:
        outputs, log_slope = _traceable_spline(safe, widths, heights, slopes, tail)
    else:
        # Imported here because nflows is slow to load, and Gaussian policies never need it.
        from nflows.transforms.splines import rational_quadratic_spline

        box = (-tail, tail, -tail, tail)
        outputs, log_slope = rational_quadratic_spline(safe, widths, heights, slopes, inverse, *box)
    return torch.where(inside, outputs, inputs), torch.where(inside, log_slope, 0)


def _traceable_spline(z: Tensor, widths: Tensor, heights: Tensor, slopes: Tensor, tail: float) -> tuple[Tensor, Tensor]:
    """nflows' forward direction without its checks on values, which `torch.export` cannot trace."""
    shares = _FLOOR + (1 - _FLOOR * widths.shape[-1]) * torch.stack([widths, heights]).softmax(-1)
    xs, ys = tail * (2 * pad(shares.cumsum(-1), (1, 0)) - 1)
    index = (z[..., None] >= xs[..., 1:-1]).sum(-1, keepdim=True)
    knots = torch.cat([index, index + 1], -1)
    (x0, x1), (y0, y1), (d0, d1) = (
        values.gather(-1, knots).unbind(-1) for values in (xs, ys, _FLOOR + softplus(slopes))
    )
    secant, a = (y1 - y0) / (x1 - x0), (z - x0) / (x1 - x0)
    b = 1 - a
    denominator = secant + (d0 + d1 - 2 * secant) * a * b
    slope = (secant / denominator).square() * (d1 * a * a + 2 * secant * a * b + d0 * b * b)
    return y0 + (y1 - y0) * a * (secant * a + d0 * b) / denominator, slope.log()
