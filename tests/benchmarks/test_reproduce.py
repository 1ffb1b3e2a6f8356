import csv
import json
import signal
import statistics

import pytest
from support.runs import after_rollout

from benchmarks import experiments
from benchmarks.duration import makespan
from benchmarks.reproduce import main

SHORT = ["iterations=2", "method.steps=40", "evaluation.steps=20", "evaluation.paths=4"]
COMMAND = ["table2", "--method", "paper", "--dims", "1", "--seeds", "0,1", "--jobs", "1", *SHORT]


def test_an_interrupted_table_redoes_only_what_is_missing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("benchmarks.duration.training_seconds", lambda folders: [3600.0] * len(folders))
    with after_rollout(monkeypatch, 5, lambda: signal.raise_signal(signal.SIGINT)):
        assert main(COMMAND) == 130
    assert "about 2:00:00" in capsys.readouterr().out
    (root,) = tmp_path.glob("outputs/table2/paper-iterations-2*")
    (finished,) = root.glob("*/metrics.json")
    written = finished.stat().st_mtime_ns

    assert main(COMMAND) == 0
    assert "1 of 2 runs to do" in capsys.readouterr().out
    assert finished.stat().st_mtime_ns == written
    errors = [json.loads(path.read_text())["error_control"] for path in root.glob("*/metrics.json")]
    (row,) = csv.DictReader((root / "table2-dims1-seeds0_1.csv").read_text().splitlines())
    expected = [statistics.mean(errors), statistics.stdev(errors), 0.1441]
    assert [float(row[name]) for name in ("KL", "KL sd", "paper's KL")] == pytest.approx(expected)
    assert "method=paper" in (root / "table2-dims1-seeds0_1.md").read_text()


def test_the_quick_method_is_shown_before_the_other_runs_and_then_both(tmp_path, monkeypatch, capsys):
    printed_before = {}

    def launch(root, folders, overrides):
        printed_before[root.name.split("-")[0]] = capsys.readouterr().out
        for folder in folders:
            errors = {"error_control": 0.04, "error_value": 0.09 if root.name.startswith("paper") else 0.01}
            folder.write_metrics({"status": "converged", "iterations": 7, "train_seconds": 1.0, **errors})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("benchmarks.reproduce.launch", launch)
    assert main(["table2", "--method", "", "--dims", "1", "--seeds", "0"]) == 0
    assert list(printed_before) == ["generator", "paper"]
    assert all(words in printed_before["paper"] for words in ("0.1441", "square roots", "They train for about"))
    rows = csv.DictReader((tmp_path / "outputs/table2/table2-dims1-seeds0.csv").read_text().splitlines())
    assert [(row["method"], row["root of error_value"]) for row in rows] == [("generator", "0.1"), ("paper", "0.3")]


def test_a_cell_with_a_diverged_seed_shows_no_mean_and_a_miss_is_marked():
    good = {"status": "converged", "error_control": 1e-6, "error_value": 1e-7, "train_seconds": 30.0, "iterations": 9}
    (row,) = experiments.table3([2], [100]).rows("paper")
    errors = [1e-6, 0.0, 0.03, None, 1e-7, 0.0, 0.1853]
    assert row.cells([good, good]) == [100, 2, "paper", 9, *errors, 0.5, 18.98, "2 converged"]
    assert row.cells([good | {"error_control": 0.031}])[4:8] == [0.031, None, 0.03, "missed"]
    broken = row.cells([good, {"status": "diverged"}])
    assert broken[4:8] == [None, None, 0.03, "missed"] and broken[-1] == "1 converged, 1 diverged"


def test_jobs_go_to_the_first_free_worker():
    assert makespan([5, 1, 1, 4], workers=2) == 6
