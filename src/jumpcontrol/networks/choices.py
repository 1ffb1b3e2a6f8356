"""The policy over a finite list of actions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# An action within single-precision rounding of a choice is that choice.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Categorical:
    """Each of n agents picks a row of `choices [K,m]`, with probabilities softmax(`logits [n,B,K]`).

    Actions are `[..., B, n·m]` and log-probabilities `[..., B, n]`. If it is `deterministic`, the policy stands for
    its likeliest row, and any noise is for exploration alone.
    """

    logits: Tensor
    choices: Tensor
    deterministic: bool

    @property
    def log_probabilities(self) -> Tensor:
        """`[B,n,K]`."""
        return self.logits.log_softmax(-1).transpose(0, 1)

    def entropy(self) -> Tensor:
        """`[B,n]`."""
        logs = self.log_probabilities
        return -(logs.exp() * logs.clamp_min(torch.finfo(logs.dtype).min)).sum(-1)

    def centre(self) -> Tensor:
        """The likeliest row."""
        return self._rows(self.logits.argmax(-1).transpose(0, 1))

    def mean(self) -> Tensor:
        """The likeliest row if the policy is deterministic, otherwise the mean action."""
        return self.centre() if self.deterministic else (self.log_probabilities.exp() @ self.choices).flatten(-2)

    def act(self, noise: Tensor) -> Tensor:
        return self._rows(self._index(noise))

    def transform(self, noise: Tensor, path_gradient: bool = False) -> tuple[Tensor, Tensor]:
        """The action for standard normal `noise`, which has no gradient, and its log-probability, which has."""
        index = self._index(noise)
        logs = self.log_probabilities.expand(*index.shape, -1)
        return self._rows(index), logs.gather(-1, index[..., None])[..., 0]

    def log_prob(self, u: Tensor) -> Tensor:
        """−∞ for an action that is not one of the rows."""
        gaps = u.unflatten(-1, (len(self.logits), 1, -1)) - self.choices
        matches = (gaps.abs() <= _ROUNDING * self.choices.abs().amax(0)).all(-1)
        return torch.where(matches, self.log_probabilities, -math.inf).amax(-1)

    def _index(self, noise: Tensor) -> Tensor:
        """`[..., B, n]`, as a quantile, so that nearby policies mostly pick the same row on the same noise."""
        level = torch.special.ndtr(noise.unflatten(-1, (len(self.logits), -1))[..., :1])
        below = self.log_probabilities.detach().exp().cumsum(-1)
        return (below[..., :-1] <= level * below[..., -1:]).sum(-1)

    def _rows(self, index: Tensor) -> Tensor:
        return self.choices[index].flatten(-2)
