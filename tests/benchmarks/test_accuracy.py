"""`make accuracy`: the limit, going on after an interruption, and the tables."""

import json

from benchmarks import cases
from benchmarks.accuracy import main
from benchmarks.suites import MANUAL, SCORED


def test_a_run_past_the_limit_is_missed_and_is_not_made_twice(tmp_path):
    command = ["large", "--only", "satellite", "--limit", "0.05", "--jobs", "1", "--output", str(tmp_path)]
    assert main(command) == main(command) == 0
    (run,) = map(json.loads, (tmp_path / "runs.jsonl").read_text().splitlines())
    assert (run["name"], run["outcome"], run["status"]) == ("satellite", "missed", "stopped at the limit")
    assert "0 solved, 0 rejected, 1 missed" in (tmp_path / "large-satellite.md").read_text()


def test_a_partial_table_has_the_latest_results_as_percentages_and_says_what_is_missing(tmp_path):
    run = {"name": "derived_1022_10", "seed": 0, "settings": [], "limit": 600, "status": "converged", "seconds": 200}
    runs = [run | {"outcome": "solved"}, run | {"outcome": "WRONG", "errors": {"value": 4e-4, "action": 0.25}}]
    (tmp_path / "runs.jsonl").write_text("".join(json.dumps(run) + "\n" for run in runs))
    assert main(["dimension", "--tables", "--output", str(tmp_path)]) == 1
    text = (tmp_path / "dimension.md").read_text()
    assert "| derived_1022_10 | 10 | WRONG | 2% | 50% | 200 |" in text
    assert "Of 2 runs: 0 solved, 0 rejected, 0 missed, 1 WRONG, 1 not yet made" in text


def test_the_manual_reports_every_public_case_once():
    reported = [name for suite in MANUAL if suite in SCORED for name in SCORED[suite]() if name in cases.NAMES]
    assert sorted(reported) == sorted(cases.NAMES)
