"""The default method's actors."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from jumpcontrol.model.system import View
from jumpcontrol.networks.base import Actor
from jumpcontrol.networks.choices import Categorical
from jumpcontrol.networks.inputs import Inputs
from jumpcontrol.networks.local import LocalMap
from jumpcontrol.networks.perceptron import Perceptron
from jumpcontrol.networks.policy import Affine, Bijection, Policy
from jumpcontrol.networks.spline import SplineFlow
from jumpcontrol.networks.squash import Squash

_SPLINE_TAIL = 4.0


class Intervention(nn.Module):
    """The logit `[B]` of intervening and the impulse `[B,k]`, not yet cut off at its bounds, from inputs `[1,B,·]`."""

    box: Tensor  # the lower bound, the upper bound, the centre and the unit

    def __init__(self, inputs: Inputs, hidden: int, size: int) -> None:
        super().__init__()
        self.when, self.how = (Perceptron(1, inputs.states, inputs.times, hidden, count) for count in (1, size))
        self.register_buffer("box", torch.zeros(4, size))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.when(z)[0][0, :, 0], torch.addcmul(self.box[2], self.box[3], self.how(z)[0][0])


class PerceptronActor(Actor):
    """Its location, `[n,B,m]`, is offset + the local solution's feedback + unit · a perceptron's output."""

    offset: Tensor
    unit: Tensor
    low: Tensor
    high: Tensor

    def __init__(
        self, inputs: dict[str, Any], hidden: int, local: dict[str, Any] | None, size: int, impulses: int
    ) -> None:
        super().__init__()
        self.spec = {"inputs": inputs, "hidden": hidden, "local": local, "size": size, "impulses": impulses}
        self.inputs, agents = Inputs(**inputs), inputs["agents"]
        self.local = None if local is None else LocalMap(**local)
        self.network = Perceptron(agents, self.inputs.states, self.inputs.times, hidden, size)
        self.intervention = Intervention(self.inputs, hidden, impulses) if impulses else None
        for name in ("offset", "unit", "low", "high"):
            self.register_buffer(name, torch.full((agents, 1, size), float(name == "unit")))

    def location(self, t: Tensor, x: Tensor, view: View) -> tuple[Tensor, Tensor]:
        """Also the perceptron's last hidden layer."""
        z, base, unit = self.encode(t, x, view)
        outputs, hidden = self.network(z)
        return torch.addcmul(base, unit, outputs), hidden

    def encode(self, t: Tensor, x: Tensor, view: View) -> tuple[Tensor, Tensor, Tensor]:
        """The perceptrons' inputs, the location at an output of 0, and the output's unit."""
        plan, _, feedback = (None, None, 0.0) if self.local is None else self.local(t, x)
        return self.inputs(t[None], view.observe(x).transpose(0, 1), plan), self.offset + feedback, self.unit

    def distance(self, t: Tensor, x: Tensor, view: View) -> Tensor:
        """`[B]`: how many standard deviations out the farthest input is."""
        return (self.encode(t, x, view)[0][..., : self.inputs.states] * self.inputs.primary).abs().amax((0, 2))

    @property
    def impulse(self) -> Callable[[Tensor, Tensor, View], tuple[Tensor, Tensor]] | None:
        """As `Answer.impulse_rule` takes it."""
        if (intervention := self.intervention) is None:
            return None

        def decide(t: Tensor, x: Tensor, view: View) -> tuple[Tensor, Tensor]:
            logit, y = intervention(self.encode(t, x, view)[0])
            return logit > 0, y.clamp(intervention.box[0], intervention.box[1])

        return decide


