import csv

import pytest
import yaml
from support.runs import BARE, PAPER, assert_same_weights

from jumpcontrol import load
from jumpcontrol.cli import main
from jumpcontrol.experiment.overrides import compose

SHORT = [*PAPER, *BARE, "iterations=2", "problem.dim=1"]
# In its first life as a task, it is sent Slurm's two signals in the middle of training.
PREEMPTED = """
import os, pathlib, signal
from jumpcontrol import Problem
from jumpcontrol.storage.files import read_file

class Preempted(Problem):
    calls = 0
    def __init__(self):
        super().__init__(initial_state=[1.0], action_dim=1, discount=1.0, stationary=True)
    def diffusion(self, t, x, u): return 0.3 + 0 * x
    def reward(self, t, x, u): return -(x**2 + u**2)[:, 0]
    def drift(self, t, x, u):
        checkpoint, note = pathlib.Path("sweep/0/checkpoint.ckpt"), pathlib.Path("saved at")
        if "SUBMITIT_EXECUTOR" in os.environ and checkpoint.exists() and not note.exists():
            Preempted.calls += 1
            if Preempted.calls == 40:
                signal.raise_signal(signal.SIGTERM)
            if Preempted.calls == 80:
                note.write_text(str(read_file(checkpoint, "checkpoint")["iteration"]))
                signal.raise_signal(signal.SIGUSR2)
        return u - x
"""


def rows(sweep):
    return list(csv.DictReader((sweep / "sweep.csv").read_text().splitlines()))


@pytest.mark.usefixtures("unverified")
def test_a_preempted_task_saves_is_queued_again_and_ends_as_an_unbroken_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "preempted.py").write_text(PREEMPTED)
    (tmp_path / "own.yaml").write_text("_target_: preempted.Preempted\n")
    settings = ["problem_file=own.yaml", *PAPER, *BARE, "iterations=8", "trainer.checkpoint_seconds=1000"]
    assert main([*settings, "hydra.run.dir=here"]) == 0
    assert main([*settings, "hydra/launcher=submitit_local", "hydra.sweep.dir=sweep"]) == 0
    assert 0 < int((tmp_path / "saved at").read_text()) < 8
    assert "Requeued" in next(tmp_path.glob("sweep/.submitit/*/*.out")).read_text()
    assert_same_weights(tmp_path / "here", tmp_path / "sweep/0")


def test_after_a_launcher_error_the_advice_is_to_wait_for_submitted_jobs(tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise RuntimeError("the queue does not answer")

    monkeypatch.setattr("submitit.AutoExecutor.map_array", fail)
    assert main([*SHORT, "hydra/launcher=submitit_local", f"hydra.sweep.dir={tmp_path}"]) == 1
    cause, advice = capsys.readouterr().err.splitlines()
    assert "does not answer" in cause
    assert "may still be queued or running; once they have ended, resume=" in advice


def test_joblib_workers_run_the_jobs_and_one_failure_stops_no_other(tmp_path):
    cores = ["hydra/launcher=cores", "hydra.launcher.n_jobs=2", f"hydra.sweep.dir={tmp_path}"]
    assert main(["-m", "optimizer.critic_lr=1e30,null", *SHORT, *cores]) == 1
    assert [row["status"] for row in rows(tmp_path)] == ["diverged", "unconverged"]


def test_the_slurm_config_requeues():
    launcher = compose(["hydra/launcher=slurm", "hydra.launcher.partition=long"]).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.partition == "long" and launcher.max_num_timeout > 0


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_optuna_minimises_an_estimate_and_outlives_a_failed_trial(tmp_path):
    # Optuna's first trials are random, and with this seed they include the rate that diverges.
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.sampler.seed=1"]
    space = ["optimizer.critic_lr=choice(1e30,1e-3)", "optimizer.actor_lr=tag(log,interval(1e-4,1e-2))"]
    assert main(["-m", *search, *space, *SHORT, f"hydra.sweep.dir={tmp_path}"]) == 0
    objective, trials = compose([]).objective, rows(tmp_path)
    assert len(trials) == 3 and {row["status"] for row in trials} == {"diverged", "unconverged"}
    best = min((row for row in trials if row[objective]), key=lambda row: float(row[objective]))
    found = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    assert found["best_value"] == load(tmp_path / best["job"]).metrics[objective]
    assert found["best_params"]["++optimizer.actor_lr"] == float(best["optimizer.actor_lr"])
