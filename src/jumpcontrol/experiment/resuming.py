"""What `resume=` needs besides the checkpoint: the run's own settings and its problem."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.config import RunConfig
from jumpcontrol.experiment.folder import RunFolder
from jumpcontrol.experiment.overrides import key_of
from jumpcontrol.model.checks.check import check_problem
from jumpcontrol.model.problem import Problem
from jumpcontrol.problems.catalog import describe
from jumpcontrol.problems.files.building import build_problem


def problem_of(config: RunConfig, folder: RunFolder) -> Problem:
    if config.problem is None:
        raise InputError(
            f"{folder} was started from Python with a problem of your own: "
            f'go on with solve(problem, overrides=["resume={folder}"])'
        )
    folders = config.problem_folders
    sys.path.extend(path for path in folders if path not in sys.path)
    problem = build_problem(config.problem, folders[0] if folders else Path.cwd())
    check_problem(problem)
    return problem


def check_same_problem(problem: Problem, config: RunConfig, folder: RunFolder) -> None:
    """Only a built-in problem can be compared. For a user's own, the checkpoint must still fit."""
    check_problem(problem)
    is_built_in = config.problem is not None and str(config.problem.get("_target_")).startswith("jumpcontrol.")
    if describe(problem) != (describe(problem_of(config, folder)) if is_built_in else None):
        raise InputError(f"{folder} is a run of another problem ({config.name}): pass the one it was started with")


def warn_of_ignored(overrides: Sequence[str], original: Sequence[str]) -> None:
    """Repeating the first command with `resume=` added is fine."""
    kept = {override.lstrip("+") for override in original}
    ignored = [o.lstrip("+") for o in overrides if key_of(o) != "resume" and o.lstrip("+") not in kept]
    if ignored:
        warnings.warn(f"a resumed run keeps its own settings, so this is ignored: {' '.join(ignored)}", stacklevel=1)
