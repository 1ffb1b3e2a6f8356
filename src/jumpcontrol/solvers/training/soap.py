"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

Published implementations would treat the leading axis of `[agents, inputs, outputs]` as a third side and
so mix the agents' gradients. Here every agent's matrix has a preconditioner of its own.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_REFRESH = 20
# A longer side is left unrotated, as its eigenvectors would cost more than they gain.
_LONGEST_SIDE = 300


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Any], lr: float, betas: tuple[float, float] = (0.9, 0.97)) -> None:
        """`betas` are the decay rates of the gradient's mean, and of its squares and covariances."""
        super().__init__(parameters, {"lr": lr})
        self.betas = betas

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._update(weight, weight.grad.nan_to_num(0, 0, 0).clamp(-1e12, 1e12), group["lr"])

    def _update(self, weight: Tensor, gradient: Tensor, lr: float) -> None:
        state, (momentum, memory) = self.state[weight], self.betas
        if not state:
            state.update(count=0, mean=torch.zeros_like(weight), square=torch.zeros_like(weight))
        count = state["count"] = state["count"] + 1
        for side, matrix in (("left", gradient), ("right", gradient.mT)):
            if 1 < matrix.shape[1] <= _LONGEST_SIDE:
                _track(state, side, matrix, memory)
        left, right = state.get("left_basis"), state.get("right_basis")
        both = torch.stack([gradient, state["mean"].lerp_(gradient, 1 - momentum)])
        both = both if left is None else left.mT @ both
        rotated, mean = both if right is None else both @ right
        size = state["square"].lerp_(rotated.square(), 1 - memory).sqrt()
        # The floor keeps rounding errors from being amplified; the clamp covers a basis that just turned.
        floor = 1e-7 * size.amax((1, 2), keepdim=True) + torch.finfo(size.dtype).tiny
        step = (mean / (size + floor)).mul_((1 - memory**count) ** 0.5 / (1 - momentum**count)).clamp_(-1, 1)
        step = step if left is None else left @ step
        weight.sub_(step if right is None else step @ right.mT, alpha=lr * min(1, count / 10))


def _track(state: dict[str, Any], side: str, matrix: Tensor, memory: float) -> None:
    """Update one side's covariance and, now and then, its eigenvectors."""
    if side not in state:
        state[side] = matrix @ matrix.mT * (1 - memory)
    else:
        state[side].baddbmm_(matrix, matrix.mT, beta=memory, alpha=1 - memory)
    if state["count"] not in (1, 4, 10) and state["count"] % _REFRESH:
        return
    covariance = state[side] / state[side].abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(matrix.dtype).tiny)
    basis = torch.linalg.eigh(covariance + 1e-12 * torch.eye(matrix.shape[1]).to(matrix)).eigenvectors.contiguous()
    if (old := state.get(f"{side}_basis")) is not None:
        overlap = (basis.mT @ old).square()
        state["square"] = overlap @ state["square"] if side == "left" else state["square"] @ overlap.mT
    state[f"{side}_basis"] = basis
