"""Kill a run at random moments, resume it each time, and compare its weights with an unbroken run's.

    python -m benchmarks.kills --method paper --kills 20

Each kill is SIGKILL, SIGTERM or Ctrl-C. The moment is drawn over the whole life of a run from its folder's
creation on, so kills also land before the first checkpoint and in verification, figures and W&B. When a run
outlives its kill by finishing, it is compared and a new one is started.
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from jumpcontrol.experiment.folder import RunFolder
from jumpcontrol.storage.files import read_file

_ITERATIONS = {"generator": 600, "paper": 20}
_SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
_PROGRAM = "import lightning, jumpcontrol.experiment.run, jumpcontrol.cli as c; print(flush=True); exit(c.main())"
_TIMINGS = ("train_seconds",)


def attempt(folder: RunFolder, settings: list[str], kill: tuple[int, float] | None) -> tuple[int, float]:
    """Start or resume the run, and signal it so many seconds after its imports. Returns code and time."""
    arguments = [f"resume={folder.path}"] if folder.config.exists() else [*settings, f"hydra.run.dir={folder.path}"]
    environment = os.environ | {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    command = [sys.executable, "-c", _PROGRAM, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment) as process:
        process.stdout.readline()
        started = time.perf_counter()
        try:
            errors = process.communicate(timeout=kill and kill[1])[1]
        except subprocess.TimeoutExpired:
            process.send_signal(kill[0])
            errors = process.communicate()[1]
    # A signal that comes as the interpreter exits finds no handler.
    if process.returncode not in ((0, -kill[0], 128 + kill[0]) if kill else (0,)):
        raise SystemExit(f"the run ended with code {process.returncode}:\n{errors.decode()}")
    return process.returncode, time.perf_counter() - started


def compare(folder: RunFolder, unbroken: RunFolder) -> None:
    def result(run: RunFolder) -> dict[str, torch.Tensor]:
        return read_file(run.checkpoint, "checkpoint")["state_dict"]

    def numbers(run: RunFolder) -> dict[str, object]:
        return {key: value for key, value in run.read_metrics().items() if key not in _TIMINGS}

    torch.testing.assert_close(result(folder), result(unbroken), rtol=0, atol=0)
    if numbers(folder) != numbers(unbroken):
        raise SystemExit(f"the metrics differ: {numbers(folder)} against {numbers(unbroken)}")
    read_file(folder.solution, "solution")
    if len({path.stem for path in folder.path.glob("wandb/offline-run-*/*.wandb")}) != 1:
        raise SystemExit("the run does not have exactly one W&B id")
    print(f"  {folder.path.name}: finished, with the unbroken run's weights and metrics", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("overrides", nargs="*", help="such as problem=merton trainer.devices=2")
    parser.add_argument("--method", choices=list(_ITERATIONS), default="generator")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0, help="of the moments")
    options = parser.parse_intermixed_args()
    settings = [f"method={options.method}", f"iterations={_ITERATIONS[options.method]}"]
    settings += ["trainer.checkpoint_seconds=0.2", *options.overrides]
    chance = random.Random(options.seed)
    with tempfile.TemporaryDirectory() as root:
        unbroken = RunFolder(Path(root, "unbroken"))
        _, life = attempt(unbroken, settings, None)
        print(f"{' '.join(settings)}: an unbroken run takes {life:.1f} s", flush=True)
        kills, folder = 0, RunFolder(Path(root, "run-0"))
        while kills < options.kills:
            number, delay = chance.choice(_SIGNALS), chance.uniform(0, 0.8 * life)
            code, _ = attempt(folder, settings, (number, delay))
            if code != 0:
                kills += 1
                saved = read_file(folder.checkpoint, "checkpoint")["iteration"] if folder.checkpoint.exists() else None
                print(
                    f"kill {kills}: {number.name} at {delay:.2f} s, code {code}, checkpoint at {saved}",
                    flush=True,
                )
            if code == 0 or kills == options.kills:
                if code != 0:
                    attempt(folder, settings, None)
                compare(folder, unbroken)
                folder = RunFolder(Path(tempfile.mkdtemp(prefix="run-", dir=root)))
    print(f"{kills} kills lost nothing")


if __name__ == "__main__":
    main()
