import csv

from support.runs import BARE, PAPER, assert_same_weights

from jumpcontrol.cli import main
from jumpcontrol.experiment.overrides import compose

SHORT = [*PAPER, *BARE, "iterations=2", "problem.dim=1"]


def test_joblib_and_submitit_workers_give_the_same_run_as_this_process(tmp_path):
    here, joblib, submitit = (tmp_path / name for name in ("here", "joblib", "submitit"))
    assert main([*SHORT, f"hydra.run.dir={here}"]) == 0

    cores = ["hydra/launcher=cores", "hydra.launcher.n_jobs=2"]
    assert main(["-m", "optimizer.critic_lr=1e30,null", *SHORT, *cores, f"hydra.sweep.dir={joblib}"]) == 1
    rows = csv.DictReader((joblib / "sweep.csv").read_text().splitlines())
    assert [row["status"] for row in rows] == ["diverged", "unconverged"]
    assert_same_weights(here, joblib / "1")

    assert main(["-m", *SHORT, "hydra/launcher=submitit_local", f"hydra.sweep.dir={submitit}"]) == 0
    assert "unconverged" in next(submitit.glob(".submitit/*/*.out")).read_text()
    assert_same_weights(here, submitit / "0")


def test_the_slurm_config_requeues():
    launcher = compose(["hydra/launcher=slurm", "hydra.launcher.partition=long"]).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.partition == "long" and launcher.max_num_timeout > 0
