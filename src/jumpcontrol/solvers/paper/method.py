"""Algorithm 1. Neither network moves between its updates, so each loss covers many steps in one pass."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from jumpcontrol.errors import DivergedError, InputError
from jumpcontrol.model.randomness import normal, stream
from jumpcontrol.model.system import System
from jumpcontrol.networks.resnet import ResNetActor, ResNetCritic
from jumpcontrol.numerics.noise import draw_steps
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.simulator import confine
from jumpcontrol.solvers.paper.divergence import likely_cause
from jumpcontrol.solvers.paper.hyperparameters import WARM_UP_UPDATES, choose_hyperparameters, temperature
from jumpcontrol.solvers.paper.martingale import Martingale
from jumpcontrol.solvers.paper.networks import build_networks, build_optimizer
from jumpcontrol.solvers.paper.paired import replay
from jumpcontrol.solvers.paper.returns import returns_of
from jumpcontrol.solvers.paper.rollout import Segment, Transitions, roll_out
from jumpcontrol.solvers.paper.score import accumulate_score
from jumpcontrol.solvers.paper.settings import PaperSettings, obstacle
from jumpcontrol.solvers.paper.tape import Tape
from jumpcontrol.solvers.training.method import Method, Team

_VISITED_STATES = 4096


class PaperMethod(Method):
    """With G(V) = (f − γ log π) δt + e^(−βδt) V(t′, x′), and I the martingale increment:

        TD error    δ = G(V̄) − V(t, x), less I if corrected       critic loss  mean δ²
        advantage   A = (G(V) − b) / δt                           actor loss   −mean(A log π) / β

    The baseline b is V(t, x) if plain, V(t, x) + I if corrected, and G(V) of the replayed step if paired.
    Both cadences start afresh with each window, and the steps left over at its end teach nothing.
    """

    actor: ResNetActor
    critic: ResNetCritic
    target: ResNetCritic

    def __init__(
        self, system: System, region: Region, gamma: float, seed: int, team: Team, settings: PaperSettings
    ) -> None:
        self.system, self.region, self.gamma, self.team, self.settings = system, region, gamma, team, settings
        if reason := obstacle(system):
            raise InputError(reason)
        self.hyper = choose_hyperparameters(system, region, gamma, settings)
        self.k_critic, self.k_actor, self.polyak = settings.k_critic, settings.k_actor, settings.polyak
        self.actor, self.critic = build_networks(system, region, gamma, seed, settings, self.hyper)
        self.target = copy.deepcopy(self.critic).requires_grad_(False)
        self.critic_optimizer = build_optimizer(settings.optimizer, self.critic)
        self.actor_optimizer = build_optimizer(settings.optimizer, self.actor.net, self.actor.flow)
        self._actor_tape = Tape(self.actor.net, self.k_actor, self.hyper.paths)
        self._critic_tape = Tape(self.critic.net, min(self.k_critic, self.k_actor) + 1, self.hyper.paths)
        self._target_tape = Tape(self.target.net, 0, self.hyper.paths)
        self._rng = stream(seed, "paper training", team.rank)
        self._iteration = self._step = 0
        self._x = self._start()
        self._visited = [torch.cat([torch.zeros_like(self._x[:, :1]), self._x], 1)]
        self._totals = dict.fromkeys(("critic_loss", "actor_loss"), 0.0)
        self._metrics = dict(self._totals)
        self._apply_schedules()

    @property
    def iteration(self) -> int:
        return self._iteration

    @property
    def planned_iterations(self) -> int:
        return self.hyper.iterations

    def next_rollout(self) -> Segment:
        system, hyper = self.system, self.hyper
        count = min(self.k_actor, hyper.steps - self._step)
        draws = normal((count, system.agents, system.action_dim, hyper.paths), self._rng, self._x)
        noises = draw_steps(system, count, hyper.paths, hyper.dt, self._rng)
        for tape in (self._actor_tape, self._critic_tape, self._target_tape):
            tape.look_up_weights()
        x, restart = self._x, self._start() if system.states.can_exit else self._x
        self._rollout = roll_out(system, self.actor, self._actor_tape, x, self._step, hyper.dt, draws, noises, restart)
        return Segment(self._rollout, 0, count)

    def accumulate(self, segment: Segment, critic_due: bool) -> None:
        if segment.start == 0:
            self._prepare(segment.whole)
        settings, tape, steps = self.settings, self._critic_tape, slice(segment.start, segment.stop)
        inputs = segment.whole.inputs[segment.start : segment.stop + 1]
        tape.forward(inputs)
        values = tape.outputs[: len(segment), :, 0]
        returns = self._taken.given(tape.outputs[1 : len(inputs), :, 0], steps)
        errors = (self._taken.under(self._target_tape, steps) if self.polyak else returns) - values
        martingale = None
        if self._martingale is not None:
            is_detached = settings.detach_martingale or settings.td_error == "plain"
            martingale = self._martingale.detached(tape, steps) if is_detached else self._martingale.graph(steps)
            self._increments[steps] = martingale.detach()
            if settings.td_error == "corrected":
                errors -= self._increments[steps]
        self._errors[steps] = errors
        if segment.first_step < self.hyper.steps - self.hyper.steps % self.k_critic:
            cotangent = errors * (-2 / (self.hyper.paths * self.k_critic))
            tape.backward(inputs[:-1], cotangent.unsqueeze(2))
            if martingale is not None and martingale.requires_grad:
                martingale.backward(cotangent, inputs=list(self.critic.parameters()))
        self._advantages[steps] = returns - self._baseline(values, steps)
        if not critic_due:
            self._accumulate_actor(segment)

    def after_critic_step(self, segment: Segment) -> None:
        if not self.settings.advantage_before_update:
            last = slice(segment.stop - 1, segment.stop)
            values = self._critic_tape.evaluate(segment.whole.inputs[last.start : last.stop + 1])[:, :, 0]
            self._advantages[last] = self._taken.given(values[1:], last) - self._baseline(values[:1], last)
        self._accumulate_actor(segment)

    def after_rollout(self) -> None:
        rollout, hyper = self._rollout, self.hyper
        loss = (self._errors * self._unit).square().mean()
        self._totals["critic_loss"] += float(loss) * len(rollout.u) / hyper.steps
        self._check_finite(rollout)
        self._step += len(rollout.u)
        self._x = rollout.x[-1]
        self._remember(rollout)
        if self._step == hyper.steps:
            self._iteration, self._step, self._x = self._iteration + 1, 0, self._start()
            self._metrics, self._totals = self._totals, dict.fromkeys(self._totals, 0.0)
        self._apply_schedules()

    def metrics(self) -> dict[str, float]:
        """The losses' means over the last whole window."""
        return dict(self._metrics)

    def visited(self) -> tuple[Tensor, Tensor]:
        sample = torch.cat(self._visited)
        return sample[:, :1], sample[:, 1:]

    def state_dict(self) -> dict[str, Any]:
        return {
            "iteration": self._iteration,
            "step": self._step,
            "x": self._x.clone(),
            "visited": list(self._visited),
            "totals": dict(self._totals),
            "metrics": dict(self._metrics),
            "generator": self._rng.get_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._iteration, self._step, self._x = state["iteration"], state["step"], state["x"].to(self._x)
        self._visited = [sample.to(self._x) for sample in state["visited"]]
        self._totals, self._metrics = dict(state["totals"]), dict(state["metrics"])
        self._rng.set_state(state["generator"].cpu())
        self._apply_schedules()

    @property
    def _unit(self) -> Tensor:
        """Rewards and values are kept in the critic's own unit, so that Adam's ε is negligible in any units."""
        return self.critic.scale[:, None]

    def _start(self) -> Tensor:
        centre, spread = self.system.initial_state, self.settings.start_spread
        if spread is None:
            return self.region.sample(self.hyper.paths, self._rng).to(centre)
        moved = centre + spread * normal((self.hyper.paths, len(centre)), self._rng, centre)
        return confine(self.system, centre, moved)[0]

    def _prepare(self, rollout: Transitions) -> None:
        """All that a rollout's losses need and that does not depend on the critic's weights."""
        system, settings, dt = self.system, self.settings, self.hyper.dt
        terms = self.gamma, dt, self._unit, rollout.first_step + len(rollout.u) == self.hyper.steps
        self._taken = returns_of(system, rollout, *terms)
        if settings.advantage == "paired":
            self._replayed = returns_of(system, replay(system, self.actor, self._actor_tape, rollout, dt), *terms)
        is_corrected = "corrected" in (settings.td_error, settings.advantage)
        self._martingale = Martingale(system, self.critic, rollout, dt, self._rng) if is_corrected else None
        self._errors, self._advantages, self._increments = rollout.x.new_empty(3, *rollout.rewards.shape)

    def _baseline(self, values: Tensor, steps: slice) -> Tensor:
        """What the advantage takes off the return."""
        if self.settings.advantage == "paired":
            return self._replayed.under(self._critic_tape, steps)
        return values + self._increments[steps] if self.settings.advantage == "corrected" else values

    def _accumulate_actor(self, segment: Segment) -> None:
        if segment.stop < self.k_actor:
            return
        rollout, weights = segment.whole, self._advantages * (-self.region.duration / self.hyper.dt)
        accumulate_score(self.actor, self._actor_tape, rollout, weights / (self.hyper.paths * self.k_actor))
        loss = float((weights * self._unit * rollout.log_policy).mean())
        self._totals["actor_loss"] += loss / (self.hyper.steps // self.k_actor)

    def _check_finite(self, rollout: Transitions) -> None:
        total = sum(self._totals.values())
        if self._step + len(rollout.u) == self.hyper.steps:
            # Weights spoiled by a window's last update would go unseen if the run ended there.
            total += sum(float(w.detach().sum()) for net in (self.actor, self.critic) for w in net.parameters())
        # All ranks must stop together, or the others would wait for ever.
        if not bool(self.team.average(self._x.new_tensor(0 * total)).isfinite()):
            cause = likely_cause(rollout, self.hyper.dt)
            raise DivergedError(f"method=paper diverged in iteration {self._iteration + 1}: {cause}")

    def _remember(self, rollout: Transitions) -> None:
        """Keep an even sample of the last window's states."""
        stride = math.ceil(self.hyper.paths * self.hyper.steps / _VISITED_STATES) | 1
        sample = torch.cat([values.flatten(0, 1)[::stride] for values in (rollout.t, rollout.x)], 1)
        self._visited = [*self._visited, sample][-math.ceil(self.hyper.steps / self.k_actor) :]

    def _apply_schedules(self) -> None:
        hyper, factor = self.hyper, self.hyper.rate_factor(self._iteration)
        updates = self._iteration * (hyper.steps // self.k_actor) + self._step // self.k_actor
        rates = hyper.critic_lr, hyper.actor_lr, hyper.flow_lr * (updates >= WARM_UP_UPDATES)
        groups = self.critic_optimizer.param_groups + self.actor_optimizer.param_groups
        for group, rate in zip(groups, rates, strict=False):
            group["lr"] = rate * factor
        self.actor.temperature.fill_(temperature(updates))
