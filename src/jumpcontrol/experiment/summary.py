"""What the command line prints when a run has ended."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jumpcontrol.experiment.tables import Table

if TYPE_CHECKING:
    from jumpcontrol.experiment.run import Run

ERRORS = ("error_value", "error_control", "error_mean_control", "error_state")


def summary(run: "Run") -> str:
    metrics = run.metrics
    effort = f"{metrics['iterations']} iterations, {metrics['train_seconds']:.1f} s of training"
    lines = [*run.verdict, *_errors(metrics), f"files: {run.folder}"]
    if run.tracker.whereabouts:
        lines.append(f"W&B: {run.tracker.whereabouts}")
    return "\n  ".join([f"{run.config.title}: {metrics['status']} ({effort})", *lines])


def _errors(metrics: Mapping[str, Any]) -> list[str]:
    names = {name: name for name in ERRORS if name in metrics}
    if not names:
        return []
    if metrics["gamma"] > 0:
        names["error_control"] += " (KL)"
    rows = [[label, metrics[name], metrics.get(f"untrained_{name}")] for name, label in names.items()]
    return Table(["against the reference", "learned", "untrained"], rows).text().splitlines()
