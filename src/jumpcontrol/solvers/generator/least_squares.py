"""Recursive least squares for the critic's last layer."""

from collections.abc import Callable

import torch
from torch import Tensor

# The share of the residual that a flexible feature is expected to explain; it sets their ridge.
_HIDDEN_SHARE = 0.1
_PLAIN_SHARE = 1e-5
# Flexible features that the residual can all but do without would only spoil the extrapolation.
_LEAST_SHRINKAGE = 1e-5


class LeastSquares:
    """Minimises the mean squared residual r = reward + Ψ·weights, forgetting old batches geometrically.

    The residual is linear in the weights, so a step goes straight to the minimum, however small the
    discount or stiff the dynamics. Plain features are free and flexible ones are shrunk: where the states
    seen leave V undetermined, as they do its growth at infinity, the plain explanation wins.
    """

    def __init__(self, flexible: Tensor) -> None:
        self.flexible = flexible
        self.gram: Tensor | None = None
        self.pending: list[Tensor] = []

    def add(self, rows: Tensor, residuals: Tensor, partners: Tensor) -> None:
        """Rows Ψ `[n,N,P]` with their residuals `[n,N]`, and residuals `partners` free of Ψ's noise."""
        count = rows.shape[1]
        sums = [
            rows.mT @ rows / count,
            rows.mT @ partners[..., None] / count,
            residuals.square().mean(1) / count,
        ]
        sums.append(rows.new_ones(()))
        self.pending = [a + b for a, b in zip(self.pending, sums, strict=True)] if self.pending else sums

    def step(
        self,
        weights: Tensor,
        rate: float,
        shrinkage: float,
        remember: bool,
        average: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """New weights `[n,P,1]`, with the batches added since the last step counting for `rate`.

        While the equation itself is changing, do not `remember`: old batches would hold back the very
        directions in which it is close to singular.
        """
        gram, gradient, variance = (average(total / self.pending[-1]) for total in self.pending[:-1])
        self.pending = []
        self.gram = gram if self.gram is None or not remember else self.gram.lerp(gram, rate)
        size = self.gram.diagonal(dim1=1, dim2=2).sqrt()[..., None]
        # A feature that the generator annihilates, or one switched off, has only rounding errors to offer.
        inverse = torch.where(size > 1e-12 * size.amax(1, keepdim=True), 1 / size, 0.0)
        least = 200 * torch.finfo(gram.dtype).eps
        ridge = (least + rate * variance.clamp_max(0.01) / _HIDDEN_SHARE**2)[:, None, None]
        ridge = torch.where(self.flexible[:, None], ridge + max(shrinkage, _LEAST_SHRINKAGE), _PLAIN_SHARE * ridge)
        matrix = self.gram * inverse * inverse.mT + torch.diag_embed(ridge[..., 0] + least)
        direction = torch.linalg.solve_ex(matrix, gradient * inverse + ridge * size * weights).result
        return weights - rate * inverse * direction

    def forget(self) -> None:
        self.gram, self.pending = None, []
