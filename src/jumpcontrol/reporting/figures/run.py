"""Which figures a finished run gets."""

import math

import torch
from matplotlib.figure import Figure

from jumpcontrol.model.system import System
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.region import Region
from jumpcontrol.problems.references.reference import Reference
from jumpcontrol.reporting.comparison import Candidate, Trace, in_double_precision
from jumpcontrol.reporting.errors import errors_by_agent
from jumpcontrol.reporting.figures.distribution import distribution_figure, long_run_sample
from jumpcontrol.reporting.figures.policy import policy_figure
from jumpcontrol.reporting.figures.style import SHOWN
from jumpcontrol.reporting.figures.training import History, agents_figure, learning_figure
from jumpcontrol.reporting.figures.trajectories import density_figure, scalar_density, trajectory_figure

# The eye resolves no more times than this. More steps are taken only where the dynamics need them.
_TIMES = 201
_STEPS_PER_TIME_SCALE = 20


def run_figures(
    system: System,
    actor: Actor,
    critic: Critic,
    gamma: float,
    region: Region,
    reference: Reference | None,
    window: float,
    steps: int,
    seed: int,
    history: History,
    title: str,
) -> dict[str, Figure]:
    """`trajectories` and `policy`, and where they apply `learning_curves`, `distribution`, `densities` and `agents`."""
    system, actor, critic = in_double_precision(system, actor, critic)
    needed = max(_TIMES - 1, math.ceil(_STEPS_PER_TIME_SCALE * window / region.time_scale))
    trace = Trace(seed, window, min(steps, needed), paths=1, times=_TIMES)
    candidate = Candidate.of_answer(system, Answer(system, actor, critic))
    learned = trace.record(system, candidate)
    exact = None if reference is None else trace.record(system, Candidate.of_reference(system, reference))
    figures = {
        "trajectories": trajectory_figure(system, learned, exact, gamma, title),
        "policy": policy_figure(system, actor, critic, region, 0.0, reference, title),
    }
    # A few marginals say little of a large state, unless the long run is what the problem is about.
    if system.state_dim <= SHOWN or system.extensions:
        sample = long_run_sample(system, candidate.behaviour, region.to("cpu", torch.float64), seed)
        if sample is not None:
            figures["distribution"] = distribution_figure(system, sample, title)
    if any("critic_loss" in row for row in history):
        figures["learning_curves"] = learning_figure(history, title)
    if reference is None:
        return figures
    if scalar_density(reference.policy(learned.times[:1, None], learned.states[:, 0])) is not None:
        figures["densities"] = density_figure(system, actor, reference, learned, title)
    if system.agents > 1:
        errors = errors_by_agent(system, actor, critic, reference, seed, window, steps)
        figures["agents"] = agents_figure(*errors, history, title)
    return figures
