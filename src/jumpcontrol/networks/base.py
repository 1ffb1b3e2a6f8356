"""What every actor and critic offers, whichever method trained it."""

from typing import Any

from torch import Tensor, nn

from jumpcontrol.model.system import View
from jumpcontrol.networks.policy import Policy


class Network(nn.Module):
    """`type(net)(**net.spec)` followed by `load_state_dict` rebuilds it, without the problem."""

    spec: dict[str, Any]  # plain numbers, strings and lists


class Actor(Network):
    def forward(self, t: Tensor, x: Tensor, view: View) -> Policy:
        """The policy at `t [B,1]`, `x [B,d]`. Of the view it uses `observe` alone."""
        raise NotImplementedError


class Critic(Network):
    def forward(self, t: Tensor, x: Tensor, view: View) -> Tensor:
        """Each agent's value, `[B,n]`."""
        raise NotImplementedError
