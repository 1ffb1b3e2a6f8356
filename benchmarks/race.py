"""Error against training time on `lq` (d = 5, gamma 0.05): our methods, the printed loop, PPO and SAC."""

import copy

from benchmarks.peers import PEERS, train_peer
from benchmarks.snapshots import Snapshots
from benchmarks.watched import LQ, planned, stepwise_for, train_watched


def race(peer_seconds, paper_iterations, generator_overrides, seed):
    """Each contestant's rows of seconds and errors. The printed loop gets as long as `method=paper` took."""
    default = planned(*LQ, f"seed={seed}", *generator_overrides)
    paper = planned(*LQ, f"seed={seed}", "method=paper", f"iterations={paper_iterations}")
    curves = {"generator": _ours(default, ratio=1.3), "paper": _ours(paper, ratio=2)}
    printed = planned(*LQ, f"seed={seed}", "method=paper_printed")
    curves["step by step"] = _printed_loop(printed, curves["paper"][-1]["seconds"])
    for name in PEERS:
        pairs = train_peer(name, default.problem, peer_seconds, seed)
        curves[name] = [{"seconds": seconds, "error_mean_control": error} for seconds, error in pairs]
    return curves


def first_reached(rows, key, level):
    """The seconds of the first snapshot at or below the level, or None."""
    return next((row["seconds"] for row in rows if row[key] <= level), None)


def _ours(run, ratio):
    snapshots = Snapshots(ratio)
    trained = train_watched(run, lambda method: snapshots.offer(lambda: copy.deepcopy(method.actor)))
    snapshots.offer(lambda: trained.actor, is_last=True)
    return snapshots.errors(run.problem, run.config.gamma, run.config.seed)


def _printed_loop(run, seconds):
    snapshots, is_last = Snapshots(ratio=1.5), False
    loop = stepwise_for(run)
    while not is_last:
        loop.run_iteration()
        is_last = snapshots.seconds >= seconds
        snapshots.offer(lambda: copy.deepcopy(loop.actor), is_last)
    return snapshots.errors(run.problem, run.config.gamma, run.config.seed)
