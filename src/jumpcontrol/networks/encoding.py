"""What the default method's networks see of a state: coordinates of order one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from jumpcontrol.networks.clock import Clock

# Rounds off the tip of the logarithm of the squared distance from the initial state.
_CORE = 0.05


@dataclass(frozen=True)
class Encoded:
    """`z [n,B,p]`, the coordinates for polynomials; `inputs [n,B,·]`, those for hidden layers; `clock [B,K]`."""

    z: Tensor
    inputs: Tensor
    clock: Tensor
    time: Tensor  # [B,·], the functions of time among the inputs
    scale: Tensor  # [n,1,p], the unit of z


class Encoding(nn.Module):
    """Standardised functions of each agent's observation, in the order of the arguments.

    Args:
        linear: the coordinates that are used as they are.
        angles: `[index, period]` for each coordinate that is seen through its sine and cosine.
        logs: `[index, sign, pole]` for each log(sign·(x − pole)).
        levels: `[index, value]` for each indicator of a whole number.
        radial: the centre and the unit of a distance, or nothing.
        polynomial: how many of these functions, from the first, polynomials are made of.
    """

    centre: Tensor
    scale: Tensor
    angles: Tensor
    logs: Tensor
    levels: Tensor
    radial: Tensor

    def __init__(
        self,
        agents: int,
        linear: list[int],
        angles: list[list[float]],
        logs: list[list[float]],
        levels: list[list[float]],
        radial: list[list[float]],
        polynomial: int,
        clock: list,
    ) -> None:
        super().__init__()
        self.linear, self.polynomial, self.clock = linear, polynomial, Clock(*clock)
        self.has_powers, self.indices = polynomial > len(linear) + 2 * len(angles), {}
        for name, rows in (("angles", angles), ("logs", logs), ("levels", levels)):
            self.indices[name] = [int(row[0]) for row in rows]
            self.register_buffer(name, torch.tensor([row[1:] for row in rows], dtype=torch.float64), persistent=False)
        self.register_buffer("radial", torch.tensor(radial, dtype=torch.float64), persistent=False)
        self.by_coordinate = len(linear) + 2 * len(angles) + len(logs) + len(levels)
        size = self.by_coordinate + bool(radial)
        self.inputs = size + self.clock.inputs
        self.register_buffer("centre", torch.zeros(agents, 1, size))
        self.register_buffer("scale", torch.ones(agents, 1, size))

    def forward(self, t: Tensor, observed: Tensor) -> Encoded:
        inputs, clock = (self.raw(observed) - self.centre) / self.scale, self.clock(t)
        z, time = inputs[..., : self.polynomial], 1.5 * clock[:, 1 : 1 + self.clock.inputs]
        if self.clock.inputs:
            inputs = torch.cat([inputs, time.expand(inputs.shape[0], -1, -1)], -1)
        return Encoded(z, inputs, clock, time, self.scale[..., : self.polynomial])

    def raw(self, observed: Tensor) -> Tensor:
        """`[B,n,o] -> [n,B,·]`, not yet standardised."""
        x, chosen = observed.transpose(0, 1), self.indices
        parts = [x if len(self.linear) == x.shape[-1] else x[..., self.linear]]
        if chosen["angles"]:
            phase = x[..., chosen["angles"]] * (2 * math.pi / self.angles[:, 0])
            parts += [phase.sin(), phase.cos()]
        if chosen["logs"]:
            sign, pole = self.logs.T
            parts.append((sign * (x[..., chosen["logs"]] - pole)).clamp_min(1e-30).log())
        if chosen["levels"]:
            parts.append(((x[..., chosen["levels"]] - self.levels[:, 0]).abs() < 0.5).to(x.dtype))
        if len(radial := self.radial):
            parts.append((((x - radial[0]) / radial[1]).square().mean(-1, keepdim=True) + _CORE).log())
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def unscaled(self, z: Tensor) -> Tensor:
        """The coordinates `z` as they were before they were standardised."""
        return torch.addcmul(self.centre[..., : self.polynomial], z, self.scale[..., : self.polynomial])

    def follow(self, centre: Tensor, scale: Tensor, rate: float) -> None:
        """Move the standardisation by the share `rate` towards these. Short of all the way, each move is small."""
        scale = torch.where(scale > 1e-6 * centre.abs(), scale, self.scale)
        if rate < 1:
            centre = centre.clamp(self.centre - 2 * self.scale, self.centre + 2 * self.scale)
            scale = scale.clamp(self.scale / 3, self.scale * 3)
        self.centre.lerp_(centre, rate)
        self.scale.mul_((scale / self.scale) ** rate)
