"""The course of training: rounds of growing length, until one hardly changes the answer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.randomness import normal
from jumpcontrol.networks.answer import Answer
from jumpcontrol.solvers.generator import tuning

# A value and a divergence are held to a tenth of the action's tolerance.
_VALUE_WEIGHT = 10.0
_DIVERGENCE_WEIGHT = 10.0


@dataclass(frozen=True)
class Stage:
    """The settings of one iteration.

    Attributes:
        pace: the learning rates' share of their full size.
        shrinkage: a factor on the ridges of learned features.
        polishing: whether the returns have had long enough to choose among the solutions of the HJB equation.
        critic_rate, actor_rate: how far least squares goes towards a batch's minimum; None if no update is due.
    """

    pace: float
    shrinkage: float
    polishing: bool
    critic_rate: float | None
    actor_rate: float | None


@dataclass
class Rounds:
    """Where training stands.

    Attributes:
        fixed: the number of iterations asked for, or None to go on while training improves, within the `budget`.
        extra_discount: what is still added to the problem's own.
        by_residual: whether the residual leads, as it does at first with a horizon or many states.
        plain: whether learned features are still held back, as they are in a game.
        start, end: of the current round, over which the learning rates fall to zero.
        count: of the rounds before it.
        refined: whether the generator is sampled finely.
    """

    fixed: int | None
    budget: int
    extra_discount: float
    by_residual: bool
    plain: bool
    iteration: int = 0
    start: int = 0
    end: int = 0
    count: int = 0
    refined: bool = False

    def __post_init__(self) -> None:
        self.end = self.end or self.fixed or min(self.budget, tuning.ROUNDS[0])

    @property
    def pace(self) -> float:
        """The learning rates' share of their full size."""
        left = (self.end - self.iteration) / (self.end - self.start)
        return min(1.0, left / 0.8) ** 2 * tuning.ROUND_DECAY**self.count

    @property
    def reach(self) -> float:
        """Over how many rollouts slow components of the value are extrapolated: few while the policy is new."""
        return 0.5 * 1.03 ** min(self.iteration, 1000)

    @property
    def next_batches(self) -> int:
        """How many iterations the next rollout serves. Once the policy has settled, its returns age more slowly."""
        # While the residual leads they hardly count.
        times = 2.5 if self.count > 1 and self.by_residual else 1.5 if self.count > 1 or self.refined else 1
        return min(int(times * tuning.ITERATIONS_PER_ROLLOUT), self.end - self.iteration)

    def advance(self, k_critic: int, k_actor: int, early_shrinkage: float) -> Stage:
        """Count one iteration, and return its settings. `early_shrinkage` holds while the discount is raised."""
        pace, polishing = self.pace, self.count > 0 or self.iteration > (self.start + self.end) / 2
        self.iteration += 1
        rates = (None if self.iteration % cadence else max(0.01, 0.5 * pace**0.75) for cadence in (k_critic, k_actor))
        shrinkage = early_shrinkage if self.extra_discount else 1.0
        return Stage(pace, tuning.GAME_SHRINKAGE if self.plain else shrinkage, polishing, *rates)

    def lower_discount(self, own: float, margin: float, growth: float) -> None:
        """After a rollout. The first round begins only once the discount is the problem's `own`.

        `margin` is how much lower it could be before the policy's value became infinite, and `growth` is the rate of
        an instability that the margin may miss.
        """
        if not self.extra_discount:
            return
        length = self.fixed or self.budget
        left = max(1.0, (0.4 * length - self.iteration) / tuning.ITERATIONS_PER_ROLLOUT)
        total = own + self.extra_discount
        fall = tuning.DISCOUNT_FALL * min(total, max(1.5 * margin, 0.1 * total))
        fall = min(fall, tuning.CAUTIOUS_FALL * total) if total < tuning.NEAR_GROWTH * growth else fall
        self.extra_discount = max(0.0, min(total - fall, 0.999 * total * (own / total) ** (1 / left)) - own)
        if self.iteration < self.end:
            self.start, self.end = self.iteration, self.fixed or min(self.budget, self.iteration + tuning.ROUNDS[0])

    def review(self, loss: float, has_horizon: bool, is_large: bool) -> None:
        """Give up for good each shortcut with which the critic's `loss` has stayed large."""
        # Among many states the first policy may still be on its way, and returns could not take over from there.
        if not (has_horizon and is_large and self.iteration < sum(tuning.ROUNDS[:2])):
            self.by_residual &= loss < (tuning.LEADING_LOSS / 4**self.count if has_horizon else tuning.PLAIN_LOSS)
        self.plain &= loss < tuning.PLAIN_LOSS

    def refine(self, loss: float, noise: float, has_ended: bool, is_cheap: bool) -> None:
        """Sample the generator finely from now on, if its `noise` matters beside the `loss`."""
        if has_ended and (is_cheap or self.count >= 2):
            self.refined |= noise > tuning.NOISY + (0.25 if is_cheap else 2) * loss
        self.refined |= is_cheap and noise > tuning.VERY_NOISY + 2 * abs(loss)

    def slack(self, is_large: bool, has_entropy: bool) -> float:
        """How many tolerances this round may change the answer by, and still be the last."""
        if is_large:
            return tuning.EARLY_SLACK if self.count == 1 and not self.by_residual else 1
        return tuning.LATE_SLACK if self.count == 2 and not has_entropy else 1

    def add_round(self) -> None:
        """Add one if the budget leaves room for one that is longer than the last."""
        last, planned = self.end - self.start, tuning.ROUNDS[self.count + 1 : self.count + 2]
        if self.fixed is None and self.end + last < self.budget:
            length = min(planned[0] if planned else 2 * last, self.budget - self.end)
            self.start, self.end, self.count = self.end, self.end + length, self.count + 1


@torch.no_grad()
def record_answer(answer: Answer, t: Tensor, x: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
    policy = answer.policy(t, x)
    record = {"t": t, "x": x, "value": answer.value(t, x), "mean": answer.action(t, x)}
    if not policy.deterministic:
        record["u"], record["log_prob"] = policy.transform(normal(tuple(record["mean"].shape), generator, x))
    return record


@torch.no_grad()
def change_since(record: dict[str, Tensor], answer: Answer) -> Tensor:
    """The largest of the weighted squared changes in value, mean action and distribution."""
    t, x = record["t"], record["x"]
    changes = [
        _VALUE_WEIGHT * _relative(answer.value(t, x), record["value"]),
        _relative(answer.action(t, x), record["mean"]),
    ]
    if "u" in record:
        # Near zero, the KL divergence is half the variance of the log-ratio.
        ratio = (answer.policy(t, x).log_prob(record["u"]) - record["log_prob"]).nan_to_num(0, 0, 0)
        changes.append(
            _DIVERGENCE_WEIGHT
            * ratio.square().mean()
            / 2
            / max(1, answer.view.actions.low.numel() / ratio.shape[1] / 5)
        )
    return torch.stack(changes).max()


def _relative(new: Tensor, old: Tensor) -> Tensor:
    """Σ|new − old|² / Σ|new|², with each state's weight capped so that a few huge ones do not decide."""
    size = new.square().sum(1)
    weight = 1 / (size + size.quantile(0.75))
    return (((new - old).square().sum(1) * weight).sum() / (size * weight).sum()).nan_to_num(0)
