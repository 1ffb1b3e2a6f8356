"""The course of training: an opening that lowers the discount, then rounds of doubling length."""

from dataclasses import dataclass

_FIRST_ROUND = 400
# The share of the distance to an infinite value that the discount gives up in one iteration.
_APPROACH = 0.03
# With a larger squared residual than this the discount falls more slowly, down to a least share of its speed.
_GOOD_FIT = 1e-4
_LEAST_TRUST = 0.25
_RELEASE = 0.9


@dataclass
class Schedule:
    """Where training stands.

    A first policy can have an infinite value, as it has under an unstable drift, and the critic's equation
    then has a finite but wrong solution. Under a large enough discount every value is finite. So training
    opens with an `extra_discount`, and lowers it only as fast as the value stays in hand.

    Meanwhile paths may stream out of the sampled states, and a flexible critic could make up whatever lies
    beyond. So its flexible features are held down by `shrinkage`, which fades after the opening.

    Attributes:
        fixed: the number of iterations asked for, or None to go on while training improves.
        misfit: a running mean of the squared residual, free of sampling noise.
        start, end: of the current round, over which the learning rates fall to zero.
        setbacks: blow-ups so far. Each halves the learning rates and the speed of the opening.
        reopenings: times that training has landed on a wrong solution. Each cuts them to three tenths.
    """

    fixed: int | None
    budget: int
    extra_discount: float
    shrinkage: float = 1.0
    misfit: float = 1e-2
    iteration: int = 0
    start: int = 0
    end: int = 0
    rounds: int = 0
    setbacks: int = 0
    reopenings: int = 0

    def __post_init__(self) -> None:
        self.end = self.end or self.fixed or min(self.budget, _FIRST_ROUND)

    @property
    def caution(self) -> float:
        return 0.5**self.setbacks * 0.3**self.reopenings

    @property
    def pace(self) -> float:
        """The learning rates' share of their full size."""
        remaining = (self.end - self.iteration) / max(self.end - self.start, 1)
        return min(1.0, remaining / 0.8) ** 2 * 0.7**self.rounds

    @property
    def is_early(self) -> bool:
        """Whether there is still time to be careful, or to start again."""
        return self.iteration < self._length / 3

    def advance(self, misfit: float) -> None:
        self.iteration += 1
        self.misfit += 0.2 * (misfit - self.misfit)
        if not self.extra_discount:
            self.shrinkage *= _RELEASE ** (self._hurry * self.caution)

    def lower_discount(self, margin: float) -> None:
        """`margin` is how much lower the discount could be before the current value became infinite."""
        trust = max(_LEAST_TRUST, (_GOOD_FIT / max(self.misfit, _GOOD_FIT)) ** 0.5)
        speed = _APPROACH * self._hurry * self.caution * (trust if self.is_early else 1.0)
        self.extra_discount = max(0.0, self.extra_discount - speed * margin)
        self.restart_round()

    def return_to(self, extra_discount: float) -> None:
        self.extra_discount, self.shrinkage = extra_discount, 1.0
        self.restart_round()

    def restart_round(self) -> None:
        # Training keeps its last third for the learning rates to fall.
        self.start = min(self.iteration, self._length * 2 // 3)
        if self.fixed is None:
            self.end = min(self.budget, self.iteration + _FIRST_ROUND * 2**self.rounds)

    def next_round(self) -> None:
        """Add a round twice as long as the last, if most of it fits into the budget."""
        if self.fixed is None and self.iteration + 0.6 * _FIRST_ROUND * 2 ** (self.rounds + 1) <= self.budget:
            self.rounds += 1
            self.start = self.iteration
            self.end = min(self.budget, self.iteration + _FIRST_ROUND * 2**self.rounds)

    @property
    def _length(self) -> int:
        return self.fixed or self.budget

    @property
    def _hurry(self) -> float:
        """A short run gets through its opening sooner."""
        return min(8.0, max(1.0, _FIRST_ROUND / self._length))
