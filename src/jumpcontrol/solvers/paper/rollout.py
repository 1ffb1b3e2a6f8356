"""Consecutive Euler steps of L paths under a fixed policy, simulated without gradients."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.resnet import Inputs, ResNetActor
from jumpcontrol.numerics.noise import Noise
from jumpcontrol.numerics.simulator import Step, euler_step
from jumpcontrol.solvers.paper.tape import Tape, columns


@dataclass(frozen=True)
class Transitions:
    """S steps, the first of which is at `first_step` in its window.

    Attributes:
        t, x, u: `[S+1,L,1]`, `[S+1,L,d]` and `[S,L,n·m]`.
        inputs: `[S+1,n,c+1,L]`, what the networks see of t and x, in a `Tape`'s layout.
        draws: `[S,n,m,L]`, the policy's standard normal noise ε.
        flowed: `[S,n,L,m]`, what the flow made of the Gaussian sample, if there is a flow.
        rewards, log_policy: f and log π, `[S,n,L]`.
    """

    first_step: int
    t: Tensor
    x: Tensor
    u: Tensor
    inputs: Tensor
    draws: Tensor
    flowed: Tensor | None
    rewards: Tensor
    log_policy: Tensor
    noises: list[Noise]
    steps: list[Step]


@dataclass(frozen=True)
class Segment:
    """The steps of `whole` from `start` up to `stop`."""

    whole: Transitions
    start: int
    stop: int

    @property
    def first_step(self) -> int:
        return self.whole.first_step + self.start

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, steps: slice) -> "Segment":
        chosen = range(self.start, self.stop)[steps]
        return Segment(self.whole, chosen.start, chosen.stop)


@torch.no_grad()
def roll_out(
    system: System,
    actor: ResNetActor,
    tape: Tape,
    x: Tensor,
    first_step: int,
    dt: float,
    draws: Tensor,
    noises: list[Noise],
    restart: Tensor,
) -> Transitions:
    """From `x [L,d]`, with the policy's `draws [S,n,m,L]` and one `Noise` for each step.

    A path that exits goes on from its row of `restart [L,d]`. The actor's activations are left on its `tape`.
    """
    count, agents, size, paths = draws.shape
    clock = torch.arange(first_step, first_step + count + 1, dtype=torch.float64) * dt
    t = clock.to(x)[:, None, None].repeat(1, paths, 1)
    inputs, u = x.new_ones(count + 1, agents, actor.inputs.size + 1, paths), x.new_empty(count, paths, agents, size)
    gain, offset = actor.inputs.gain, actor.inputs.offset
    inputs[:, :, :1] = torch.addcmul(offset[:, :1], t[:, None].mT, gain[:, :1])
    gain, offset, observe = gain[:, 1:], offset[:, 1:], actor.inputs.observe
    flow, squash, outputs = actor.flow, actor.squash(), tape.outputs[:count]
    states, steps, flowed, log_dets = [x], [], [], []
    with torch.inference_mode():
        # Every view that the loop needs is made here, where it costs less.
        times, contexts, seen = t.unbind(), inputs.unsqueeze(1).unbind(), inputs[:, :, 1:-1].unbind()
        means, log_factors = outputs[:, :, :size].unbind(), outputs[:, :, size:].unbind()
        deviations = (draws * actor.std).unbind()
        actions, joint_actions = u.permute(0, 2, 3, 1).unbind(), u.flatten(2).unbind()
        for k, noise in enumerate(noises):
            torch.addcmul(offset, observe(x, system), gain, out=seen[k])
            tape.forward(contexts[k], k)
            if actor.deterministic:
                torch.add(means[k], deviations[k], out=actions[k])
            else:
                torch.addcmul(means[k], log_factors[k].exp(), deviations[k], out=actions[k])
            if flow is not None or squash is not None:
                z, log_det = actions[k].mT, x.new_zeros(agents, paths)
                if flow is not None:
                    z, log_det = flow(inputs[k, :, :-1].mT).forward(z)
                    flowed.append(z)
                if squash is not None:
                    z, log_slope = squash.forward(z)
                    log_det = log_det + log_slope
                actions[k].copy_(z.mT)
                log_dets.append(log_det)
            step, x = take_step(system, times[k], x, joint_actions[k], dt, noise, restart)
            steps.append(step)
            states.append(x)
        torch.addcmul(offset, observe(x, system), gain, out=seen[-1])
    # Joined outside inference mode, so that autograd may use the results.
    x, u = torch.stack(states), u.flatten(2)
    rewards = rewards_of(system, t[:-1], x[:-1], u)
    log_policy = -0.5 * draws.square().sum(2) - size * math.log(actor.std * math.sqrt(2 * math.pi))
    log_policy -= outputs[:, :, size:].sum(2) + (torch.stack(log_dets) if log_dets else 0)
    latent = torch.stack(flowed) if flowed else None
    return Transitions(first_step, t, x, u, inputs, draws, latent, rewards, log_policy, noises, steps)


def take_step(
    system: System, t: Tensor, x: Tensor, u: Tensor, dt: float, noise: Noise, restart: Tensor
) -> tuple[Step, Tensor]:
    """The step and the states to go on from. `u` is made admissible in place."""
    if "constrain" in system.states.kinds:
        u.copy_(system.admissible(t, x, u, torch.full_like(t, dt)))
    step = euler_step(system, t, x, u, dt, noise)
    return step, step.state if step.exited is None else torch.where(step.exited[:, None], restart, step.state)


def rewards_of(system: System, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """f `[S,n,L]` at `t`, `x` and `u`, each `[S,L,·]`."""
    return system.reward(t.flatten(0, 1), x.flatten(0, 1), u.flatten(0, 1)).unflatten(0, x.shape[:2]).mT


def encode(inputs: Inputs, system: System, t: Tensor, x: Tensor) -> Tensor:
    """What the networks see of `t [S,L,1]` and `x [S,L,d]`, in a `Tape`'s layout."""
    seen = columns(inputs(t.flatten(0, 1), x.flatten(0, 1), system), len(x))
    return torch.cat([seen, torch.ones_like(seen[:, :, :1])], 2)
