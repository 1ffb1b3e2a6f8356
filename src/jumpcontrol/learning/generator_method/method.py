"""The default method: each iteration draws states, fits the critic and improves the actor."""

import copy
import math
import os
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from jumpcontrol.dynamics.randomness import seeded, stream, stream_seed
from jumpcontrol.dynamics.region import Region
from jumpcontrol.dynamics.system import System
from jumpcontrol.errors import DivergedError
from jumpcontrol.learning.generator_method import rescaling
from jumpcontrol.learning.generator_method.architecture import build_networks, plan_sampling
from jumpcontrol.learning.generator_method.diagnosis import INFINITE_VALUE, likely_cause
from jumpcontrol.learning.generator_method.least_squares import LeastSquares
from jumpcontrol.learning.generator_method.losses import Losses
from jumpcontrol.learning.generator_method.particles import Particles, States
from jumpcontrol.learning.generator_method.rounds import change_since, record_answer
from jumpcontrol.learning.generator_method.schedule import Schedule
from jumpcontrol.learning.generator_method.settings import GeneratorSettings
from jumpcontrol.learning.generator_method.soap import Soap
from jumpcontrol.learning.method import Method, Team
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.critic import FeatureCritic

_ACTOR_LR = float(os.environ.get("ALR", 1e-2))
_CRITIC_LR = float(os.environ.get("CLR", 3e-3))
_REVIEW_EVERY = 20
# Residuals are relative, so a critic of zero has a loss near 1. One this large has blown up.
_BLOWN_UP = 30.0
_MOST_SETBACKS = 4
_SMALLEST_MARGIN = 1e-4


