"""The LightningModule: when the critic, its target and the actor move, whichever method gives the losses."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from jumpcontrol.solvers.training.method import Method, Rollout, Team


class ActorCritic(LightningModule):
    """Steps the critic every `k_critic` and the actor every `k_actor` steps of the method's clock.

    After each step of the critic ψ, the target follows: ψ̄ ← polyak·ψ̄ + (1 − polyak)·ψ.
    """

    def __init__(self, method: Method, team: Team | None = None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.method = method
        self.team = team or Team()
        self.actor = method.actor
        self.critic = method.critic
        self.target = method.target

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.method.critic_optimizer, self.method.actor_optimizer]

    def training_step(self, rollout: Rollout) -> None:
        method = self.method
        start, length = 0, len(rollout)
        while start < length:
            clock = rollout.first_step + start
            to_critic = method.k_critic - clock % method.k_critic
            to_actor = method.k_actor - clock % method.k_actor
            steps = min(to_critic, to_actor, length - start)
            piece = rollout if steps == length else rollout[start : start + steps]
            method.accumulate(piece, steps == to_critic)
            if steps == to_critic:
                self._step(method.critic_optimizer)
                self._move_target()
                method.after_critic_step(piece)
            if steps == to_actor:
                self._step(method.actor_optimizer)
            start += steps
        method.after_rollout()

    def rank_state(self) -> dict[str, Any]:
        """What differs between ranks, and Lightning therefore does not save. Between two updates, gradients do."""
        return {
            "gradients": {name: p.grad for name, p in self.named_parameters() if p.grad is not None},
            "method": self.method.state_dict(),
            "random": torch.get_rng_state(),
        }

    def load_rank_state(self, state: dict[str, Any]) -> None:
        for name, parameter in self.named_parameters():
            gradient = state["gradients"].get(name)
            parameter.grad = None if gradient is None else gradient.to(parameter, copy=True)
        self.method.load_state_dict(state["method"])
        torch.set_rng_state(state["random"])

    def snapshot(self) -> dict[str, Any]:
        """All that one rank needs to go on, for training without a Trainer."""
        optimizers = [optimizer.state_dict() for optimizer in self.configure_optimizers()]
        return {"networks": dict(self.state_dict()), "optimizers": optimizers, **self.rank_state()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.load_state_dict(snapshot["networks"])
        for optimizer, state in zip(self.configure_optimizers(), snapshot["optimizers"], strict=True):
            optimizer.load_state_dict(state)
        self.load_rank_state(snapshot)

    def _step(self, optimizer: torch.optim.Optimizer) -> None:
        # The bare optimiser: Lightning's wrapper costs as much as a small step and only adds `global_step`.
        if self.team.size > 1:
            parameters = [p for group in optimizer.param_groups for p in group["params"]]
            self._average([p.grad for p in parameters if p.grad is not None])
        optimizer.step()
        optimizer.zero_grad()

    def _average(self, gradients: list[Tensor]) -> None:
        if not gradients:
            return
        mean = self.team.average(torch.cat([gradient.flatten() for gradient in gradients]))
        for gradient, part in zip(gradients, mean.split([g.numel() for g in gradients]), strict=True):
            gradient.copy_(part.view(gradient.shape))

    def _move_target(self) -> None:
        if self.target is not None:
            follow = get_ema_multi_avg_fn(self.method.polyak)
            follow(list(self.target.parameters()), list(self.critic.parameters()), None)
