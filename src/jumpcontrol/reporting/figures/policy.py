"""The policy and the value as functions of the state. No reference is needed."""

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from jumpcontrol.model.randomness import normal, stream
from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.networks.policy import Policy
from jumpcontrol.numerics.region import Region
from jumpcontrol.problems.references.reference import Reference
from jumpcontrol.reporting.comparison import in_double_precision
from jumpcontrol.reporting.figures.style import COLOURS, draw_curves, label, legend, panels

_POINTS = 61


@torch.no_grad()
def policy_figure(
    system: System,
    actor: Actor,
    critic: Critic,
    region: Region,
    t: float = 0.0,
    reference: Reference | None = None,
    title: str = "",
) -> Figure:
    """Control and value along the first state coordinates, the others held at the region's centre.

    A stochastic policy is drawn as its mean and its central 80%. In a game, agent 1 is drawn.
    """
    system, actor, critic = in_double_precision(system, actor, critic)
    columns, shown = min(system.state_dim, len(COLOURS)), min(system.action_dim, len(COLOURS))
    figure, all_axes = panels(2, columns, title) if columns > 1 else panels(1, 2, title)
    times = torch.full((_POINTS, 1), float(t), dtype=torch.float64)
    starts = region.sample(400, stream(0, "figure")).cpu().double()
    detail = (" of agent 1" if system.agents > 1 else "") + f" at t = {t:g}"
    bands: list[Patch] = []
    for column in range(columns):
        x = region.centre.cpu().double().repeat(_POINTS, 1)
        left, right = starts[:, column].quantile(0.01), starts[:, column].quantile(0.99)
        x[:, column] = torch.linspace(left, right, _POINTS, dtype=torch.float64)
        upper, lower, policy = all_axes[column], all_axes[columns + column], actor(times, x, system)
        if not policy.deterministic:
            for low, high, colour in zip(*_central_range(policy, shown), COLOURS, strict=False):
                upper.fill_between(x[:, column], low, high, color=colour, alpha=0.15, linewidth=0)
            bands = [Patch(color=COLOURS[0], alpha=0.15, label="80% of the draws")]
        actions = None if reference is None else reference.policy(times, x).mean()
        values = None if reference is None else reference.value(times, x)
        draw_curves(upper, x[:, column], policy.mean()[:, :shown], actions)
        draw_curves(lower, x[:, column], critic(times, x, system)[:, :1], values)
        name = "state" if system.state_dim == 1 else f"state, coordinate {column + 1}"
        label(upper, ("Control" if policy.deterministic else "Mean control") + detail, name)
        label(lower, "Value" + detail, name)
    legend(figure, shown, reference is not None, *bands)
    return figure


def _central_range(policy: Policy, shown: int) -> Tensor:
    """The 10% and 90% quantiles of the first `shown` actions, `[2, shown, B]`."""
    agents, states, actions = policy.like.shape
    noise = normal((256, 1, agents * actions), stream(0, "figure"), policy.like)
    noise[:, 0, 0] = torch.special.ndtri((torch.arange(len(noise)) + 0.5) / len(noise))
    draws = torch.cat([policy.act(part.expand(-1, states, -1))[..., :shown] for part in noise.split(32)])
    return draws.quantile(draws.new_tensor([0.1, 0.9]), dim=0).mT
