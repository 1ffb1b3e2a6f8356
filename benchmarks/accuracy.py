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

from benchmarks.suites import SUITES, Trial
from jumpcontrol import DivergedError, Solution, solve
from jumpcontrol.experiment.tables import Cell, Table
from jumpcontrol.model.system import System
from jumpcontrol.reporting.errors import measure_errors

# A run that is further off than this, in value or in mean action, must not be called converged.
WRONG = 1e-2
_ERRORS = ("error_value", "error_mean_control", "KL")


def run_trial(suite: str, name: str, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    trial: Trial = SUITES[suite]()[name]
    case, began = trial.case(), time.perf_counter()
    problem, overrides = case.problem(), [*trial.overrides, "evaluation.errors=false"]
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


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=["examples"], help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--only", nargs="+", default=[""], help="problems whose names start with one of these")
    parser.add_argument("--jobs", type=int, default=joblib.cpu_count())
    options = parser.parse_args(arguments)
    for suite in set(options.suites) - set(SUITES):
        parser.error(f"no suite is called {suite}: choose from {', '.join(SUITES)}")
    folder, wrong = Path("outputs", "accuracy"), 0
    folder.mkdir(parents=True, exist_ok=True)
    for suite in options.suites:
        names = [name for name in SUITES[suite]() if name.startswith(tuple(options.only))]
        jobs = [joblib.delayed(run_trial)(suite, name, seed) for name in names for seed in options.seeds]
        outcomes = []
        for outcome in joblib.Parallel(options.jobs, return_as="generator")(jobs):
            outcomes.append(outcome)
            figures = ", ".join(f"{k} {v:.2g}" for k, v in outcome.items() if isinstance(v, float))
            print(f"{outcome['name']}, seed {outcome['seed']}: {outcome['status']}, {figures}", file=sys.stderr)
        table = summary(suite, outcomes, options.seeds)
        table.write(folder, "-".join([suite, *filter(None, options.only)]))
        print(f"\n{table.text()}")
        if absolute := [outcome for outcome in outcomes if "value_mae" in outcome]:
            value, control = (_worst(absolute, key) for key in ("value_mae", "control_mae"))
            print(f"{absolute[0]['name']}: mean absolute errors {value:.2g} (value), {control:.2g} (control)")
        misses = sum(map(is_wrongly_converged, outcomes))
        print(f"called converged with an error above {WRONG}: {misses} of {len(outcomes)} runs", flush=True)
        wrong += misses
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
