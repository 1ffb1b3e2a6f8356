import re
import threading

import pytest
from support.runs import BARE, PAPER, Tracking, after_rollout

from jumpcontrol import solve
from jumpcontrol.experiment import console


@pytest.mark.usefixtures("unverified")
def test_solve_reports_its_progress_in_a_log(monkeypatch, recwarn):
    lines, written = [], threading.Event()

    def say(line):
        lines.append(line)
        if "left" in line:
            written.set()

    monkeypatch.setattr(console, "say", say)
    monkeypatch.setattr(console, "_SECONDS_TO_FIRST_LINE", 0.01)
    monkeypatch.setattr(console, "_SECONDS_BETWEEN_LINES", 0.01)
    with after_rollout(monkeypatch, 7, lambda: written.wait(60)):
        solve(Tracking(), overrides=[*PAPER, *BARE, "iterations=2"])
    assert any(re.fullmatch(r"Tracking: training 1/2, [\d:]+ left", line) for line in lines)


def test_the_time_left_counts_from_where_a_resumed_stage_began(monkeypatch):
    clock = iter([0.0, 100.0, 110.0, 110.0, 175.0])
    monkeypatch.setattr(console, "time", type("Clock", (), {"perf_counter": clock.__next__}))
    progress = console.Progress("lq")
    progress("training", 50, 100)
    progress("training", 60, 100)
    assert progress.line(bar=10) == "lq: training [######    ] 60/100, 00:40 left"
    progress("verifying")
    assert progress.line() == "lq: verifying, 01:05 so far"
