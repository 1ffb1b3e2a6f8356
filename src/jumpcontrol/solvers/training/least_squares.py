"""Recursive least squares for a network's last layer."""

from functools import cache

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from jumpcontrol.solvers.training.method import Team

# From this many features on, their products are the largest cost of an iteration.
_MANY_FEATURES = 200
_thread_pools = cache(ThreadpoolController)


class LeastSquares:
    """Gauss–Newton steps on a sum of squares, whose curvature forgets old batches geometrically."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.gram: Tensor | None = None
        self.pending: list[Tensor] = []

    def add(self, rows: Tensor, errors: Tensor) -> None:
        """The derivatives `[n,N,P]` of the `errors [n,N,c]` in the weights. Their noises must be independent."""
        sums = [_gram(rows), rows.mT @ errors, rows.new_ones(())]
        self.pending = [a + b for a, b in zip(self.pending, sums, strict=True)] if self.pending else sums

    def step(self, weights: Tensor, rate: float, ridge: Tensor, damping: Tensor | float = 0.0) -> None:
        """Move `weights [n,P,c]` by the share `rate` of the way to the minimum for the batches since the last step.

        `ridge [·,P,1]` penalises each weight and `damping` its change, relative to its feature's sum of squares.
        """
        gram, gradient = (
            self.team.average(total / self.pending[-1]).nan_to_num(0, 0, 0) for total in self.pending[:-1]
        )
        self.pending = []
        self.gram = gram if self.gram is None else self.gram.lerp(gram, rate)
        size = self.gram.diagonal(dim1=1, dim2=2).sqrt()[..., None]
        # A feature that is zero throughout has only rounding errors to offer.
        inverse = torch.where(size > 1e-12 * size.amax(1, keepdim=True), 1 / size, 0.0)
        matrix = self.gram * inverse * inverse.mT
        matrix.diagonal(dim1=1, dim2=2).add_((ridge + damping)[..., 0] + 400 * torch.finfo(gram.dtype).eps)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        direction = torch.cholesky_solve(gradient * inverse + ridge * size * weights, factor)
        weights.sub_(torch.where(failed[:, None, None] == 0, inverse * direction, 0), alpha=rate)

    def state_dict(self) -> dict[str, list[Tensor]]:
        return {"gram": [] if self.gram is None else [self.gram], "pending": self.pending}

    def load_state_dict(self, state: dict[str, list[Tensor]], like: Tensor) -> None:
        self.gram = state["gram"][0].to(like) if state["gram"] else None
        self.pending = [part.to(like) for part in state["pending"]]


def _gram(rows: Tensor) -> Tensor:
    """NumPy computes only half of a symmetric product, and so beats torch unless that has many threads."""
    if len(rows) > 1 or rows.shape[-1] < _MANY_FEATURES or not rows.is_cpu or torch.get_num_threads() > 2:
        return rows.mT @ rows
    matrix = rows[0].detach().numpy()
    # Its idle threads would compete with torch's.
    with _thread_pools().select(internal_api="openblas").limit(limits=1):
        return torch.from_numpy(matrix.T @ matrix)[None]
