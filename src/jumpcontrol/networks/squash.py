"""The last bijection of a policy: from the real line onto the open interval between the action bounds."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Squash:
    """Coordinate by coordinate, for `z [..., n, B, m]`:

        two bounds   low + (high − low)·F(z / temperature), F the logistic or the normal distribution function
        one bound    low + scale·softplus(z), or high − scale·softplus(−z)
        no bound     scale·z

    An action that would round onto a bound is moved just inside, since a reward such as −1/q has no value
    there. The inverse gives a log-determinant of −∞ on and outside the bounds.

    Attributes:
        low, high: `[n,1,m]`, infinite where there is no bound.
        scale: positive; a number or `[n, B or 1, m]`.
        kind: "logistic" or "normal".
    """

    low: Tensor
    high: Tensor
    scale: Tensor | float = 1.0
    kind: str = "logistic"
    temperature: Tensor | float = 1.0

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        has_low, has_high, low, high = self._finite_bounds()
        both = has_low & has_high
        if _surely(both):
            y, log_slope = self._between(z, low, high)
        else:
            y, log_slope = self._beyond(z, has_low, has_high, low, high)
            if not _surely(~both):
                inner, inner_slope = self._between(z, low, torch.where(both, high, low + 1))
                y, log_slope = torch.where(both, inner, y), torch.where(both, inner_slope, log_slope)
        # The margin is one rounding step, but not so small next to zero that its reciprocal overflows.
        unit = torch.where(both, high - low, self.scale).detach() * torch.finfo(z.dtype).eps
        floor = self.low + torch.finfo(z.dtype).eps * torch.maximum(low.abs(), unit)
        ceiling = self.high - torch.finfo(z.dtype).eps * torch.maximum(high.abs(), unit)
        return y.clamp(floor, ceiling), log_slope.sum(-1)

    def inverse(self, y: Tensor) -> tuple[Tensor, Tensor]:
        has_low, has_high, low, high = self._finite_bounds()
        both, inside = has_low & has_high, (y > self.low) & (y < self.high)
        tiny = torch.finfo(y.dtype).tiny
        # Every branch gets harmless input where it is not taken, so that no NaN reaches a gradient.
        below, above = torch.where(inside & has_low, y - low, 1), torch.where(inside & has_high, high - y, 1)
        share = (torch.minimum(below, above) / (below + above)).clamp_min(tiny)
        quantile = torch.special.ndtri(share) if self.kind == "normal" else torch.logit(share)
        between = self.temperature * torch.where(below < above, quantile, -quantile)
        gap = (torch.where(has_low, below, above) / self.scale).clamp(tiny, torch.finfo(y.dtype).max)
        beyond = (gap + torch.log(-torch.expm1(-gap))) * torch.where(has_low, 1, -1)
        free = torch.where(inside, y, 0) / self.scale
        z = torch.where(both, between, torch.where(has_low | has_high, beyond, free))
        return z, torch.where(inside.all(-1), -self.forward(z)[1], -math.inf)

    def detach(self) -> "Squash":
        return replace(self, scale=self.scale.detach()) if isinstance(self.scale, Tensor) else self

    def _finite_bounds(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Which bounds exist, and the bounds with 0 for those that do not."""
        low, high = self.low.nan_to_num(neginf=0), self.high.nan_to_num(posinf=0)
        return low == self.low, high == self.high, low, high

    def _between(self, z: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        # Measured from the nearer bound, so that both ends are resolved equally well.
        upper, width = z > 0, high - low
        z = torch.where(upper, -z, z) / self.temperature
        if self.kind == "normal":
            share, log_density = 0.5 * torch.erfc(z * -math.sqrt(0.5)), -0.5 * z.square() - _LOG_ROOT_TWO_PI
        else:
            share, log_density = torch.sigmoid(z), 2 * logsigmoid(z) - z
        gap = width * share
        return torch.where(upper, high - gap, low + gap), log_density + torch.log(width / self.temperature)

    def _beyond(self, z: Tensor, has_low: Tensor, has_high: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        bounded, sign = has_low | has_high, torch.where(has_low, 1, -1)
        inward = sign * z
        # softplus(z) = −log σ(−z), which unlike torch's softplus has no seam at z = 20.
        y = low + high + self.scale * torch.where(bounded, -sign * logsigmoid(-inward), z)
        log_scale = self.scale.log() if isinstance(self.scale, Tensor) else math.log(self.scale)
        return y, torch.where(bounded, logsigmoid(inward), 0) + log_scale


def _surely(condition: Tensor) -> bool:
    """Whether a shortcut applies. An exported program cannot branch on values, so it takes none."""
    return not torch.compiler.is_exporting() and bool(condition.all())
