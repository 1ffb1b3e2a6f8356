"""Layers that hold one set of weights for each agent and evaluate all agents in one batch."""

import math

import torch
from torch import Tensor, nn


class AgentLinear(nn.Module):
    """`[n,B,inputs] -> [n,B,outputs]`. The bias is the last row of `weight`, so one preconditioner covers both."""

    def __init__(self, agents: int, inputs: int, outputs: int, gain: float = 1.0, bias: float = 0.0) -> None:
        """Weights start normal with variance gain²/inputs, biases with standard deviation `bias`."""
        super().__init__()
        weight = torch.randn(agents, inputs + 1, outputs)
        weight[:, :-1] *= gain / math.sqrt(max(inputs, 1))
        weight[:, -1] *= bias
        self.weight = nn.Parameter(weight)

    def forward(self, inputs: Tensor) -> Tensor:
        matrix, bias = self.weight.split([inputs.shape[-1], 1], dim=1)
        return torch.baddbmm(bias, inputs, matrix)
