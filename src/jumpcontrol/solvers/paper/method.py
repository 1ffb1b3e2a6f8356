"""Algorithm 1. Neither network moves between its updates, so each loss covers many steps in one pass."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from jumpcontrol.errors import DivergedError
from jumpcontrol.model.randomness import normal, stream
from jumpcontrol.model.system import System
from jumpcontrol.networks.resnet import ResNetActor, ResNetCritic
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.simulator import confine, draw_steps
from jumpcontrol.solvers.paper.divergence import likely_cause
from jumpcontrol.solvers.paper.martingale import values_and_martingale
from jumpcontrol.solvers.paper.networks import build_networks, build_optimizer
from jumpcontrol.solvers.paper.plan import WARM_UP_UPDATES, make_plan, temperature
from jumpcontrol.solvers.paper.rollout import Piece, Trajectories, roll_out
from jumpcontrol.solvers.paper.score import accumulate_score
from jumpcontrol.solvers.paper.settings import PaperSettings
from jumpcontrol.solvers.paper.tape import Tape
from jumpcontrol.solvers.training.method import Method, Team

_VISITED_STATES = 4096


class PaperMethod(Method):
    """With r = (f − γ log π) δt, and I the martingale increment or zero:

        TD error    δ = r + e^(−βδt) V̄(t′, x′) − V(t, x) − I,          critic loss  mean δ²
        advantage   A = (r + e^(−βδt) V(t′, x′) − V(t, x)) / δt,       actor loss   −mean(A log π) / β

    Both cadences start afresh with each window, and the steps left over at its end teach nothing.
    """

    actor: ResNetActor
    critic: ResNetCritic
    target: ResNetCritic

    def __init__(
        self, system: System, region: Region, gamma: float, seed: int, team: Team, settings: PaperSettings
    ) -> None:
        self.system, self.region, self.gamma, self.team, self.settings = system, region, gamma, team, settings
        self.plan = make_plan(system, region, gamma, settings)
        self.k_critic, self.k_actor, self.polyak = settings.k_critic, settings.k_actor, settings.polyak
        self.actor, self.critic = build_networks(system, region, gamma, seed, settings, self.plan)
        self.target = copy.deepcopy(self.critic).requires_grad_(False)
        self.critic_optimizer = build_optimizer(settings.optimizer, self.critic)
        self.actor_optimizer = build_optimizer(settings.optimizer, self.actor.net, self.actor.flow)
        self._acting = Tape(self.actor.net, self.k_actor, self.plan.paths)
        slots = max(min(self.k_critic, self.k_actor), 2)
        self._online, self._lagging = (Tape(net.net, slots, self.plan.paths) for net in (self.critic, self.target))
        self._generator = stream(seed, "paper training", team.rank)
        self._decay = math.exp(-system.discount * self.plan.dt)
        # Rewards and values are kept in units of the critic's scale, so Adam's ε is negligible in any units.
        self._scale = self.critic.scale[:, None].clone()
        self._iteration = self._step = 0
        self._x = self._start()
        self._visited = [torch.cat([torch.zeros_like(self._x[:, :1]), self._x], 1)]
        self._totals = dict.fromkeys(("critic_loss", "actor_loss"), 0.0)
        self._metrics = dict(self._totals)
        self._follow_schedules()

    @property
    def iteration(self) -> int:
        return self._iteration

    @property
    def planned_iterations(self) -> int:
        return self.plan.iterations

    def next_rollout(self) -> Piece:
        system, plan = self.system, self.plan
        count = min(self.k_actor, plan.steps - self._step)
        draws = normal((count, system.agents, system.action_dim, plan.paths), self._generator, self._x)
        noises = draw_steps(system, count, plan.paths, plan.dt, self._generator)
        for tape in (self._acting, self._online, self._lagging):
            tape.look_up_weights()
        self._rollout = roll_out(system, self.actor, self._acting, self._x, self._step, plan.dt, draws, noises)
        return Piece(self._rollout, 0, count)

    def accumulate(self, piece: Piece, critic_due: bool) -> None:
        if piece.start == 0:
            self._begin(piece.whole)
        start, stop, settings = piece.start, piece.stop, self.settings
        inputs, rewards = piece.whole.inputs[start:stop], self._rewards[start:stop]
        if "corrected" in (settings.td_error, settings.advantage):
            graph, martingale = values_and_martingale(self.system, self.critic, piece, self.plan.dt, self._generator)
            values = graph.detach() / self._scale
            graph = (graph + martingale if settings.td_error == "corrected" else graph) / self._scale
            predictions = graph.detach()
        else:
            graph = None
            predictions = values = self._values(self._online, piece.whole, start, stop, keep=True)
        targets = self._values(self._lagging, piece.whole, start + 1, stop + 1)
        errors = rewards.add(targets, alpha=self._decay).sub_(predictions)
        self._errors.append(errors)
        if piece.first_step < self.plan.steps - self.plan.steps % self.k_critic:
            cotangent = errors * (-2 / (self.plan.paths * self.k_critic))
            if graph is None:
                self._online.backward(inputs, cotangent.unsqueeze(2))
            else:
                graph.backward(cotangent)
        if settings.advantage == "corrected":
            rewards -= martingale.detach() / self._scale
        # The last step waits for the critic's update, if one is due.
        self._drops.append(values[:-1].sub(values[1:], alpha=self._decay))
        if not critic_due:
            self._finish(piece)

    def after_critic_step(self, piece: Piece) -> None:
        self._finish(piece)

    def after_rollout(self) -> None:
        rollout, plan = self._rollout, self.plan
        loss = (torch.cat(self._errors) * self._scale).square().mean()
        self._totals["critic_loss"] += float(loss) * len(rollout.steps) / plan.steps
        self._guard(rollout)
        self._step += len(rollout.steps)
        self._x = rollout.x[-1]
        self._remember(rollout)
        if self._step == plan.steps:
            self._iteration, self._step, self._x = self._iteration + 1, 0, self._start()
            self._metrics, self._totals = self._totals, dict.fromkeys(self._totals, 0.0)
        self._follow_schedules()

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
            "generator": self._generator.get_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._iteration, self._step, self._x = state["iteration"], state["step"], state["x"].to(self._x)
        self._visited = [sample.to(self._x) for sample in state["visited"]]
        self._totals, self._metrics = dict(state["totals"]), dict(state["metrics"])
        self._generator.set_state(state["generator"].cpu())
        self._follow_schedules()

    def _start(self) -> Tensor:
        centre, spread = self.system.initial_state, self.settings.start_spread
        if spread is None:
            return self.region.sample(self.plan.paths, self._generator).to(centre)
        moved = centre + spread * normal((self.plan.paths, len(centre)), self._generator, centre)
        return confine(self.system, centre, moved)[0]

    def _begin(self, whole: Trajectories) -> None:
        self._rewards = (whole.log_policy * -self.gamma).add_(whole.rewards).mul_(self.plan.dt / self._scale)
        self._errors: list[Tensor] = []
        self._drops: list[Tensor] = []

    def _values(self, tape: Tape, whole: Trajectories, start: int, stop: int, keep: bool = False) -> Tensor:
        """`[stop − start, n, L]`, valid until the tape's next use. At the horizon, the terminal reward."""
        tape.forward(whole.inputs[start:stop], keep=keep)
        values = tape.outputs[: stop - start, :, 0]
        if self.system.horizon is not None and whole.first_step + stop > self.plan.steps:
            values[-1] = self.system.terminal_reward(whole.x[-1]).T / self._scale
        return values

    def _finish(self, piece: Piece) -> None:
        """Value the piece's last step. Once a batch of advantages is whole, take the actor's gradient."""
        whole = piece.whole
        if len(whole.steps) < self.k_actor:
            return
        values = self._values(self._online, whole, piece.stop - 1, piece.stop + 1)
        self._drops.append(values[:1].sub(values[1:], alpha=self._decay))
        if piece.stop == self.k_actor:
            advantages = (self._rewards - torch.cat(self._drops)) / self.plan.dt
            weight = -self.system.duration / (self.plan.paths * self.k_actor)
            accumulate_score(self.actor, self._acting, whole, advantages * weight)
            loss = -self.system.duration * float((advantages * self._scale * whole.log_policy).mean())
            self._totals["actor_loss"] += loss / (self.plan.steps // self.k_actor)

    def _guard(self, rollout: Trajectories) -> None:
        total = sum(self._totals.values())
        if self._step + len(rollout.steps) == self.plan.steps:
            # Weights spoiled by a window's last update would go unseen if the run ended there.
            total += sum(float(w.detach().sum()) for net in (self.actor, self.critic) for w in net.parameters())
        # All ranks must stop together, or the others would wait for ever.
        if not bool(self.team.average(self._x.new_tensor(0 * total)).isfinite()):
            cause = likely_cause(rollout, self.plan.dt)
            raise DivergedError(f"method=paper diverged in iteration {self._iteration + 1}: {cause}")

    def _remember(self, rollout: Trajectories) -> None:
        """Keep an even sample of the last window's states."""
        stride = math.ceil(self.plan.paths * self.plan.steps / _VISITED_STATES) | 1
        sample = torch.cat([values.flatten(0, 1)[::stride] for values in (rollout.t, rollout.x)], 1)
        self._visited = [*self._visited, sample][-math.ceil(self.plan.steps / self.k_actor) :]

    def _follow_schedules(self) -> None:
        plan, factor = self.plan, self.plan.rate_factor(self._iteration)
        updates = self._iteration * (plan.steps // self.k_actor) + self._step // self.k_actor
        rates = plan.critic_lr, plan.actor_lr, plan.flow_lr * (updates >= WARM_UP_UPDATES)
        groups = self.critic_optimizer.param_groups + self.actor_optimizer.param_groups
        for group, rate in zip(groups, rates, strict=False):
            group["lr"] = rate * factor
        self.actor.temperature.fill_(temperature(updates))
