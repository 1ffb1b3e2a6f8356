"""The default method: each iteration draws states, fits the critic and improves the actor."""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from jumpcontrol.errors import DivergedError
from jumpcontrol.model.randomness import seeded, stream, stream_seed
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.critic import FeatureCritic
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.generator import rescaling
from jumpcontrol.solvers.generator.architecture import build_networks
from jumpcontrol.solvers.generator.diagnosis import INFINITE_VALUE
from jumpcontrol.solvers.generator.guard import Guard
from jumpcontrol.solvers.generator.least_squares import LeastSquares
from jumpcontrol.solvers.generator.losses import Losses
from jumpcontrol.solvers.generator.particles import Particles, States
from jumpcontrol.solvers.generator.plain_steps import PlainSteps
from jumpcontrol.solvers.generator.rounds import change_since, record_answer
from jumpcontrol.solvers.generator.sampling import PARTS, plan_sampling
from jumpcontrol.solvers.generator.schedule import Schedule
from jumpcontrol.solvers.generator.settings import GeneratorSettings
from jumpcontrol.solvers.training.method import Method, Team
from jumpcontrol.solvers.training.soap import Soap

_ACTOR_LR = 1e-2
_CRITIC_LR = 3e-3
_REVIEW_EVERY = 20
# Residuals are relative, so a critic of zero has a loss near 1. One this large has blown up.
_BLOWN_UP = 30.0
# The variance of a relative residual past which the generator is sampled more finely.
_TOO_NOISY = 2e-4
# Margins as shares of the discount: one at which a plain actor will not do, and one at which the value is infinite.
_TIGHT_MARGIN = 0.02
_NO_MARGIN = 1e-4


