"""A flow actor with random weights and every kind of action bound."""

import math

import torch
from torch import nn

from jumpcontrol.model.randomness import seeded
from jumpcontrol.networks.layers import AgentLinear
from jumpcontrol.networks.policy import Affine, Policy
from jumpcontrol.networks.spline import SplineFlow
from jumpcontrol.networks.squash import Squash

BOUNDS = {
    "both": (-1.25, 2.25),
    "unit": (0.0, 1.0),
    "low": (0.0, math.inf),
    "high": (-math.inf, 3.0),
    "none": (-math.inf, math.inf),
}
CONTEXT = 3


class RandomFlow(nn.Module):
    """Spline, affine map, squash. `size` is the spread of the spline's weights; `shift` moves the mean."""

    def __init__(self, bounds, kind="logistic", size=0.3, shift=0.0, agents=1, seed=0, dtype=torch.float64):
        super().__init__()
        dim, self.kind, self.shift = len(bounds), kind, shift
        with seeded(seed):
            self.flow = SplineFlow(agents, CONTEXT, dim, 6, 2.5, 8, AgentLinear(agents, CONTEXT, 8))
            for weight in self.flow.parameters():
                nn.init.normal_(weight, std=size)
            self.head = AgentLinear(agents, CONTEXT, 3 * dim, gain=0.1)
            self.mixing = nn.Parameter(0.3 * torch.randn(agents, dim, dim))
        low, high = torch.tensor([BOUNDS[name] for name in bounds]).T
        self.register_buffer("low", low.repeat(agents, 1, 1))
        self.register_buffer("high", high.repeat(agents, 1, 1))
        self.to(dtype)

    def forward(self, context):
        loc, log_std, log_scale = self.head(context).chunk(3, -1)
        body = [self.flow(context), Affine(loc + self.shift, log_std - 0.5, self.mixing.tril(-1))]
        return Policy(loc, body, Squash(self.low, self.high, log_scale.exp(), self.kind, 1.3), False)


def random_normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)
