import shutil
import signal

import pytest
import torch
from support.runs import BARE, GENERATOR, Tracking, after_rollout, assert_same_weights, checkpoint
from support.wandb_files import offline_runs

from jumpcontrol import solve


@pytest.mark.filterwarnings("ignore:the solution is unconverged")
@pytest.mark.usefixtures("unverified")
def test_two_ranks_share_weights_not_noise_and_resume_bit_for_bit(tmp_path, monkeypatch):
    whole, copy = tmp_path / "whole", tmp_path / "copy"
    settings = [
        *GENERATOR,
        *BARE,
        "iterations=30",
        "trainer=ddp",
        "trainer.checkpoint_seconds=0",
        "logger=wandb",
    ]
    with after_rollout(monkeypatch, 3, lambda: shutil.copytree(whole, copy, ignore=lambda *_: ["wandb"])):
        solve(Tracking(), 0.1, 0, settings, whole)
    assert len(offline_runs(whole)) == 1
    assert not torch.distributed.is_initialized()

    assert checkpoint(copy)["iteration"] == 16
    first, second = checkpoint(copy)["ranks"]
    # Gradients that are not yet averaged show each rank's own noise.
    assert not all(map(torch.equal, first["gradients"].values(), second["gradients"].values()))

    # Only rank 0 is signalled, in the last rollout, and both ranks must stop and save.
    with (
        after_rollout(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGINT)),
        pytest.raises(KeyboardInterrupt),
    ):
        solve(Tracking(), overrides=[f"resume={copy}"])
    assert_same_weights(whole, copy)
