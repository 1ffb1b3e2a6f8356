"""The q-function of every action on a finite list."""

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal
from jumpcontrol.model.slopes import gradient
from jumpcontrol.networks.choices import Categorical
from jumpcontrol.networks.critic import BasisCritic
from jumpcontrol.solvers.generator.q_function import QFunction
from jumpcontrol.solvers.generator.sampling import Sampling


@torch.no_grad()
def q_of_choices(
    function: QFunction, critic: BasisCritic, policy: Categorical, t: Tensor, x: Tensor, sampling: Sampling
) -> Tensor:
    """`[B′,n,choices]` at the first B′ states, up to a term that no choice changes. The others follow `policy`."""
    choices, agents = policy.choices, function.system.agents
    if agents == 1 and not sampling.steers:
        return _by_slope(function, critic, choices, t, x)
    # Each choice needs a stencil of its own, so with many of them fewer states are examined.
    count, copies = min(len(x), max(32, 4 * len(x) // (len(choices) * agents))), agents * len(choices)
    joint = policy.centre()
    joint = joint if policy.deterministic else policy.act(normal(tuple(joint.shape), function.generator, x))
    alone = torch.eye(agents, dtype=torch.bool, device=x.device)[:, None, None, :, None]
    u = torch.where(alone, choices[:, None, None], joint[:count].unflatten(1, (agents, -1))).flatten(0, 2).flatten(1)
    states = t[:count].repeat(copies, 1), x[:count].repeat(copies, 1)
    form = function.at(critic, *states, u, sampling.gradient_resolution, copies)[0]
    q = form.of(critic.combine(form.features)).unflatten(0, (agents, -1, count))
    return q.diagonal(dim1=0, dim2=3).permute(1, 2, 0)


def _by_slope(function: QFunction, critic: BasisCritic, choices: Tensor, t: Tensor, x: Tensor) -> Tensor:
    """If the action moves no noise, choices differ only in f + b·∇V, and one gradient serves them all."""
    system = function.system
    slope = gradient(lambda at: critic(t, at, system), x)
    states = t.repeat(len(choices), 1), x.repeat(len(choices), 1)
    u = system.admissible(*states, choices.repeat_interleave(len(x), 0))
    moved = system.drift(*states, u) * (slope * ~system.states.integer).repeat(len(choices), 1)
    return (system.reward(*states, u)[:, 0] + moved.sum(1)).view(-1, len(x)).T[:, None]