class ControlActor(PerceptronActor):
    """A deterministic control: the location, cut off at the action bounds.

    Where the reward is `singular` at a bound, the location is the logarithm of the distance to it, or else the logit.
    """

    ties: Tensor
    stocks: Tensor
    typical: Tensor
    poles: Tensor  # [2,n,1,m]: the singular bounds, and ∞ for the others

    def __init__(self, singular: bool, amounts: list[list[float]], **common: Any) -> None:
        """`amounts` has `[action, state, typical state]` for each of the joint actions that grows with a state."""
        super().__init__(**common)
        self.spec = self.spec | {"singular": singular, "amounts": amounts}
        self.singular, self.amounts = singular, amounts
        table = torch.tensor(amounts, dtype=torch.float64).reshape(-1, 3)
        self.register_buffer(
            "ties", torch.eye(self.unit.numel(), dtype=table.dtype)[table[:, 0].long()], persistent=False
        )
        self.register_buffer("stocks", table[:, 1].long(), persistent=False)
        self.register_buffer("typical", table[:, 2], persistent=False)
        self.register_buffer("poles", torch.zeros(2, *self.unit.shape))

    def forward(self, t: Tensor, x: Tensor, view: View) -> Policy:
        u = self.link(self.location(t, x, view)[0]).clamp(self.low, self.high)
        return Policy(u, [Affine(u, torch.zeros_like(u))], None, deterministic=True)

    def encode(self, t: Tensor, x: Tensor, view: View) -> tuple[Tensor, Tensor, Tensor]:
        z, base, unit = super().encode(t, x, view)
        if not self.amounts:
            return z, base, unit
        logs = (x.index_select(1, self.stocks) / self.typical).clamp_min(1e-30).log() @ self.ties
        logs, is_log = logs.unflatten(1, (len(unit), -1)).transpose(0, 1), (self.poles.abs() < math.inf).any(0)
        growth = (logs * ~is_log).exp()
        return z, base if self.local else base * growth + logs * is_log, unit * growth

    def link(self, location: Tensor) -> Tensor:
        if not self.singular:
            return location
        (has_low, has_high), (low, high) = self.poles.abs() < math.inf, self.poles.nan_to_num(0, 0, 0)
        inward = torch.where(has_low, location, -location).clamp(self.offset.abs().neg() - 25, self.offset.abs() + 25)
        gap = torch.where(has_low & has_high, (high - low) * inward.clamp(-15, 15).sigmoid(), inward.exp())
        return torch.where(has_low, low + gap, torch.where(has_high, high - gap, location))

    def unlink(self, u: Tensor) -> Tensor:
        """Infinite on a singular bound."""
        below, above = ((u - pole).abs().log().where(pole.isfinite(), 0) for pole in self.poles)
        return torch.where(self.poles.isfinite().any(0), below - above, u)


class FlowActor(PerceptronActor):
    """noise → spline (if there are `bins`) → location and scale → the action bounds, if it is `bounded`."""

    width: Tensor
    reach: Tensor

    def __init__(self, bounded: bool, bins: int, **common: Any) -> None:
        super().__init__(**common)
        self.spec, self.bounded = self.spec | {"bounded": bounded, "bins": bins}, bounded
        (agents, _, size), hidden = self.unit.shape, common["hidden"]
        self.widening = nn.Parameter(torch.zeros(agents, hidden + 1, size))
        self.mixing = nn.Parameter(torch.zeros(agents, size, size)) if size > 1 else None
        self.flow = SplineFlow(agents, hidden, size, bins, _SPLINE_TAIL) if bins else None
        for name in ("width", "reach"):
            self.register_buffer(name, torch.ones_like(self.unit))

    def forward(self, t: Tensor, x: Tensor, view: View) -> Policy:
        location, hidden = self.location(t, x, view)
        hidden = (hidden * hidden.shape[-1] ** -0.5).to(location)
        log_scale = self.width.log() + torch.baddbmm(self.widening[:, -1:], hidden, self.widening[:, :-1]).clamp(
            -30, 30
        )
        body: list[Bijection] = [] if self.flow is None else [self.flow(hidden)]
        body.append(Affine(location, log_scale, None if self.mixing is None else self.mixing.tril(-1)))
        return Policy(location, body, self.squash if self.bounded else None, deterministic=False)

    def link(self, location: Tensor) -> Tensor:
        return self.squash.forward(location)[0] if self.bounded else location

    def unlink(self, u: Tensor) -> Tensor:
        return self.squash.inverse(u)[0] if self.bounded else u

    @property
    def squash(self) -> Squash:
        # The normal distribution function makes a uniform density reachable.
        return Squash(self.low, self.high, self.reach, kind="normal")


class ListActor(PerceptronActor):
    """A categorical policy over the rows of `choices`. The location holds its logits."""

    choices: Tensor

    def __init__(self, choices: list[list[float]], stochastic: bool, **common: Any) -> None:
        super().__init__(**common)
        self.spec, self.stochastic = self.spec | {"choices": choices, "stochastic": stochastic}, stochastic
        self.register_buffer("choices", torch.tensor(choices, dtype=torch.float64))

    def forward(self, t: Tensor, x: Tensor, view: View) -> Categorical:
        return Categorical(self.location(t, x, view)[0], self.choices, not self.stochastic)