class GeneratorMethod(Method):
    actor: ScaledActor
    critic: FeatureCritic

    def __init__(
        self, system: System, region: Region, gamma: float, seed: int, team: Team, settings: GeneratorSettings
    ) -> None:
        # Freeing one large block makes glibc keep later ones, instead of faulting in new pages all the time.
        torch.empty(31 << 20, dtype=torch.uint8)
        self.system, self.region, self.team, self.settings = system, region, team, settings
        self.k_critic, self.k_actor = settings.k_critic, settings.k_actor
        self.target, self.polyak = None, 0.0
        with seeded(stream_seed(seed, "networks")), torch.no_grad():
            self.actor, self.critic = build_networks(system, region, gamma, settings)
        # Every rank scales its networks on the same states.
        starts = Particles(system, region, 1024, stream(seed, "scales"))
        rescaling.first_scales(self.actor, self.critic, system, region, starts.t, starts.x)
        self.sampling = plan_sampling(system, self.actor, self.critic, settings)
        self.generator = stream(seed, "training", team.rank)
        self.particles = Particles(system, region, max(512, 2 * self.sampling.states), self.generator)
        self.losses = Losses(system, region, self.actor, self.critic, gamma, self.sampling, self.generator)
        self.fit = LeastSquares(self.critic.plain)
        extra = max(0.0, 3 / region.time_scale - 1 / system.duration)
        self.schedule = Schedule(settings.iterations, settings.max_iterations, extra)
        optimizer = torch.optim.Adam if settings.optimizer == "adam" else Soap
        self.actor_optimizer = optimizer(self.actor.parameters(), lr=0.0)
        self.critic_optimizer = optimizer(self.critic.parameters(), lr=0.0)
        self.recent = {"critic_loss": 0.0, "actor_loss": 0.0}
        self.margin, self.blown_up = 0.0, False
        self.fallbacks = [self._fallback()]
        self.last_round: dict[str, Tensor] = {}
        self._set_learning_rates()

    @property
    def iteration(self) -> int:
        return self.schedule.iteration

    @property
    def planned_iterations(self) -> int:
        return self.schedule.end

    def next_rollout(self) -> States:
        if self.iteration % 2 == 0:
            self.particles.advance(self.actor, 1 / (1 / self.system.duration + self.schedule.extra_discount))
        return States(self.iteration, *self.particles.draw(self.sampling.states))

    def accumulate(self, piece: States, critic_due: bool) -> None:
        batch = self.losses.evaluate(piece.t, piece.x, self.schedule.extra_discount)
        self.fit.add(*self.losses.linear_system(batch))
        # The last layer is fitted first, so that both gradients see the best critic for these features.
        if critic_due:
            rate = max(0.02, 0.5 * self.schedule.pace**0.5)
            self.critic.weights.copy_(
                self.fit.step(self.critic.weights, rate, self.schedule.shrinkage, self.team.average)
            )
        critic_loss, actor_loss = self.losses.backward(batch)
        parameters = [p for network in (self.actor, self.critic) for p in network.parameters()]
        gradient = torch.stack([p.grad.sum() for p in parameters if p.grad is not None]).sum()
        margin = self.losses.margin(batch) if self.schedule.extra_discount else critic_loss.new_zeros(())
        figures = self.team.average(torch.stack([critic_loss, actor_loss, margin, gradient])).tolist()
        self.blown_up = not (math.isfinite(sum(figures)) and figures[0] < _BLOWN_UP)
        if self.blown_up:
            self.actor.zero_grad()
            self.critic.zero_grad()
            return
        self.recent, self.margin = {"critic_loss": figures[0], "actor_loss": figures[1]}, figures[2]

    def after_rollout(self) -> None:
        schedule = self.schedule
        schedule.advance()
        if self.blown_up:
            self._fall_back()
        elif schedule.extra_discount and self.iteration % max(self.k_critic, self.k_actor) == 0:
            self._lower_discount()
        elif self.iteration == schedule.end:
            self._end_round()
        if self.iteration % _REVIEW_EVERY == 0 and not self.blown_up:
            self.fallbacks = [self.fallbacks[-1], self._fallback()]
            if schedule.pace > 0.3:
                self._rescale()
        self._set_learning_rates()

    def metrics(self) -> dict[str, float]:
        return {
            **self.recent,
            "extra_discount": self.schedule.extra_discount,
            "setbacks": self.schedule.setbacks,
        }

    def visited(self) -> tuple[Tensor, Tensor]:
        return self.particles.t, self.particles.x

    def state_dict(self) -> dict[str, Any]:
        return {
            "schedule": asdict(self.schedule),
            "random": self.generator.get_state(),
            "particles": [self.particles.t, self.particles.x],
            "fit": {"gram": self.fit.gram, "pending": self.fit.pending},
            "recent": dict(self.recent),
            "fallbacks": self.fallbacks,
            "last_round": self.last_round,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        like = self.region.centre
        self.schedule = Schedule(**state["schedule"])
        self.generator.set_state(state["random"].cpu())
        self.particles.t, self.particles.x = (part.to(like) for part in state["particles"])
        gram = state["fit"]["gram"]
        self.fit.gram = None if gram is None else gram.to(like)
        self.fit.pending = [part.to(like) for part in state["fit"]["pending"]]
        self.recent, self.fallbacks = dict(state["recent"]), list(state["fallbacks"])
        self.last_round = {name: part.to(like) for name, part in state["last_round"].items()}

    def _lower_discount(self) -> None:
        discount = self.system.discount + self.schedule.extra_discount
        if self.margin < _SMALLEST_MARGIN * discount:
            raise DivergedError(INFINITE_VALUE.format(discount=discount, own=self.system.discount))
        self.schedule.lower_discount(self.margin)

    def _rescale(self) -> None:
        t, x = self.particles.t, self.particles.x
        moved = rescaling.rescale_states(self.actor, self.critic, self.system, t, x, self.team)
        if moved:
            rescaling.admit_guides(self.critic, self.system, self.region, t, x, self.team)
            self.fit.forget()
            self.critic_optimizer.state.clear()
            if self.schedule.rounds == 0:
                self.schedule.restart_round()
        if rescaling.rescale_actions(self.actor, self.system, t, x, self.team) or moved:
            self.actor_optimizer.state.clear()

    def _end_round(self) -> None:
        networks = self.actor, self.critic, self.system
        change = (
            float(self.team.average(change_since(self.last_round, *networks)))
            if self.last_round
            else math.inf
        )
        if os.environ.get("CH"):
            print("   change", self.iteration, change)
        self.last_round = record_answer(*networks, self.particles.t, self.particles.x, self.generator)
        if change > self.settings.tolerance:
            self.schedule.next_round()

    def _fallback(self) -> dict[str, Any]:
        networks = {"actor": self.actor.state_dict(), "critic": self.critic.state_dict()}
        return {
            **{name: copy.deepcopy(dict(weights)) for name, weights in networks.items()},
            "particles": [self.particles.t.clone(), self.particles.x.clone()],
            "extra_discount": self.schedule.extra_discount,
        }

    def _fall_back(self) -> None:
        """Return to the review before last, from before the trouble began, and go on more slowly."""
        if self.schedule.setbacks == _MOST_SETBACKS:
            cause = likely_cause(self.system, self.region, self.actor, self.particles.t, self.particles.x)
            raise DivergedError(
                f"training blew up {_MOST_SETBACKS + 1} times, last at iteration {self.iteration}: {cause}"
            )
        self.fallbacks = self.fallbacks[:1]
        earlier = self.fallbacks[0]
        self.actor.load_state_dict(earlier["actor"])
        self.critic.load_state_dict(earlier["critic"])
        self.particles.t, self.particles.x = (
            part.to(self.region.centre, copy=True) for part in earlier["particles"]
        )
        self.fit.forget()
        self.actor_optimizer.state.clear()
        self.critic_optimizer.state.clear()
        self.schedule.set_back(earlier["extra_discount"])

    def _set_learning_rates(self) -> None:
        share = self.schedule.pace * self.schedule.caution
        self.actor_optimizer.param_groups[0]["lr"] = share * (self.settings.actor_lr or _ACTOR_LR)
        self.critic_optimizer.param_groups[0]["lr"] = share * (self.settings.critic_lr or _CRITIC_LR)
