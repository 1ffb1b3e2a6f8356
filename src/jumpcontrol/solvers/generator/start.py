"""The first networks: plain ones, those on a local solution, or those of an earlier answer, whichever earn most."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jumpcontrol.analysis.local import Expansion, local_solution
from jumpcontrol.analysis.traits import Traits
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import PerceptronActor
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.critic import PerceptronCritic
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.generator.comparison import gains
from jumpcontrol.solvers.generator.critic import surprise, with_sizes
from jumpcontrol.solvers.generator.equation import Equation, own
from jumpcontrol.solvers.generator.networks import build_actor, build_critic, in_training_precision
from jumpcontrol.solvers.generator.recipe import Recipe
from jumpcontrol.solvers.generator.sampling import Paths
from jumpcontrol.solvers.generator.targets import returns
from jumpcontrol.solvers.generator.units import standardise
from jumpcontrol.solvers.training.method import Team


@dataclass(frozen=True)
class Start:
    """`kind` is "plain", "local", "earlier" or "imitation". The critic is first fitted to any `teacher` of values."""

    kind: str
    paths: Paths
    critic: PerceptronCritic
    teacher: Callable[[Tensor, Tensor], Tensor] | None = None

    @property
    def is_answer(self) -> bool:
        """Whether it might be right as it is."""
        return self.kind in ("local", "earlier")

    @property
    def answer(self) -> Answer:
        return Answer(self.paths.system, self.paths.actor, self.critic)


@torch.no_grad()
def choose_start(
    system: System,
    region: Region,
    traits: Traits,
    recipe: Recipe,
    gamma: float,
    earlier: Answer | None,
    generator: torch.Generator,
) -> Start:
    local = local_solution(system, region, traits) if recipe.local else None

    def start(kind: str, actor: PerceptronActor, critic: PerceptronCritic, teacher: Callable | None = None) -> Start:
        in_training_precision(actor, critic)
        return Start(kind, Paths(system, region, recipe, actor, traits.powers, local, generator), critic, teacher)

    def terminal(t: Tensor, x: Tensor) -> Tensor:
        return own(system.terminal_reward(x))

    networks = (
        build_actor(system, region, traits, recipe, None, gamma),
        build_critic(system, region, traits, recipe, None),
    )

    def bowl(t: Tensor, x: Tensor) -> Tensor:
        """Its greedy policy is stabilising, as policy iteration needs of a first one (Kleinman, 1968)."""
        return -unit * ((x - region.centre) / region.spread).square().sum(1)

    unit = float(networks[1].unit.mean())
    ends = region.centre, region.sample(64 * system.agents, torch.Generator().manual_seed(0))
    best = start("plain", *networks, terminal if system.horizon and terminal(*ends).std() > 0 else None)
    if system.states.free and system.agents == 1 and not system.horizon and system.action_dim:
        best = replace(best, teacher=bowl)

    def on(expansion: Expansion) -> Start:
        about = system, region, traits, recipe, expansion
        return start("local", build_actor(*about, gamma), build_critic(*about))

    if local is not None and local.expansion is not None:
        other = on(local.expansion)
        if len(local.expansion.times) > 1:
            # The networks would have to undo whatever variation in time is wrong.
            steady = on(local.expansion.averaged())
            other = steady if _surprise(steady, traits, gamma) < 2 * _surprise(other, traits, gamma) else other
        best = other if gains(best.paths, other.answer, best.answer, gamma).median() >= 0 else best
    if earlier is None:
        return best
    actor, critic = copy.deepcopy(earlier.actor).to(region.centre), copy.deepcopy(earlier.critic).to(region.centre)
    if isinstance(actor, PerceptronActor) and isinstance(critic, PerceptronCritic) and _fits(actor, networks[0]):
        other = start("earlier", actor.requires_grad_(), critic.requires_grad_())
        is_worse = best.kind == "local" and gains(best.paths, other.answer, best.answer, gamma).median() < 0
        return best if is_worse else other
    values = Answer(system, actor, critic).value
    return Start("imitation", best.paths, best.critic, lambda t, x: own(values(t, x)))


def _surprise(start: Start, traits: Traits, gamma: float) -> float:
    """The relative error of the start's value gradient, over one rollout that is the same on every rank."""
    paths, critic = replace(start.paths, generator=torch.Generator().manual_seed(0)), start.critic
    standardise(paths, [critic], *paths.starts(2048), 1.0, Team())
    resolution = paths.recipe.resolution(paths.system, traits)
    equation = Equation(paths.system, paths.actor, critic, gamma, resolution, paths.generator)
    targets = returns(paths.roll_out(), paths, equation, 0.0, 0.0)
    return surprise(with_sizes(targets, critic.unit.flatten(), Team())[0])


def _fits(old: PerceptronActor, new: PerceptronActor) -> bool:
    """Whether networks that were trained on another problem can stand for this one's."""

    def outline(actor: PerceptronActor) -> list[object]:
        inputs, spec = actor.spec["inputs"], actor.spec | {"inputs": None, "local": None}
        (span, _, periodic, _, dates), box = inputs["clock"], actor.intervention and actor.intervention.box[:2].tolist()
        bounds = [actor.low.tolist(), actor.high.tolist(), box]
        return [type(actor), spec, bounds, inputs["linear"], inputs["angles"], span, periodic, dates]

    poles = zip(old.spec["inputs"]["logs"], new.spec["inputs"]["logs"], strict=False)
    return outline(old) == outline(new) and all(
        a[:2] == b[:2] and a[1] * (a[2] - b[2]) <= abs(b[2]) / 2 for a, b in poles
    )
