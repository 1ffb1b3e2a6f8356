"""Torch's fused Adam without the bookkeeping around it, which costs five times what a small step does."""

from typing import Any

import torch


class LeanAdam(torch.optim.Adam):
    """For parameters of one dtype on one device, all of which have a gradient at every step."""

    def __init__(self, groups: list[Any]) -> None:
        super().__init__(groups, lr=0.0, fused=True)

    def step(self, closure: Any = None) -> Any:
        if closure is not None or not self.state:
            return super().step(closure)
        for group in self.param_groups:
            weights = group["params"]
            states = [self.state[weight] for weight in weights]
            counts = [state["step"] for state in states]
            torch._foreach_add_(counts, 1)
            torch._fused_adam_(
                [weight.detach() for weight in weights],
                [weight.grad for weight in weights],
                [state["exp_avg"] for state in states],
                [state["exp_avg_sq"] for state in states],
                [],
                counts,
                lr=group["lr"],
                beta1=group["betas"][0],
                beta2=group["betas"][1],
                weight_decay=0.0,
                eps=group["eps"],
                amsgrad=False,
                maximize=False,
            )
        return None

    def zero_grad(self, set_to_none: bool = True) -> None:
        for group in self.param_groups:
            for weight in group["params"]:
                weight.grad = None
