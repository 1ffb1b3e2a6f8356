import errno
import json
import logging
import os
import signal
import warnings

import hydra
import pytest
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from support.runs import BARE, GENERATOR, PAPER, Tracking, after_rollout, assert_same_weights, checkpoint

from jumpcontrol import DivergedError, load, solve
from jumpcontrol.experiment.folder import RunFolder

pytestmark = [pytest.mark.filterwarnings("ignore:the solution is unconverged"), pytest.mark.usefixtures("unverified")]

SHORT = [*PAPER, *BARE, "iterations=4"]


def global_state():
    return (
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.is_grad_enabled(),
        torch.get_rng_state().tolist(),
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        [logging.getLogger(name).level for name in ("", "lightning.pytorch")],
        list(logging.getLogger().handlers),
        dict(os.environ),
        GlobalHydra.instance().hydra,
    )


def test_solve_repeats_quietly_whatever_the_callers_state_and_leaves_it_alone(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jumpcontrol.experiment.console._SECONDS_TO_FIRST_LINE", 1e6)  # however slow the machine
    problem = Tracking()
    with warnings.catch_warnings(record=True, action="always") as caught:
        first = solve(problem, gamma=0.1, overrides=SHORT)
    assert [str(warning.message).split(":")[0] for warning in caught] == ["the solution is unconverged"]

    monkeypatch.setitem(ConfigStore.instance().repo, "config.yaml", None)
    ConfigStore.instance().store(name="config", node={"of_the_user": 1})
    torch.set_num_threads(2)
    torch.set_default_dtype(torch.float64)
    try:
        with hydra.initialize(version_base="1.3", config_path=None), torch.no_grad():
            before = global_state()
            second = solve(problem, gamma=0.1, overrides=SHORT)
            assert global_state() == before
            assert hydra.compose("config") == {"of_the_user": 1}
    finally:
        torch.set_num_threads(1)
        torch.set_default_dtype(torch.float32)
    assert torch.equal(first.value(0, [1.0]), second.value(0, [1.0]))
    assert torch.equal(first.action(0, [1.0]), second.action(0, [1.0]))
    assert capfd.readouterr() == ("", "")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "method, rollouts",
    [([*PAPER, "iterations=4", "trainer.precision=64"], 7), ([*GENERATOR, "iterations=40"], 2)],
    ids=["paper", "generator"],
)
def test_ctrl_c_then_resume_gives_the_unbroken_run(method, rollouts, tmp_path, monkeypatch):
    whole, broken, settings = tmp_path / "whole", tmp_path / "brisé (2)", [*method, *BARE]
    expected = solve(Tracking(), 0.1, 3, settings, whole)
    with (
        after_rollout(monkeypatch, rollouts, lambda: signal.raise_signal(signal.SIGINT)),
        pytest.raises(KeyboardInterrupt),
    ):
        solve(Tracking(), 0.1, 3, settings, broken)
    stopped = checkpoint(broken)
    assert 0 < stopped["iteration"] < checkpoint(whole)["iteration"]
    assert stopped["ranks"][0]["gradients"]
    assert torch.float64 in {weight.dtype for weight in stopped["state_dict"].values()}

    resumed = solve(Tracking(), overrides=[f"resume={broken}"])
    assert_same_weights(whole, broken)
    assert resumed.metrics | {"train_seconds": 0} == expected.metrics | {"train_seconds": 0}
    curves = [[row | {"seconds": 0} for row in checkpoint(folder)["history"]] for folder in (whole, broken)]
    assert curves[0] == curves[1]


