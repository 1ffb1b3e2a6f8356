"""What every actor and critic offers, whichever method trained it."""

from typing import Any, Protocol

from torch import Tensor, nn

from jumpcontrol.model.system import View


class ActionLaw(Protocol):
    """The policies of n agents at B states: a `Policy` or a `Categorical`.

    Actions are `[..., B, n·m]`, as is the standard normal noise that draws them. Log-densities are `[..., B, n]`.
    """

    @property
    def deterministic(self) -> bool: ...
    def centre(self) -> Tensor: ...
    def mean(self) -> Tensor: ...
    def act(self, noise: Tensor) -> Tensor: ...
    def transform(self, noise: Tensor, path_gradient: bool = False) -> tuple[Tensor, Tensor]: ...
    def log_prob(self, u: Tensor) -> Tensor: ...


class Network(nn.Module):
    """`type(net)(**net.spec)` followed by `load_state_dict` rebuilds it, without the problem."""

    spec: dict[str, Any]  # plain numbers, strings and lists


class Actor(Network):
    def forward(self, t: Tensor, x: Tensor, view: View) -> ActionLaw:
        """The policy at `t [B,1]`, `x [B,d]`. Its actions have yet to pass through `view.admissible`."""
        raise NotImplementedError


class Critic(Network):
    """With `average_reward` it also has an attribute of that name: each agent's long-run mean reward, `[n]`."""

    def forward(self, t: Tensor, x: Tensor, view: View) -> Tensor:
        """Each agent's value of going on, `[B,n]`. `Answer.value` adds stopping and exits."""
        raise NotImplementedError