class GeneratorMethod(Method):
    actor: ScaledActor
    critic: FeatureCritic

    def __init__(
        self, system: System, region: Region, gamma: float, seed: int, team: Team, settings: GeneratorSettings
    ) -> None:
        # Freeing one large block makes glibc keep later ones, instead of faulting in new pages all the time.
        torch.empty(31 << 20, dtype=torch.uint8)
        self.system, self.region, self.gamma, self.team, self.settings = system, region, gamma, team, settings
        self.k_critic, self.k_actor = settings.k_critic, settings.k_actor
        self.target, self.polyak = None, 0.0
        with seeded(stream_seed(seed, "networks")), torch.no_grad():
            self.actor, self.critic = build_networks(system, region, gamma, settings)
        # Every rank scales its networks on the same states.
        starts = Particles(system, region, 1024, stream(seed, "scales"))
        rescaling.first_scales(self.actor, self.critic, system, region, starts.t, starts.x)
        self.generator = stream(seed, "training", team.rank)
        self.refined: list[str] = []
        self.losses = self._losses(self.refined)
        self.particles = Particles(system, region, self.losses.sampling.paths, self.generator)
        self.fit = LeastSquares(self.critic.flexible())
        self.schedule = Schedule(settings.iterations, settings.max_iterations, 3 / region.time_scale)
        self.guard = Guard(self.actor, self.critic, self.particles, self.schedule)
        optimizer = torch.optim.Adam if settings.optimizer == "adam" else Soap
        self.actor_optimizer = optimizer(self.actor.parameters(), lr=0.0)
        self.critic_optimizer = optimizer(self.critic.parameters(), lr=0.0)
        self.recent = {"critic_loss": 1.0, "actor_loss": 0.0, "misfit": 1.0, "margin": self._discount}
        self.plain_steps = PlainSteps(self.actor)
        self.blown_up = False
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
        # In the opening each batch must determine the plain features by itself.
        least = 3 * self.critic.plain // 2 if self.schedule.extra_discount else 0
        return States(self.iteration, *self.particles.draw(max(least, self.losses.sampling.states)))

    def accumulate(self, piece: States, critic_due: bool) -> None:
        opening = self.schedule.extra_discount > 0
        batch = self.losses.evaluate(piece.t, piece.x, self.schedule.extra_discount)
        self.fit.add(*self.losses.linear_system(batch))
        # The last layer is fitted first, so that both gradients see the best critic for these features.
        if critic_due:
            rate, shrinkage = max(0.005, 0.5 * self.schedule.pace**0.75), self.schedule.shrinkage
            if opening and self.losses.sampling.replicas == 1:
                rate = 1.0
            weights = self.fit.step(self.critic.weights, rate, shrinkage, not opening, self.team.average)
            self.critic.weights.copy_(weights)
        losses = self.losses.backward(batch)
        margin = self.losses.margin(batch) if opening else piece.x.new_tensor(self._discount)
        parameters = [*self.actor.parameters(), *self.critic.parameters()]
        gradient = torch.stack([p.grad.sum() for p in parameters if p.grad is not None]).sum()
        figures = self.team.average(torch.stack([*losses, margin, gradient])).tolist()
        self.blown_up = not (math.isfinite(sum(figures)) and figures[0] < _BLOWN_UP)
        if self.blown_up:
            self.actor.zero_grad()
            self.critic.zero_grad()
        else:
            self.recent = dict(zip(self.recent, figures, strict=False))
            if opening and self.recent["margin"] > _TIGHT_MARGIN * self._discount:
                self._step_plainly(piece, batch.weight[: len(piece.x)])

    def after_rollout(self) -> None:
        schedule = self.schedule
        schedule.advance(self.recent["misfit"])
        if self.blown_up:
            self.guard.recover(schedule)
            self._start_afresh()
        else:
            if schedule.extra_discount and self.iteration % max(self.k_critic, self.k_actor) == 0:
                self._lower_discount()
            if self.iteration == schedule.end:
                self._end_round()
            elif self.iteration % _REVIEW_EVERY == 0:
                self._review()
        self._set_learning_rates()

    def metrics(self) -> dict[str, float]:
        return {
            "critic_loss": self.recent["critic_loss"],
            "actor_loss": self.recent["actor_loss"],
            "extra_discount": self.schedule.extra_discount,
            "setbacks": self.schedule.setbacks + self.schedule.reopenings,
        }

    def visited(self) -> tuple[Tensor, Tensor]:
        return self.particles.t.clamp_max(self.region.time_span or math.inf), self.particles.x

    def state_dict(self) -> dict[str, Any]:
        return {
            "schedule": asdict(self.schedule),
            "random": self.generator.get_state(),
            "refined": self.refined,
            "particles": [self.particles.t, self.particles.x],
            "fit": {"gram": self.fit.gram, "pending": self.fit.pending},
            "guard": {"kept": self.guard.kept, "suspicion": self.guard.suspicion},
            "recent": dict(self.recent),
            "plain_steps": [self.plain_steps.heading, self.plain_steps.stride],
            "last_round": self.last_round,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        like, gram = self.region.centre, state["fit"]["gram"]
        self.schedule = Schedule(**state["schedule"])
        self.generator.set_state(state["random"].cpu())
        self.refined = list(state["refined"])
        self.losses = self._losses(self.refined)
        self.particles.place(*state["particles"])
        self.fit.gram = None if gram is None else gram.to(like)
        self.fit.pending = [part.to(like) for part in state["fit"]["pending"]]
        self.guard.kept, self.guard.suspicion = list(state["guard"]["kept"]), state["guard"]["suspicion"]
        self.recent = dict(state["recent"])
        self.plain_steps.heading, self.plain_steps.stride = (part.to(like) for part in state["plain_steps"])
        self.last_round = {name: part.to(like) for name, part in state["last_round"].items()}

    @property
    def _discount(self) -> float:
        return self.system.discount + self.schedule.extra_discount

    @torch.no_grad()
    def _step_plainly(self, piece: States, weight: Tensor) -> None:
        """Move the location at the actor's cadence, in place of its optimiser."""
        if (self.iteration + 1) % self.k_actor == 0:
            features, gradient = (
                self.actor.features(piece.t, self.system.observe(piece.x))[0],
                self.actor.location.weight.grad,
            )
            assert gradient is not None
            speed = self.schedule.pace * (self.settings.actor_lr or _ACTOR_LR) / _ACTOR_LR
            self.plain_steps.step(features, gradient, weight, speed, self.team)
            self.actor.keep_plain()

    def _lower_discount(self) -> None:
        if self.recent["margin"] < _NO_MARGIN * self._discount:
            raise DivergedError(INFINITE_VALUE.format(discount=self._discount, own=self.system.discount))
        self.schedule.lower_discount(self.recent["margin"])

    def _review(self) -> None:
        if self.guard.review(self.schedule, self.team):
            self._start_afresh()
        # Late in a round there is no time to adjust to new scales.
        elif self.schedule.pace > 0.3:
            self._rescale()
            self._refine_sampling()

    def _refine_sampling(self) -> None:
        """If sampling the generator is noisy, spend more on the part that makes it so."""
        if len(self.refined) == len(PARTS) or self.losses.sampling.resolution.is_exact(self.system):
            return
        states = self.particles.draw(self.losses.sampling.states)

        def noise(refined: list[str]) -> float:
            return float(self.team.average(self._losses(refined).stencil_noise(*states, self.schedule.extra_discount)))

        if (now := noise(self.refined)) > _TOO_NOISY:
            helpful = [part for part in PARTS if part not in self.refined and noise([*self.refined, part]) < now / 2]
            self.refined = self.refined + helpful
            self.losses = self._losses(self.refined)

    def _rescale(self) -> None:
        t, x = self.particles.t, self.particles.x
        if rescaling.rescale_states(self.actor, self.critic, self.system, t, x, self.team):
            rescaling.admit_guides(self.critic, self.system, self.region, t, x, self.team)
            self._start_afresh()
            if self.schedule.rounds == 0:
                self.schedule.restart_round()
        if rescaling.rescale_actions(self.actor, self.system, t, x, self.team):
            self.actor_optimizer.state.clear()
            self.plain_steps.forget()

    def _end_round(self) -> None:
        networks, change = (self.actor, self.critic, self.system), math.inf
        if self.last_round:
            change = float(self.team.average(change_since(self.last_round, *networks)))
        self.last_round = record_answer(*networks, self.particles.t, self.particles.x, self.generator)
        if not change <= self.settings.tolerance:
            self.schedule.next_round()

    def _start_afresh(self) -> None:
        """Forget the statistics of networks that have been replaced or rescaled."""
        self.fit.forget()
        self.plain_steps.forget()
        self.actor_optimizer.state.clear()
        self.critic_optimizer.state.clear()

    def _losses(self, refined: list[str]) -> Losses:
        networks = self.actor, self.critic
        sampling = plan_sampling(self.system, *networks, self.settings.batch_size, refined)
        return Losses(self.system, self.region, *networks, self.gamma, sampling, self.generator)

    def _set_learning_rates(self) -> None:
        share, settings = self.schedule.pace * self.schedule.caution, self.settings
        self.actor_optimizer.param_groups[0]["lr"] = share * (settings.actor_lr or _ACTOR_LR)
        self.critic_optimizer.param_groups[0]["lr"] = share * (settings.critic_lr or _CRITIC_LR)
