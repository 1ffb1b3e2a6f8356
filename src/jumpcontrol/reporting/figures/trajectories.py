"""Figures along one simulated path."""

import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor
from jumpcontrol.problems.references.policies import Gibbs
from jumpcontrol.problems.references.reference import Reference
from jumpcontrol.reporting.comparison import Trajectories
from jumpcontrol.reporting.figures.style import COLOURS, draw_curves, label, legend, panels


def trajectory_figure(
    system: System, learned: Trajectories, exact: Trajectories | None, gamma: float, title: str
) -> Figure:
    """Control, value and state on the first path; of agent 1 in a game."""
    figure, all_axes = panels(1, 3, title)
    whose = " of agent 1" if system.agents > 1 else ""
    own_state = system.agents > 1 and system.agents == system.state_dim
    states = 1 if own_state else min(system.state_dim, len(COLOURS))
    contents = (
        ("mean_actions", system.action_dim, ("(a) Mean control" if gamma else "(a) Control") + whose),
        ("values", 1, "(b) Value" + whose),
        ("states", states, "(c) State" + (", coordinate 1" if own_state else "")),
    )
    for axes, (field, columns, heading) in zip(all_axes, contents, strict=True):
        reference = None if exact is None else getattr(exact, field)[0]
        draw_curves(axes, learned.times, getattr(learned, field)[0, :, :columns], reference)
        label(axes, heading, "time")
    when, coordinate = learned.jumps[0, :, :states].nonzero(as_tuple=True)
    marks: list[Line2D] = []
    if len(when):
        landed = learned.states[0, when, coordinate]
        marks = all_axes[2].plot(
            learned.times[when], landed, "o", color="#C1272D", fillstyle="none", label="jump", zorder=4
        )
    legend(figure, max(states, system.action_dim), exact is not None, *marks)
    return figure


@torch.no_grad()
def density_figure(system: System, actor: Actor, reference: Reference, learned: Trajectories, title: str) -> Figure:
    """A scalar action's learned and true densities at T/4, T/2, 3T/4 and T, at the first path's states."""
    figure, all_axes = panels(1, 4, title)
    figure.set_figwidth(13)
    for quarter, axes in enumerate(all_axes, start=1):
        k = round((len(learned.times) - 1) * quarter / 4)
        t, x = learned.times[k].reshape(1, 1), learned.states[:1, k]
        exact = reference.policy(t, x)
        assert isinstance(exact, Gibbs)
        density = actor(t, x, system).log_prob(exact.nodes[..., None])[..., 0].exp()
        axes.fill_between(exact.nodes[:, 0], density[:, 0], color=COLOURS[0], alpha=0.12, linewidth=0)
        draw_curves(axes, exact.nodes[:, 0], density, exact.log_density.exp())
        axes.set_ylim(bottom=0)
        label(axes, f"t = {t.item():.3g}" + (f", x = {x.item():.3g}" if x.numel() == 1 else ""), "action")
    all_axes[0].set_ylabel("density", fontsize=9.5)
    legend(figure, 1, True)
    return figure
