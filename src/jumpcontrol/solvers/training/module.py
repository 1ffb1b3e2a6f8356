"""The LightningModule: when the critic, its target and the actor move, whichever method gives the losses."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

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

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Lightning calls this before it trains, which would drop the gradients that `restore` put back."""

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

    def snapshot(self) -> dict[str, Any]:
        """All that this process needs to go on bit for bit. Between two updates, that includes gradients."""
        return {
            "networks": dict(self.state_dict()),
            "gradients": {name: p.grad for name, p in self.named_parameters() if p.grad is not None},
            "optimizers": [optimizer.state_dict() for optimizer in self.configure_optimizers()],
            "method": self.method.state_dict(),
            "random": torch.get_rng_state(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.load_state_dict(snapshot["networks"])
        for name, parameter in self.named_parameters():
            gradient = snapshot["gradients"].get(name)
            parameter.grad = None if gradient is None else gradient.to(parameter, copy=True)
        for optimizer, state in zip(self.configure_optimizers(), snapshot["optimizers"], strict=True):
            optimizer.load_state_dict(state)
        self.method.load_state_dict(snapshot["method"])
        torch.set_rng_state(snapshot["random"])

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

    @torch.no_grad()
    def _move_target(self) -> None:
        if self.target is not None:
            followers: list[Tensor] = list(self.target.parameters())
            torch._foreach_lerp_(followers, list(self.critic.parameters()), 1 - self.method.polyak)
