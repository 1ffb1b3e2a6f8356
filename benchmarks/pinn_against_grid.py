"""Train the paper's PINN for `merton_entropy` and compare it with the grid solver on wealth 2 to 30.

Run `python -m benchmarks.pinn_against_grid`. It ignores the cache, and exits with 1 past a gap of 1%.
"""

import os
import sys
import tempfile
import time

import torch

from jumpcontrol.problems.merton import EntropyMerton
from jumpcontrol.problems.references.catalog import reference_for
from jumpcontrol.problems.references.merton_pinn import CACHE_VARIABLE

GAMMA = 0.05
TOLERANCE = 0.01


def main() -> int:
    x = torch.linspace(2, 30, 281, dtype=torch.float64)[:, None]
    t = torch.zeros_like(x)
    values, means = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        os.environ[CACHE_VARIABLE] = folder
        for solver in ("default", "pinn"):
            started = time.process_time()
            reference = reference_for(EntropyMerton(), GAMMA, solver)
            assert reference is not None
            print(f"{solver}: {time.process_time() - started:.1f} s of CPU time", flush=True)
            values[solver], means[solver] = reference.value(t, x), reference.policy(t, x).mean()
    gap = (values["pinn"] / values["default"] - 1).abs().max().item()
    print(f"largest relative gap in the value: {gap:.3%}")
    print(f"largest gap in the mean action: {(means['pinn'] - means['default']).abs().max():.4f}")
    return int(not gap <= TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
