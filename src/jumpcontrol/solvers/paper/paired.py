"""The baseline of the paired advantage: every step taken again, on the same noise, without exploring."""

from dataclasses import replace

import torch

from jumpcontrol.model.system import System
from jumpcontrol.networks.resnet import ResNetActor
from jumpcontrol.solvers.paper.rollout import Transitions, encode, rewards_of, take_step
from jumpcontrol.solvers.paper.tape import Tape, rows


@torch.no_grad()
def replay(system: System, actor: ResNetActor, tape: Tape, rollout: Transitions, dt: float) -> Transitions:
    """Each step from where it began, with every agent's action at ε = 0; `x[1:]` is where the steps then end.

    Nothing in the result depends on a step's ε, so the policy gradient keeps its mean when it is taken off.
    """
    t, x = rollout.t[:-1], rollout.x[:-1]
    policy = actor.policy(rows(tape.outputs[: len(x)]), rows(rollout.inputs[:-1, :, :-1]))
    u, log_policy = (v.unflatten(0, x.shape[:2]) for v in policy.transform(torch.zeros_like(rollout.u.flatten(0, 1))))
    starts = zip(t, x, u, rollout.noises, strict=True)
    steps, ends = zip(*(take_step(system, t, x, u, dt, noise, restart=x) for t, x, u, noise in starts), strict=True)
    states = torch.stack([x[0], *ends])
    return replace(
        rollout,
        x=states,
        u=u,
        inputs=encode(actor.inputs, system, rollout.t, states),
        rewards=rewards_of(system, t, x, u),
        log_policy=log_policy.mT,
        steps=list(steps),
    )
