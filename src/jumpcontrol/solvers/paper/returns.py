"""One-step returns, from which both the TD error and the advantage are made."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.solvers.paper.rollout import Transitions
from jumpcontrol.solvers.paper.tape import Tape


@dataclass(frozen=True)
class Returns:
    """r + e^(−βδt) V(t′, x′) of S steps, for any critic V. All is `[S,n,L]` but V's `inputs [S,n,c+1,L]`.

    Where a path has ended, its exit or terminal reward is part of `rewards`, and `decay` is 0.
    """

    rewards: Tensor
    decay: Tensor
    inputs: Tensor

    def given(self, values: Tensor, steps: slice) -> Tensor:
        return torch.addcmul(self.rewards[steps], self.decay[steps], values)

    def under(self, critic: Tape, steps: slice) -> Tensor:
        return self.given(critic.evaluate(self.inputs[steps])[:, :, 0], steps)


def returns_of(system: System, rollout: Transitions, gamma: float, dt: float, unit: Tensor, is_last: bool) -> Returns:
    """In each agent's `unit [n,1]` of value. `is_last` says that the rollout ends its window."""
    rewards = rollout.rewards.sub(rollout.log_policy, alpha=gamma).mul_(dt)
    decay = torch.full_like(rewards, math.exp(-system.discount * dt))
    for k, step in enumerate(rollout.steps):
        if step.share is not None:
            rewards[k] *= step.share.T
        if step.push_reward is not None:
            rewards[k] += step.push_reward.T
        if step.exited is not None and bool(step.exited.any()):
            assert step.share is not None
            gone, elapsed = step.exited, dt * step.share[step.exited]
            paid = system.exit_reward(rollout.t[k, gone] + elapsed, step.state[gone])
            rewards[k, :, gone] += (torch.exp(-system.discount * elapsed) * paid).T
            decay[k, :, gone] = 0
    if is_last and system.horizon is not None:
        rewards[-1] += decay[-1] * system.terminal_reward(rollout.x[-1]).T
        decay[-1] = 0
    return Returns(rewards / unit, decay, rollout.inputs[1:])
