"""The course of training: rounds of growing length, until one hardly changes the answer."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal
from jumpcontrol.networks.answer import Answer
from jumpcontrol.numerics.region import Region

# The rounds' lengths. Any further one is twice as long as the last. Each starts with a lower learning rate.
_ROUNDS, _DECAY = (128, 512, 1024, 2336), 0.7
# A value and a divergence are held to a third of the action's tolerance.
_STRICTER = 3.0
# The answer's squared error is taken to be at most so many times what the networks miss of their targets.
_AMPLIFIED = 100.0


@dataclass
class Schedule:
    """Where training stands.

    Attributes:
        start, end: of the current round, over which the learning rates fall to zero. `count` came before it.
        change: of the answer over the last round, relative and squared.
        error: an estimate of what further rounds would change.
        setbacks: how many rounds ended with a worse policy than an earlier one.
        loss: the critic's at the end of the last round.
        hopeless: whether more training seems of no use. A larger `budget` than the last overrules that.
        is_warm: whether it began from trained networks. Its steps are then smaller, and its second round is short too.
    """

    iteration: int = 0
    start: int = 0
    end: int = 0
    count: int = -1
    change: float = math.inf
    error: float = math.inf
    setbacks: int = 0
    loss: float = math.inf
    hopeless: bool = False
    budget: int = 0
    is_warm: bool = False

    @property
    def pace(self) -> float:
        """The learning rates' share of their full size."""
        left = (self.end - self.iteration) / max(1, self.end - self.start)
        return min(1.0, left / 0.8) * _DECAY ** (max(0, self.count - 1) + 2 * self.setbacks + 2 * self.is_warm)

    def plan(self, fixed: int | None, budget: int, tolerance: float) -> None:
        """Add a round if the last is over and more is to be done. A `fixed` number of iterations is one round."""
        self.hopeless, self.budget = self.hopeless and budget <= self.budget, budget
        if self.iteration < self.end or self.iteration >= (fixed or budget):
            return
        if fixed or not (self.hopeless or self.error <= tolerance):
            self.count += 1
            index = max(0, self.count - self.is_warm)
            length = _ROUNDS[min(index, len(_ROUNDS) - 1)] * 2 ** max(0, index + 1 - len(_ROUNDS))
            # A short last round would leave the answer worse than it found it.
            last = budget - self.iteration < 2 * length
            self.start, self.end = self.iteration, fixed or (budget if last else self.iteration + length)

    def review(self, change: float, loss: float, actor_loss: float) -> None:
        """Give up after a long round that left the critic's misses or the changes large, and hardly smaller."""
        self.hopeless = self.count >= 2 and (loss > max(1.0, 0.8 * self.loss) or change > max(0.5, 0.5 * self.change))
        self.change, self.error, self.loss = change, change, loss
        if self.count > 0:  # the change is about the error before the round, which a long one at least halves
            self.error = min(change / min(self.count, 2), _AMPLIFIED * max(loss, 10 * actor_loss))

    def confirm_start(self) -> None:
        """The round left the start's value as it was, and its policy a little worse. Its change was mostly noise."""
        self.error, self.hopeless = self.change / 3, self.count > 0

    def set_back(self) -> None:
        """Give up after the third."""
        self.setbacks += 1
        self.change, self.error, self.hopeless = math.inf, math.inf, self.setbacks >= 3
        self.end = min(self.end, self.iteration + 1) if self.hopeless else self.end


@torch.no_grad()
def change_between(
    old: Answer, new: Answer, region: Region, t: Tensor, x: Tensor, generator: torch.Generator
) -> Tensor:
    """The largest of the weighted squared changes in value, mean action, impulse and distribution.

    It is taken over the given states and as many starts.
    """
    t, x = torch.cat([t, 0 * t]), torch.cat([x, region.sample(len(x), generator)])
    policy = old.policy(t, x)
    some = (t, x) if policy.deterministic else (t[::8], x[::8])  # a flow's mean takes a quadrature
    changes = [
        _STRICTER * relative_change(new.value(t, x), old.value(t, x)),
        relative_change(new.action(*some), old.action(*some)),
    ]
    if (rule := new.impulse_rule) is not None:
        acts, impulse = rule(t, x)
        changes.append(relative_change(impulse * acts[:, None], old.impulse(t, x) * acts[:, None]))
    if new.average_reward is not None and old.average_reward is not None:
        changes.append(_STRICTER * relative_change(new.average_reward[None], old.average_reward[None]))
    if not policy.deterministic:
        # Near zero, the KL divergence is half the variance of the log-ratio.
        u, log_prob = policy.transform(normal((len(x), len(old.view.actions.low)), generator, x))
        ratio = (new.policy(t, x).log_prob(u) - log_prob).nan_to_num(0, 0, 0)
        changes.append(_STRICTER * ratio.square().mean() / 2 / max(1, u.shape[1] / ratio.shape[1] / 5))
    return torch.stack(changes).max()


def relative_change(new: Tensor, old: Tensor) -> Tensor:
    """Σ|new − old|² / Σ|new|², with the largest terms capped so that a few states far out do not decide."""
    size, change = new.square().sum(1), (new - old).square().sum(1)
    return change.minimum(change.quantile(0.95)).sum() / (size.minimum(size.quantile(0.95)).sum() + 1e-30)
