"""The course of training: the discount is lowered, the critic is set free, and rounds of doubling length follow."""

from dataclasses import dataclass

_FIRST_ROUND = 400
# The share of the distance to an infinite value that the discount gives up in one iteration.
_APPROACH = 0.03
_RELEASE = 0.9


@dataclass
class Schedule:
    """Where training stands.

    A first policy can have an infinite value, as it has under an unstable drift, and the critic's equation
    then has a finite but wrong solution. Under a large enough discount every value is finite. So training
    starts with an `extra_discount`, and lowers it only as fast as the value stays in hand.

    Until then paths may stream out of the sampled states, and a flexible critic could make up whatever lies
    beyond. So its hidden features are held down by `shrinkage`, which then fades.

    Attributes:
        fixed: the number of iterations asked for, or None to go on while training improves.
        start, end: of the current round, over which the learning rates fall to zero.
        setbacks: blow-ups so far. Each halves the learning rates and the speed of the discount.
    """

    fixed: int | None
    budget: int
    extra_discount: float
    shrinkage: float = 1.0
    iteration: int = 0
    start: int = 0
    end: int = 0
    rounds: int = 0
    setbacks: int = 0

    def __post_init__(self) -> None:
        self.end = self.end or self.fixed or min(self.budget, _FIRST_ROUND)

    @property
    def caution(self) -> float:
        return 0.5**self.setbacks

    @property
    def pace(self) -> float:
        """The learning rates' share of their full size."""
        remaining = (self.end - self.iteration) / max(self.end - self.start, 1)
        return min(1.0, remaining / 0.8) ** 2 * 0.7**self.rounds

    def advance(self) -> None:
        self.iteration += 1
        if not self.extra_discount:
            self.shrinkage *= _RELEASE ** (self._hurry * self.caution)

    def lower_discount(self, margin: float) -> None:
        """`margin` is how much lower the discount could be before the current value became infinite."""
        self.extra_discount = max(0.0, self.extra_discount - _APPROACH * self._hurry * self.caution * margin)
        self.restart_round()

    def set_back(self, extra_discount: float) -> None:
        self.setbacks += 1
        self.extra_discount, self.shrinkage = extra_discount, 1.0
        self.restart_round()

    def restart_round(self) -> None:
        # Training keeps its last third for the learning rates to fall.
        self.start = min(self.iteration, (self.fixed or self.budget) * 2 // 3)
        if self.fixed is None:
            self.end = min(self.budget, self.iteration + _FIRST_ROUND * 2**self.rounds)

    def next_round(self) -> None:
        """Add a round twice as long as the last, if most of it fits into the budget."""
        if self.fixed is None and self.iteration + 0.6 * _FIRST_ROUND * 2 ** (self.rounds + 1) <= self.budget:
            self.rounds += 1
            self.start = self.iteration
            self.end = min(self.budget, self.iteration + _FIRST_ROUND * 2**self.rounds)

    @property
    def _hurry(self) -> float:
        """A short run gets through its opening sooner."""
        return min(8.0, max(1.0, _FIRST_ROUND / (self.fixed or self.budget)))
