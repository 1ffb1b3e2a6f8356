"""The default method: roll the policy out, then fit the critic to returns and costates, and improve the actor."""

import copy
import math
import time
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from jumpcontrol.analysis.structure import with_balanced_actions
from jumpcontrol.analysis.traits import Traits
from jumpcontrol.errors import DivergedError
from jumpcontrol.model.randomness import seeded, stream, stream_seed
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import PerceptronActor
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.critic import PerceptronCritic
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.generator import diagnosis, units
from jumpcontrol.solvers.generator.actor import actor_loss
from jumpcontrol.solvers.generator.comparison import lead
from jumpcontrol.solvers.generator.critic import critic_loss, move_level, sized, surprise, with_sizes, without_outliers
from jumpcontrol.solvers.generator.equation import Equation
from jumpcontrol.solvers.generator.recipe import recipe_for
from jumpcontrol.solvers.generator.sampling import Rollout
from jumpcontrol.solvers.generator.schedule import Schedule, change_between, relative_change
from jumpcontrol.solvers.generator.settings import GeneratorSettings
from jumpcontrol.solvers.generator.start import choose_start
from jumpcontrol.solvers.generator.targets import Targets, returns, taught
from jumpcontrol.solvers.training.method import Method, Team
from jumpcontrol.solvers.training.soap import Soap

# So many iterations fit the critic to the start's teacher, if it has one.
_TAUGHT = 64
# So many rollouts examine a start. It needs no training if its squared errors are that share of the tolerance.
_EXAMINED, _EXACT = 3, 1e-3
# A policy may seem to earn this share less than another by the error of the simulation's steps alone.
_STEP_BIAS = 3e-3
# Between these losses of the critic, a rollout serves for the recipe's number of batches.
_USUAL_LOSSES = (1e-3, 1e-2)
# The optimiser's memory is short, or earlier and larger gradients would keep its steps small as the loss falls.
_BETAS = (0.85, 0.9)


@dataclass(frozen=True)
class Batches:
    """`count` iterations. Each is one step on the clock of the cadences."""

    first_step: int
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, steps: slice) -> Self:
        return replace(self, first_step=self.first_step + steps.start, count=steps.stop - steps.start)


