"""The default method's critic."""

from typing import Any

import torch
from torch import Tensor

from jumpcontrol.model.system import View
from jumpcontrol.networks.base import Critic
from jumpcontrol.networks.inputs import Inputs
from jumpcontrol.networks.local import LocalMap
from jumpcontrol.networks.perceptron import Perceptron


class PerceptronCritic(Critic):
    """V = level(t) + the local solution's quadratic + unit · (a + b·z).

    A perceptron of the inputs z gives a and b. Least squares sets `level`, the weights of the clock's functions.
    """

    level: Tensor
    unit: Tensor
    average_reward: Tensor

    def __init__(self, inputs: dict[str, Any], hidden: int, local: dict[str, Any] | None) -> None:
        super().__init__()
        self.spec = {"inputs": inputs, "hidden": hidden, "local": local}
        self.inputs, agents = Inputs(**inputs), inputs["agents"]
        self.local = None if local is None else LocalMap(**local)
        self.network = Perceptron(agents, self.inputs.states, self.inputs.times, hidden, 1 + self.inputs.states)
        self.register_buffer("level", torch.zeros(agents, self.inputs.clock.size, 1))
        self.register_buffer("unit", torch.ones(agents, 1, 1))
        self.register_buffer("average_reward", torch.zeros(agents))

    def forward(self, t: Tensor, x: Tensor, view: View) -> Tensor:
        return self._value(t[None], view.observe(x).transpose(0, 1)).T

    def own(self, t: Tensor, x: Tensor, view: View) -> Tensor:
        """`[B]`: in row b the value of agent b mod n alone, which costs as much as one agent's."""
        agents = len(self.unit)
        seen = view.observe(x).unflatten(0, (-1, agents)).diagonal(dim1=1, dim2=2).permute(2, 0, 1)
        return self._value(t.unflatten(0, (-1, agents)).transpose(0, 1), seen).T.flatten()

    def local_value(self, t: Tensor, x: Tensor) -> Tensor:
        """`[B]`: the local solution's part."""
        assert self.local is not None
        return _quadratic(*self.local(t, x)[1:])

    def _value(self, t: Tensor, seen: Tensor) -> Tensor:
        value, plan = (self.inputs.clock(t) @ self.level)[..., 0], None
        if self.local is not None:
            plan, away, terms = self.local(t[0], seen[0])
            value = value + _quadratic(away, terms)
        z = self.inputs(t, seen, plan)
        outputs, states = self.network(z)[0], self.inputs.states
        correction = outputs[..., 0] + (outputs[..., 1:] * z[..., :states]).sum(-1) * states**-0.5
        return value + self.unit[..., 0] * correction


def _quadratic(away: Tensor, terms: Tensor) -> Tensor:
    return terms[:, 0] + (terms[:, 1:] * away).sum(1)
