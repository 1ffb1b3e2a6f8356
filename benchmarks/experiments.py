"""The paper's experiments: the runs that each needs, and its table beside the published numbers."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from jumpcontrol.experiment.folder import FINISHED
from jumpcontrol.experiment.tables import Cell, Table

# Guo, Hu, Yang and Zhu (arXiv:2604.05398). Table 2: dimension → control and value error.
TABLE2 = {1: (0.1441, 0.0034), 5: (0.3992, 0.0036), 20: (1.9205, 0.0046), 50: (4.9366, 0.0038)}
# Table 3: steps K → agents → control error, value error, minutes on an RTX 4090.
TABLE3 = {
    100: {
        2: (0.0300, 0.1853, 18.98),
        5: (0.0201, 0.1866, 40.67),
        10: (0.0330, 0.1490, 76.03),
        25: (0.0318, 0.1767, 205.76),
    },
    500: {
        2: (0.0081, 0.0617, 94.72),
        5: (0.00137, 0.0355, 202.19),
        10: (0.0176, 0.0447, 400.77),
        25: (0.0261, 0.0476, 1050.64),
    },
}
# In the paper's order.
FIGURES = {
    "lq-standard": ["problem=lq", "gamma=0"],
    "lq-standard-T100": ["problem=lq", "gamma=0", "evaluation.window=100"],
    "lq-entropy": ["problem=lq", "gamma=0.05"],
    "lq-convergent": ["problem=lq_convergent", "gamma=0"],
    "lq-periodic": ["problem=lq_periodic", "gamma=0.05"],
    "merton": ["problem=merton", "gamma=0"],
    "merton-entropy": ["problem=merton_entropy", "gamma=0.05"],
    "game": ["problem=game", "problem.agents=25"],
}

Outcomes = dict[str, list[dict[str, Any]]]


@dataclass(frozen=True)
class Experiment:
    """`cases` holds each row's overrides but for the seed; `table` takes each case's metrics by seed."""

    cases: dict[str, list[str]]
    table: Callable[[Outcomes], Table]


def table2(dims: Sequence[int]) -> Experiment:
    def table(outcomes: Outcomes) -> Table:
        rows = []
        for dim, runs in zip(dims, outcomes.values(), strict=True):
            control, value = TABLE2.get(dim, (None, None))
            errors = *_spread(runs, "error_control"), control, *_spread(runs, "error_value"), value
            rows.append([dim, *errors, _spread(runs, "train_seconds")[0], _statuses(runs)])
        errors = "KL", "KL sd", "paper's KL", "error_value", "error_value sd", "paper's error_value"
        return Table(["d", *errors, "train_seconds", "runs"], rows)

    common = ["problem=lq", "gamma=0.05", "evaluation.figures=false"]
    return Experiment({f"dim{dim}": [*common, f"problem.dim={dim}"] for dim in dims}, table)


def table3(method: str, agents: Sequence[int], steps: Sequence[int]) -> Experiment:
    """The default method has no time step, so one run stands beside the paper's rows for every K."""

    def case(count: int, k: int) -> str:
        return f"agents{count}-steps{k}" if method == "paper" else f"agents{count}"

    def overrides(count: int, k: int) -> list[str]:
        grid = [f"method.steps={k}", f"evaluation.steps={k}"] if method == "paper" else []
        return ["problem=game", f"problem.agents={count}", "evaluation.figures=false", *grid]

    def table(outcomes: Outcomes) -> Table:
        rows = []
        for k, count in grid:
            runs = outcomes[case(count, k)]
            control, value, minutes = TABLE3.get(k, {}).get(count, (None, None, None))
            errors = *_spread(runs, "error_control"), control, *_spread(runs, "error_value"), value
            seconds = _spread(runs, "train_seconds")[0]
            rows.append([k, count, *errors, seconds and seconds / 60, minutes, _statuses(runs)])
        errors = [name for key in ("error_control", "error_value") for name in (key, f"{key} sd", f"paper's {key}")]
        first = "K" if method == "paper" else "paper's K"
        return Table([first, "agents", *errors, "minutes", "paper's minutes", "runs"], rows)

    grid = [(k, count) for k in steps for count in agents]
    return Experiment({case(count, k): overrides(count, k) for k, count in grid}, table)


def figures(method: str) -> Experiment:
    def table(outcomes: Outcomes) -> Table:
        keys = "error_control", "error_value", "error_state", "train_seconds"
        rows = [[name, *(_spread(runs, key)[0] for key in keys), _statuses(runs)] for name, runs in outcomes.items()]
        return Table(["figure", *keys, "runs"], rows)

    cases = dict(FIGURES)
    if method == "paper":  # Algorithm 1 learns on the window that it is shown on, here with the same time step
        cases["lq-standard-T100"] = [*FIGURES["lq-standard-T100"], "method.window=100", "method.steps=10000"]
    return Experiment(cases, table)


def _spread(runs: list[dict[str, Any]], key: str) -> tuple[float | None, float | None]:
    """Mean and standard deviation over seeds. Nothing if a seed has no result: the rest would flatter."""
    values = [run.get(key) for run in runs]
    if any(run["status"] not in FINISHED for run in runs) or None in values:
        return None, None
    return statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None


def _statuses(runs: list[dict[str, Any]]) -> Cell:
    statuses = [run["status"] for run in runs]
    return ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))
