"""A known solution, against which a learned one is measured."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.networks.base import ActionLaw
from jumpcontrol.problems.references.policies import Control, Gaussian, OptimalPolicy


@dataclass(frozen=True)
class Reference:
    """Each agent's value `[B,n]` and the policy at `t [B,1]`, `x [B,d]` in float64 on the CPU."""

    value: Callable[[Tensor, Tensor], Tensor]
    policy: Callable[[Tensor, Tensor], OptimalPolicy | ActionLaw]

    @classmethod
    def closed_form(
        cls,
        value: Callable[[Tensor, Tensor], Tensor],
        action: Callable[[Tensor, Tensor], Tensor],
        covariance: float | Tensor | None = None,
    ) -> "Reference":
        """From `value(t, x)`, `[B]` or `[B,n]`, and `action(t, x)`, shaped like `u`.

        With a `covariance`, a number or `[m,m]`, the policy is Gaussian and `action` is its mean.
        """

        def policy(t: Tensor, x: Tensor) -> OptimalPolicy:
            u = action(t, x).reshape(len(x), -1)
            if covariance is None:
                return Control(u)
            matrix = torch.as_tensor(covariance, dtype=u.dtype)
            matrix = matrix * torch.eye(u.shape[1], dtype=u.dtype) if matrix.ndim == 0 else matrix
            return Gaussian(u, torch.linalg.cholesky(matrix))

        return cls(lambda t, x: value(t, x).reshape(len(x), -1), policy)
