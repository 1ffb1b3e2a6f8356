"""Errors, verdicts and times of `solve` with its defaults, against known answers: `make accuracy`."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import joblib
import torch

from benchmarks import cases
from benchmarks.random_problems import HELD_OUT, KEYWORDS
from benchmarks.score import OUTCOMES, Score, problem_named, solve_and_score
from benchmarks.suites import SUITES, Trial
from jumpcontrol import DivergedError, Solution, solve
from jumpcontrol.experiment.tables import Cell, Table
from jumpcontrol.model.system import System
from jumpcontrol.reporting.errors import measure_errors

# A run that is further off than this, in value or in mean action, must not be called converged.
WRONG = 1e-2
_ERRORS = ("error_value", "error_mean_control", "KL")
# Suites whose problems carry their own truth and limits, and are judged by `benchmarks.score`.
SCORED = {
    "cases": cases.NAMES,
    "keywords": list(KEYWORDS),
    "random": [f"random_{seed}" for seed in range(40)],
    "held_out": [f"random_{HELD_OUT + seed}" for seed in range(40)],
}


def run_trial(suite: str, name: str, seed: int, settings: Sequence[str] = ()) -> dict[str, Any]:
    torch.set_num_threads(1)
    trial: Trial = SUITES[suite]()[name]
    case, began = trial.case(), time.perf_counter()
    problem, overrides = case.problem(), [*trial.overrides, *settings, "evaluation.errors=false"]
    outcome: dict[str, Any] = {"name": name, "seed": seed}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solution = solve(problem, gamma=case.gamma, seed=seed, overrides=overrides)
    except DivergedError:
        return outcome | {"status": "diverged", "seconds": time.perf_counter() - began}
    outcome |= {"status": solution.status, "seconds": time.perf_counter() - began}
    outcome["iterations"] = solution.metrics["iterations"]
    if case.reference is None:
        return outcome
    networks = System(problem, torch.float64), solution._contents.actor, solution._contents.critic
    errors = measure_errors(*networks, case.reference, case.gamma, seed, case.window, case.steps)
    outcome |= errors | {"KL": errors["error_control"] if case.gamma else None}
    return outcome | (_absolute_errors(solution, case.reference) if trial.absolute else {})


def _absolute_errors(solution: Solution, reference: Any) -> dict[str, float]:
    """Means along the policy's paths. The control's error is the length of the vector, not one coordinate."""
    paths = solution.simulate(256, steps=50)
    t, x = paths.times.repeat(256)[:, None].double(), paths.states.flatten(0, 1).double()
    value = solution.value(t, x) - reference.value(t, x)[:, 0]
    control = solution.action(t, x) - reference.policy(t, x).mean()
    return {"value_mae": value.abs().mean().item(), "control_mae": control.norm(dim=1).mean().item()}


def is_wrongly_converged(outcome: dict[str, Any]) -> bool:
    """A problem with no reference here has an infinite value, so no answer to it is right."""
    errors = [outcome.get(key, torch.inf) for key in _ERRORS[:2]]
    return outcome["status"] == "converged" and not all(error <= WRONG for error in errors)


def summary(suite: str, outcomes: list[dict[str, Any]], seeds: Sequence[int]) -> Table:
    rows: list[list[Cell]] = []
    for name in dict.fromkeys(outcome["name"] for outcome in outcomes):
        runs = [outcome for outcome in outcomes if outcome["name"] == name]
        statuses = [run["status"] for run in runs]
        verdict = ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))
        worst = [_worst(runs, key) for key in (*_ERRORS, "iterations")]
        rows.append([name, verdict, *worst, round(max(run["seconds"] for run in runs))])
    caption = f"{suite}: the worst of seeds {', '.join(map(str, seeds))}. Errors are relative and squared."
    return Table(["problem", "status", *_ERRORS, "iterations", "seconds"], rows, caption)


def _worst(runs: list[dict[str, Any]], key: str) -> Cell:
    values = [run[key] for run in runs if run.get(key) is not None]
    return max(values, key=lambda value: value if value == value else torch.inf, default=None)


def measure(suite: str, options: argparse.Namespace) -> tuple[Table, list[str], int]:
    """The table of a suite with references, some lines to print below it, and how many runs were wrong."""
    names = [name for name in SUITES[suite]() if name.startswith(tuple(options.only))]
    seeds, outcomes, lines = options.seeds or [0, 1, 2], [], []
    jobs = [joblib.delayed(run_trial)(suite, name, seed, options.set) for name in names for seed in seeds]
    for outcome in joblib.Parallel(options.jobs, return_as="generator")(jobs):
        outcomes.append(outcome)
        figures = ", ".join(f"{k} {v:.2g}" for k, v in outcome.items() if isinstance(v, float))
        print(f"{outcome['name']}, seed {outcome['seed']}: {outcome['status']}, {figures}", file=sys.stderr)
    if absolute := [outcome for outcome in outcomes if "value_mae" in outcome]:
        value, control = (_worst(absolute, key) for key in ("value_mae", "control_mae"))
        lines.append(f"{absolute[0]['name']}: mean absolute errors {value:.2g} (value), {control:.2g} (control)")
    wrong = sum(map(is_wrongly_converged, outcomes))
    lines.append(f"called converged with an error above {WRONG}: {wrong} of {len(outcomes)} runs")
    return summary(suite, outcomes, seeds), lines, wrong


def run_scored(name: str, seed: int, settings: Sequence[str]) -> Score:
    torch.set_num_threads(1)
    return solve_and_score(name, seed, settings)


def measure_scored(suite: str, options: argparse.Namespace) -> tuple[Table, list[str], int]:
    """The same for one of `SCORED`, with a row for every run."""
    names = [name for name in SCORED[suite] if name.startswith(tuple(options.only))]
    runs, rows = [(name, seed) for name in names for seed in options.seeds or [0]], []
    jobs = [joblib.delayed(run_scored)(name, seed, options.set) for name, seed in runs]
    for (name, seed), run in zip(runs, joblib.Parallel(options.jobs, return_as="generator")(jobs), strict=True):
        print(f"{name}, seed {seed}: {run}", file=sys.stderr)
        problem, errors = problem_named(name), [run.errors.get(key) for key in ("value", "centred", "action")]
        about = [name, getattr(problem, "kind", ""), problem.state_dim, seed]
        rows.append([*about, run.outcome, run.method, *errors, round(run.seconds)])
    columns = ["problem", "kind", "states", "seed", "outcome", "method", "value", "centred", "action", "CPU seconds"]
    outcomes = [row[columns.index("outcome")] for row in rows]
    tally = f"of {len(rows)} runs: " + ", ".join(f"{outcomes.count(outcome)} {outcome}" for outcome in OUTCOMES)
    caption = f"{' '.join([suite, *options.set])}. Errors are relative and squared."
    return Table(columns, rows, caption), [tally], outcomes.count("WRONG")


def main(arguments: Sequence[str] | None = None) -> int:
    parser, known = argparse.ArgumentParser(description=__doc__), [*SUITES, *SCORED]
    parser.add_argument("suites", nargs="*", default=["examples"], help=f"any of {', '.join(known)}")
    parser.add_argument("--seeds", type=int, nargs="+", help=f"0 1 2 by default; 0 for {', '.join(SCORED)}")
    parser.add_argument("--only", nargs="+", default=[""], help="problems whose names start with one of these")
    parser.add_argument("--set", nargs="+", default=[], help="settings for every run, such as method=grid")
    parser.add_argument("--jobs", type=int, default=joblib.cpu_count())
    options = parser.parse_args(arguments)
    for suite in set(options.suites) - set(known):
        parser.error(f"no suite is called {suite}: choose from {', '.join(known)}")
    folder, wrong = Path("outputs", "accuracy"), 0
    folder.mkdir(parents=True, exist_ok=True)
    for suite in options.suites:
        table, lines, misses = (measure_scored if suite in SCORED else measure)(suite, options)
        table.write(folder, "-".join([suite, *filter(None, options.only), *options.set]))
        print("", table.text(), *lines, sep="\n", flush=True)
        wrong += misses
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
