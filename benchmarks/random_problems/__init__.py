"""Seeded random problems with known answers, of the kinds that trouble solvers.

Seeds below `HELD_OUT` are for development. The others are for measuring a finished solver, once.
docs/results.md says which of those have been spent.
"""

from benchmarks.random_problems import formulas, keywords, planes, sums
from benchmarks.random_problems.base import Draws, RandomProblem

HELD_OUT = 1010

# Each kind with its class, and the least and the most states that it is drawn with.
_FEW = {
    "strong curvature": (formulas.Saver, 1, 1),
    "kinked cost": (sums.Inventory, 1, 2),
    "heavy terminal penalty, no noise": (formulas.Liquidation, 1, 1),
    "distant optimum": (sums.Peaks, 1, 2),
    "nonlinear oscillator": (planes.Oscillator, 2, 2),
    "gamma": (sums.SoftWells, 1, 2),
    "curvature and a factor": (formulas.Timing, 2, 2),
    "switching": (sums.Thrust, 1, 2),
    "growth, small discount": (sums.Growth, 1, 1),
    "jumps, exponential utility": (formulas.Reinsurance, 1, 1),
    "narrow start, no noise": (planes.Epidemic, 2, 2),
    "kinked payoff": (sums.Bonus, 1, 2),
    "heavy terminal penalty, units": (formulas.Docking, 2, 2),
    "small discount": (sums.PatientWells, 1, 2),
    "predator and prey": (planes.Harvest, 2, 2),
}
_MANY = {
    "coupled wells": (sums.Wells, 5, 12),
    "Cole-Hopf": (formulas.Targets, 5, 30),
    "jumps": (sums.JumpingWells, 5, 10),
    "distant optimum": (sums.Peaks, 5, 6),
    "gamma": (sums.SoftWells, 5, 8),
    "kinked cost": (sums.Inventory, 5, 8),
    "heavy terminal penalty, units": (formulas.Docking, 6, 10),
    "kinked payoff": (sums.Bonus, 5, 8),
    "switching": (sums.Thrust, 5, 6),
}
KEYWORDS = {
    "exit": (keywords.Survival, 5, 10),
    "reflect": (keywords.Workloads, 5, 8),
    "constrain": (keywords.Households, 5, 6),
    "wrap": (keywords.Rotors, 5, 6),
    "integer_states": (keywords.Regimes, 5, 8),
    "stopping": (keywords.Basket, 5, 10),
    "action_choices": (keywords.Switches, 5, 5),
    "average_reward": (keywords.LongRun, 5, 8),
    "discount_0": (keywords.Escape, 5, 10),
}
_FEW_KEYWORDS = {kind: (make, 1, 2) for kind, (make, _, _) in KEYWORDS.items()} | {"ruin": (keywords.Dividends, 1, 1)}
# Seeds take these in turn: a third have five or more states, and a third use a keyword.
_TURNS = [_FEW, _MANY, _FEW, _FEW_KEYWORDS, _MANY, _FEW, _FEW, KEYWORDS, _FEW_KEYWORDS]


def random_problem(seed: int) -> RandomProblem:
    """The kinds come round in a fixed order, so that any forty seeds in a row hold most of them."""
    rounds, turn = divmod(seed, len(_TURNS))
    kinds = _TURNS[turn]
    earlier = rounds * _TURNS.count(kinds) + _TURNS[:turn].count(kinds)
    kind = list(kinds)[earlier % len(kinds)]
    return _drawn(f"random_{seed}", kind, seed, *kinds[kind])


def keyword_problem(keyword: str) -> RandomProblem:
    """One fixed problem with five or more states for each of `KEYWORDS`."""
    return _drawn(keyword, keyword, 0, *KEYWORDS[keyword])


def _drawn(name: str, kind: str, seed: int, make: type[RandomProblem], least: int, most: int) -> RandomProblem:
    draws = Draws(seed, least)
    draws.dim = int(draws.random.integers(least, most + 1))
    problem = make(draws)
    problem.name, problem.kind = name, kind
    return problem
