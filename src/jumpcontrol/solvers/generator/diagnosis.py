"""Whether training has blown up, and the likely cause in words."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import BasisActor
from jumpcontrol.solvers.generator.returns import Lesson

# An action this many times its scale has run away, as has a value this many times what the rewards add up to.
_RUNAWAY = 1e6
# A rare overflow far out is passed over.
_SOUND_SHARE = 0.98
# So many rollouts span about a hundred time constants, in which any growth that has a limit shows it.
_UNSETTLED_ROLLOUTS, _RISE = 25, 100.0

_INFINITE = (
    "the value appears to be infinite, as returns grow without limit. "
    "Raise the discount, bound the actions, or check that some action can stabilise the drift"
)


@dataclass
class Bubble:
    """Sees a value that rises without limit. Paths follow it outwards, so it never dwarfs their rewards.

    A value that falls without limit is no such case: a better policy may yet make it finite.

    Attributes:
        rollouts: how many in a row had returns that would never settle.
        size: of the value at the initial state before them.
    """

    rollouts: int = 0
    size: float = 0.0

    def cause_after(self, margin: float, value: Tensor, spread: Tensor) -> str:
        """Count a rollout, given its `Lesson.margin`, the `value [n]` at the initial state and its `spread [n]`."""
        self.rollouts = 0 if margin > 0 else self.rollouts + 1
        if self.rollouts <= 1:
            self.size = float((value.abs() + spread).max())
        return _INFINITE if self.rollouts >= _UNSETTLED_ROLLOUTS and float(value.max()) > _RISE * self.size else ""


@torch.no_grad()
def blow_up(system: System, duration: float, actor: BasisActor, lesson: Lesson | None, t: Tensor, x: Tensor) -> str:
    """The cause and a cure, or nothing if training can go on. `t` and `x` are states of the paths."""
    output = actor.features(t, x, system).linear @ actor.weights
    if output.numel() and float(output.abs().median()) > _RUNAWAY:
        return "the actions grew without limit. Check that large actions are costly, or set action_bounds"
    if lesson is None or lesson.sound < _SOUND_SHARE:
        return _undefined_coefficient(system, t, x, actor(t, x, system).centre()) or (
            "the paths or the critic overflowed. Look for an unstable drift that no action can hold, or a missing bound"
        )
    if system.horizon is None and bool(
        (lesson.returns.value.abs().median(0).values > _RUNAWAY * duration * lesson.income).any()
    ):
        return _INFINITE
    return ""


def _undefined_coefficient(system: System, t: Tensor, x: Tensor, u: Tensor) -> str:
    for name in ("reward", "drift", "diffusion"):
        undefined = ~getattr(system, name)(t, x, u).flatten(1).isfinite().all(1)
        if len(rows := (undefined & x.isfinite().all(1) & u.isfinite().all(1)).nonzero()[:, 0]):
            state, action = (", ".join(f"{v:.3g}" for v in part[rows[0], :4].tolist()) for part in (x, u))
            return (
                f"{name} is not finite at x = [{state}], u = [{action}]. "
                "Declare state_bounds and action_bounds that keep it finite"
            )
    return ""