class GeneratorMethod(Method):
    """`kept` holds the networks of the last round that was no setback, and `newest` the last rollout's targets.

    Late in training, half of the actor's states are `fresh` starts, at which the critic gives the costate.
    """

    actor: PerceptronActor
    critic: PerceptronCritic
    target: PerceptronCritic
    polyak = 0.85

    def __init__(
        self,
        system: System,
        region: Region,
        gamma: float,
        seed: int,
        team: Team,
        settings: GeneratorSettings,
        earlier: Answer | None = None,
    ) -> None:
        # Freeing one large block makes glibc keep later ones, instead of faulting in new pages all the time.
        torch.empty(31 << 20, dtype=torch.uint8)
        self.system, self.team, self.settings = system, team, settings
        self.k_critic, self.k_actor = settings.k_critic, settings.k_actor
        self.region = region = with_balanced_actions(system, region)
        traits, generator = Traits.of(system, region), stream(seed, "training", team.rank)
        self.recipe = recipe = recipe_for(system, region, traits, settings)
        with seeded(stream_seed(seed, "networks")):
            self.start = choose_start(system, region, traits, recipe, gamma, earlier, generator)
        self.paths, self.actor, self.critic = self.start.paths, self.start.paths.actor, self.start.critic
        if self.start.kind != "earlier":
            units.standardise(self.paths, [self.critic], *self.paths.starts(2048), 1.0, team)
        self.target = copy.deepcopy(self.critic).requires_grad_(False)
        self.kept = Answer(system, copy.deepcopy(self.actor), copy.deepcopy(self.target))
        self.equation = Equation(system, self.actor, self.target, gamma, recipe.resolution(system, traits), generator)
        # Noise in the generator averages out along a path, but not between two actions.
        self.finer = replace(self.equation, resolution=recipe.resolution(system, traits, 4))
        optimizer = torch.optim.Adam if recipe.optimizer == "adam" else Soap
        self.actor_optimizer = optimizer(self.actor.parameters(), lr=0.0, betas=_BETAS)
        self.critic_optimizer = optimizer(self.critic.parameters(), lr=0.0, betas=_BETAS)
        self.schedule, self.began, self.haste = Schedule(is_warm=self.start.kind == "earlier"), time.perf_counter(), 1.0
        self.newest: Targets | None = None
        self.recent = {"critic_loss": 1.0, "actor_loss": 0.0, "surprise": 1.0}
        self._curve: dict[int, dict[str, float]] = {}
        self._plan()

    @torch.no_grad()
    def next_rollout(self) -> Batches:
        """New targets. The value's level, the paths and the networks' units follow them at once."""
        schedule, team, critics = self.schedule, self.team, (self.critic, self.target)
        rollout, new = self._sample()
        new, usual = with_sizes(new, self.critic.unit.flatten(), team)
        rate = 1.0 if self._is_examined else 0.3 * max(schedule.pace, 0.1) ** 0.5
        both = [new, self.newest] if rollout and self.newest else [new]
        new, *older = move_level(critics, both, usual, rate, self.system, team)
        self.newest = new = without_outliers(new)
        self.targets = sum(older, new)
        if rollout is not None:
            self.paths.renew(rollout, new.t, new.x, new.weight, self.equation.answer)
            units.rescale_actor(self.finer, self.recipe, self._batch(), team)
        units.rescale_critics(critics, self._batch(), usual, 0.3 if self.iteration else 1.0, team)
        if self.iteration < _TAUGHT and self.start.kind != "earlier":  # untrained, its unit changes no value
            self.kept.critic.unit = self.critic.unit.maximum(self.kept.critic.unit)  # type: ignore[arg-type]
        if schedule.count < 2 and not (self._is_examined or schedule.is_warm):
            some, rate = self._batch(4), 0.15 * schedule.pace * min(1, 100 / (self.iteration + 1))
            units.standardise(self.paths, critics, some.t, some.x, rate, team)
        # A state tells the critic a whole gradient, so it generalises from fewer paths than the actor does.
        self.fresh = (
            sized(taught(self.equation.value, self.paths, self.equation), usual) if schedule.count > 1 else None
        )
        self.recent["surprise"], self._curve = self._shared(surprise(new)), {}
        return Batches(self.iteration, min(self._batches(), schedule.end - self.iteration))

    def accumulate(self, piece: Batches, critic_due: bool) -> None:
        recipe, schedule, agents = self.recipe, self.schedule, self.system.agents
        for _ in range(len(piece)):
            pace, batch = 0.0 if self._is_examined else min(schedule.pace, self.haste), self._batch()
            self.critic_optimizer.param_groups[0]["lr"] = pace * recipe.critic_lr
            doubt = self.recent["surprise"] / recipe.trust
            self.actor_optimizer.param_groups[0]["lr"] = pace * recipe.actor_lr / (1 + doubt**2)

            loss = critic_loss(self.critic, self.system, batch, recipe.value_weight)
            loss.backward(inputs=list(self.critic.parameters()))
            self.recent["critic_loss"] = float(loss.detach())
            if self.fresh is not None and (half := agents * (recipe.batch_size // agents // 2)):
                batch = batch[half:] + self.fresh.draw(half, agents, self.paths.generator)
            if (loss := actor_loss(self.finer, recipe, batch, pace)).requires_grad:
                loss.backward(inputs=list(self.actor.parameters()))
                gradients = [weight.grad for weight in self.actor.parameters() if weight.grad is not None]
                self.recent["actor_loss"] = float(torch.nn.utils.get_total_norm(gradients)) ** 2
            schedule.iteration += 1
            self._curve[self.iteration] = self.metrics()

    def after_rollout(self) -> None:
        schedule = self.schedule
        if self.iteration == _EXAMINED and self.start.is_answer:
            self.kept.critic.load_state_dict(self.critic.state_dict())
            left = self._shared(max(self.recent["surprise"] ** 2, 10 * self.recent["actor_loss"]))
            # Without a horizon a local solution is constant in time, so it cannot be exact if the problem is not.
            may_be_exact = self.start.kind == "earlier" or self.system.horizon or not self.region.time_span
            if may_be_exact and left < _EXACT * self.settings.tolerance and not self.settings.iterations:
                schedule.end, schedule.error = self.iteration, left
                return
        if self.deadline < math.inf:  # the learning rates reach zero by then
            self.haste = self._shared(
                max(0.0, 2 * (self.deadline - time.perf_counter()) / (self.deadline - self.began))
            )
        if self.iteration >= schedule.end:
            self._review()
            self._plan()

    def finish(self) -> None:
        if self.iteration < self.schedule.end:
            self._review()

    def _sample(self, may_go_back: bool = True) -> tuple[Rollout | None, Targets]:
        if self._is_taught and self.start.teacher:
            return None, taught(self.start.teacher, self.paths, self.equation)
        self.actor.requires_grad_(False)
        is_early = self.schedule.count < 2 and not self.start.is_answer
        rollout, distrust = self.paths.roll_out(), max(0.0, 2 * self.schedule.pace - 1) * is_early
        new, cause = (
            returns(rollout, self.paths, self.equation, distrust, min(1.0, self._loss() / _USUAL_LOSSES[1])),
            diagnosis.undefined_coefficient(self.system, rollout),
        )
        self.actor.requires_grad_(True)
        has_failed = diagnosis.has_run_away(new, self.kept.critic.unit)  # type: ignore[arg-type]
        if has_failed and not may_go_back:
            cause = (
                cause or "the paths overflow. Look for an unstable drift that no action can hold, or a missing bound"
            )
        self._give_up_if(cause)
        if not self._shared(has_failed):
            return rollout, new
        self._go_back()
        self.schedule.set_back()
        return self._sample(may_go_back=False)

    def _give_up_if(self, cause: str) -> None:
        if self._shared(bool(cause)):
            raise DivergedError(f"training blew up at iteration {self.iteration}: {cause or 'on another device'}")

    def _batches(self) -> int:
        """Targets that stay far from the critic are noisy, or move with it. Either way they are renewed sooner."""
        if self._is_examined or not self.schedule.count:
            return 1 if self._is_examined else self.recipe.batches
        loss = self._loss()
        factor = (min(max(loss, _USUAL_LOSSES[0]), _USUAL_LOSSES[1]) / loss) ** (1 / 3)
        most = 2.0 if self.schedule.count > 1 else 1.0  # at first, values must still be carried far back
        return max(round(min(most, factor) * self.recipe.batches), min(4, self.recipe.batches))

    def _loss(self) -> float:
        return self._shared(self.recent["critic_loss"]) + 1e-30

    def _batch(self, times: int = 1) -> Targets:
        return self.targets.draw(times * self.recipe.batch_size, self.system.agents, self.paths.generator)

    @torch.no_grad()
    def _review(self) -> None:
        """Keep the round's networks, or go back to the last that were kept if those earn more."""
        schedule, kept, now, visited = (
            self.schedule,
            self.kept,
            Answer(self.system, self.actor, self.critic),
            self.visited(),
        )
        change = float(change_between(kept, now, self.region, *visited, self.paths.generator))
        self._give_up_if(diagnosis.infinite_value(self.paths, now) if self.iteration > _TAUGHT and change > 0.3 else "")
        has_rival = self.start.is_answer or schedule.count > 0
        loss = lead(self.paths, kept, now, self.equation.gamma) if has_rival else -math.inf
        if self._shared(math.isnan(change) or loss > _STEP_BIAS):
            self._go_back()
            schedule.set_back()
            return
        schedule.review(self._shared(change), self._loss(), self._shared(self.recent["actor_loss"]))
        is_local = self.start.kind == "local" and not kept.actor.network.head.weight.any()  # type: ignore[union-attr, operator]
        moved = float(relative_change(now.value(*visited), kept.value(*visited))) if is_local else math.inf
        if self._shared(loss > 0 and moved <= self.settings.tolerance / 10):
            self._go_back()
            schedule.confirm_start()
            return
        kept.actor.load_state_dict(self.actor.state_dict())
        kept.critic.load_state_dict(self.critic.state_dict())

    def _go_back(self) -> None:
        self.actor.load_state_dict(self.kept.actor.state_dict())
        for critic in (self.critic, self.target):
            critic.load_state_dict(self.kept.critic.state_dict())
        for optimizer in (self.actor_optimizer, self.critic_optimizer):
            optimizer.state.clear()
        self.newest = None
        if self.schedule.count < 2:  # it is still being adapted
            self.paths.width = self.paths.least_width
        self.paths.restart()

    def _plan(self) -> None:
        self.schedule.plan(self.settings.iterations, self.settings.max_iterations, self.settings.tolerance)

    def _shared(self, number: float) -> float:
        """The mean over the ranks, which must all decide alike."""
        return float(self.team.average(self.region.centre.new_tensor(float(number))))

    @property
    def _is_taught(self) -> bool:
        return self.start.teacher is not None and self.iteration < min(_TAUGHT, self.schedule.end // 2)

    @property
    def _is_examined(self) -> bool:
        """A start that may already be the answer first has its level set, and nothing else."""
        return self.iteration < _EXAMINED and self.start.is_answer

    @property
    def iteration(self) -> int:
        return self.schedule.iteration

    @property
    def planned_iterations(self) -> int:
        return self.schedule.end

    def description(self) -> dict[str, Any]:
        return asdict(self.recipe) | {"start": self.start.kind}

    def metrics(self) -> dict[str, float]:
        losses = {name: self.recent[name] for name in ("critic_loss", "actor_loss")}
        # The discount is never raised. Its column stays for the programs that read it.
        return losses | {"extra_discount": 0.0, "setbacks": self.schedule.setbacks}

    def curve(self) -> dict[int, dict[str, float]]:
        return self._curve | super().curve()

    def visited(self) -> tuple[Tensor, Tensor]:
        some = self.newest.draw(2048, 1, torch.Generator().manual_seed(0)) if self.newest else self.paths
        return some.t.clamp_max(self.region.time_span or math.inf), some.x

    def state_dict(self) -> dict[str, Any]:
        return {
            "schedule": asdict(self.schedule),
            "random": self.paths.generator.get_state(),
            "paths": {name: getattr(self.paths, name) for name in ("t", "x", "beside", "width")},
            "newest": list(vars(self.newest).values()) if self.newest else [],
            "kept": [dict(network.state_dict()) for network in (self.kept.actor, self.kept.critic)],
            "recent": dict(self.recent),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device = self.region.centre.device
        self.schedule, self.recent = Schedule(**state["schedule"]), dict(state["recent"])
        self.paths.generator.set_state(state["random"].cpu())
        vars(self.paths).update({name: part.to(device) for name, part in state["paths"].items()})
        self.newest = Targets(*(part.to(device) for part in state["newest"])) if state["newest"] else None
        for network, weights in zip((self.kept.actor, self.kept.critic), state["kept"], strict=True):
            network.load_state_dict(weights)
        self._plan()  # the budget may have grown