def test_resuming_refuses_a_problem_whose_parameters_have_changed(tmp_path, monkeypatch):
    with after_rollout(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        solve(Tracking(cost=1.0), overrides=SHORT, output_dir=tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=r"cannot go on.*reward"):
        solve(Tracking(cost=1.01), overrides=[f"resume={tmp_path}"])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    assert solve(Tracking(cost=1.0), overrides=[f"resume={tmp_path}"]).metrics["iterations"] == 4


def test_a_finished_run_is_never_overwritten(tmp_path):
    first = solve(Tracking(), overrides=SHORT, output_dir=tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="already holds a run"):
        solve(Tracking(), seed=1, overrides=SHORT, output_dir=tmp_path)
    with pytest.warns(UserWarning, match="ignored: iterations=2 method.steps=50"):
        again = solve(Tracking(), overrides=[f"resume={tmp_path}", "iterations=2", "method.steps=50"])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    assert torch.equal(again.value(0, [1.0]), first.value(0, [1.0]))
    assert load(tmp_path).metrics == json.loads((tmp_path / "metrics.json").read_text())


@pytest.mark.parametrize("damage", [lambda file: file.unlink(), lambda file: file.write_bytes(file.read_bytes()[:999])])
def test_resuming_makes_a_lost_solution_again_from_the_checkpoint(damage, tmp_path, monkeypatch):
    first = solve(Tracking(), overrides=SHORT, output_dir=tmp_path)
    damage(tmp_path / "solution.pt")
    with after_rollout(monkeypatch, 1, lambda: pytest.fail("it was trained again")):
        solve(Tracking(), overrides=[f"resume={tmp_path}"])
    assert torch.equal(load(tmp_path).value(0, [1.0]), first.value(0, [1.0]))


def test_a_finished_run_goes_on_to_a_smaller_tolerance(tmp_path):
    def error(solution):  # the control is −p x − c, with p² + 3p = 1
        return abs(solution.numpy.action(0, [[0.5], [1.5]])[:, 0] @ [1, -1] - (13**0.5 - 3) / 2)

    first = solve(Tracking(), overrides=BARE, output_dir=tmp_path, tolerance=1e-2)
    second = solve(Tracking(), overrides=[f"resume={tmp_path}"], tolerance=1e-12)
    assert error(load(tmp_path)) == error(second) < error(first) / 2
    assert RunFolder(tmp_path).read_config().method["tolerance"] == 1e-12


@pytest.fixture
def usual_ctrl_c():
    """A shell starts background jobs with Ctrl-C ignored, and `solve` leaves that as it is."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.usefixtures("usual_ctrl_c")
@pytest.mark.parametrize("moment", ["training", "verifying"])
def test_ctrl_c_leaves_the_answer_so_far_on_the_exception_and_in_a_file(moment, tmp_path, monkeypatch, capsys):
    def ctrl_c(*_, **__):
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("jumpcontrol.experiment.run.verify", ctrl_c)
    with after_rollout(monkeypatch, 2 * (moment == "training"), ctrl_c), pytest.raises(KeyboardInterrupt) as stop:
        solve(Tracking(), overrides=SHORT)
    solution, path = stop.value.solution, stop.value.path
    assert str(path) in capsys.readouterr().err
    assert solution.status == "unconverged" and "stopped before it was verified" in str(solution)
    assert (solution.metrics["iterations"] < 4) == (moment == "training")
    assert torch.equal(load(path).value(0, [1.0]), solution.value(0, [1.0]))


def test_a_time_limit_ends_training_with_a_verdict():
    solution = solve(Tracking(), overrides=[*PAPER, "iterations=1000000"], time_limit=0.5)
    assert solution.metrics["iterations"] < 1000000 and solution.verification.advice == "it was not examined"


def test_a_full_disk_keeps_the_last_checkpoint_and_the_solution(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with (
        monkeypatch.context() as disk,
        after_rollout(monkeypatch, 12, lambda: disk.setattr(os, "fsync", full)),
        pytest.warns(UserWarning) as caught,
    ):
        kept = solve(Tracking(), overrides=[*SHORT, "trainer.checkpoint_seconds=0"], output_dir=tmp_path)
    assert sum("No space left" in str(warning.message) for warning in caught) == 2
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == [
        "checkpoint.ckpt",
        "config.yaml",
        "fingerprint.pt",
        "metrics.csv",
    ]
    assert checkpoint(tmp_path)["iteration"] == 2
    resumed = solve(Tracking(), overrides=[f"resume={tmp_path}"])
    assert torch.equal(resumed.value(0, [1.0]), kept.value(0, [1.0]))


def test_a_blow_up_raises_and_is_recorded(tmp_path):
    with pytest.raises(DivergedError):
        solve(Tracking(), overrides=[*SHORT, "optimizer.critic_lr=1e30"], output_dir=tmp_path)
    assert json.loads((tmp_path / "metrics.json").read_text())["status"] == "diverged"


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"problem": Tracking}, "instance"),
        ({"gamma": -0.1}, "gamma must be"),
        ({"seed": -1}, "seed must be"),
        ({"overrides": "method=paper"}, "overrides must be a list"),
        ({"overrides": ["problem.dim=3"]}, "problem.dim"),
        ({"method": "gird"}, "unknown method 'gird'"),
        ({"method": "grid", "overrides": ["method=paper"]}, "keep one"),
        ({"method": "paper", "tolerance": 0.1}, "has no setting tolerance"),
        ({"tolerance": 0}, "tolerance must be greater than 0"),
        ({"time_limit": "1 min"}, "time_limit must be a valid number"),
        ({"start": "run/"}, "start must be a Solution"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"problem": Tracking()} | arguments)
