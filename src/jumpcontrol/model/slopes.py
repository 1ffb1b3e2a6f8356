"""Gradients of functions that need not depend on their argument, wherever autograd is switched off."""

from collections.abc import Callable

import torch
from torch import Tensor

from jumpcontrol.model.calls import outside_inference


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Of the sum of `function(x)`, and so of each row's own result if the rows do not mix."""
    with outside_inference(), torch.enable_grad():
        total = function(leaf := x.detach().clone().requires_grad_()).sum()
        if not total.requires_grad:
            return torch.zeros_like(x)
        return torch.autograd.grad(total, leaf, materialize_grads=True)[0]
