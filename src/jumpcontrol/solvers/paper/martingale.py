"""The part of a step's change in value that is noise, which the corrected TD error and advantage take out.

I = ∇V·σΔW + Σ over the step's jumps of [V(x + α) − V(x)] − δt ∫ [V(x + α(z)) − V(x)] ν(dz)
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.resnet import ResNetCritic
from jumpcontrol.numerics.boundaries import land
from jumpcontrol.solvers.paper.rollout import Transitions, encode
from jumpcontrol.solvers.paper.tape import Tape, columns, rows

# The integral is a sum over fixed marks up to this many. Otherwise its part that is linear in α comes from the
# compensator, and one sampled mark gives the rest, so that the cost does not grow with the number of marks.
_SUMMED_MARKS = 8


class Martingale:
    """The directions and states at which I needs the critic, found once for a whole rollout."""

    def __init__(
        self, system: System, critic: ResNetCritic, rollout: Transitions, dt: float, rng: torch.Generator
    ) -> None:
        self._net, inputs = critic.net, critic.inputs
        steps, paths, _ = rollout.u.shape
        t, x, u = rollout.t[:-1].flatten(0, 1), rollout.x[:-1].flatten(0, 1), rollout.u.flatten(0, 1)
        direction = torch.cat([step.diffused for step in rollout.steps])
        self._inputs, self._has_jumps = rollout.inputs, system.jumps is not None
        if system.jumps is not None:
            is_summed = system.jumps.is_exact(_SUMMED_MARKS)
            sizes, rates = system.jump_nodes(t, x, u, _SUMMED_MARKS if is_summed else 1, rng)
            if not is_summed:
                direction += dt * (rates[0, :, None] * sizes[0] - system.compensator(t, x, u, rng))
            # By step and then by mark, so that consecutive steps are one slice.
            possible = _landed(system, x, sizes).unflatten(1, (steps, paths)).transpose(0, 1).flatten(0, 1)
            times = rollout.t[:-1].repeat_interleave(len(sizes), 0)
            self._possible = encode(inputs, system, times, possible).unflatten(0, (steps, -1))
            self._chances = dt * rates.view(-1, steps, 1, paths).transpose(0, 1)
            self._origin = torch.cat([step.jumped + k * paths for k, step in enumerate(rollout.steps)])
            self._offsets = [0, *itertools.accumulate(len(step.jumped) for step in rollout.steps)]
            if len(self._origin):
                landed = _landed(system, x[self._origin], torch.cat([step.jumps for step in rollout.steps]))
                self._landed = encode(inputs, system, t[self._origin][None], landed[None])
        self._directions = columns(inputs.derivative(x, direction, system), steps)

    def detached(self, tape: Tape, steps: slice) -> Tensor:
        """I `[S,n,L]` of these steps, whose first states are on the critic's `tape`."""
        slopes = tape.derivative(self._directions[steps])
        return self._with_jumps(slopes[:, :, 0], tape.outputs[: len(slopes), :, 0], tape.evaluate, steps)

    def graph(self, steps: slice) -> Tensor:
        """The same, differentiable in the critic's weights."""

        def evaluate(inputs: Tensor) -> Tensor:
            return columns(self._net(rows(inputs[:, :, :-1])), len(inputs))

        inputs = self._inputs[steps].clone().requires_grad_()
        values = evaluate(inputs)[:, :, 0]
        (gradient,) = torch.autograd.grad(values.sum(), inputs, create_graph=True)
        slopes = (gradient[:, :, :-1] * self._directions[steps]).sum(2)
        return self._with_jumps(slopes, values, evaluate, steps)

    def _with_jumps(self, slopes: Tensor, values: Tensor, evaluate: Callable[[Tensor], Tensor], steps: slice) -> Tensor:
        if not self._has_jumps:
            return slopes
        possible = evaluate(self._possible[steps].flatten(0, 1)).view(len(values), -1, *values.shape[1:])
        increment = slopes - (self._chances[steps] * (possible - values[:, None])).sum(1)
        events = slice(self._offsets[steps.start], self._offsets[steps.stop])
        if events.start == events.stop:
            return increment
        origin = self._origin[events] - steps.start * values.shape[2]
        changes = evaluate(self._landed[..., events])[0, :, 0].T - values.mT.flatten(0, 1)[origin]
        return increment.mT.flatten(0, 1).index_add(0, origin, changes).unflatten(0, (len(values), -1)).mT


def _landed(system: System, x: Tensor, sizes: Tensor) -> Tensor:
    return x + sizes if system.states.free else land(system.states, x.expand_as(sizes), x + sizes)[0]
