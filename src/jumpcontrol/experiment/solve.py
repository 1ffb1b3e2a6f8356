"""The Python entry point."""

import os
import signal
from collections.abc import Sequence
from typing import Any

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.config import Gamma, RunConfig, Seed, convert
from jumpcontrol.experiment.console import warn
from jumpcontrol.experiment.folder import RunFolder
from jumpcontrol.experiment.overrides import is_for_hydra, normalise, value_of
from jumpcontrol.experiment.planning import check_same_problem, plan, warn_of_ignored
from jumpcontrol.experiment.run import Run
from jumpcontrol.model.problem import Problem
from jumpcontrol.solution import Solution, load
from jumpcontrol.solvers.signals import Stopped


def solve(
    problem: Problem,
    gamma: float = 0.0,
    seed: int = 0,
    overrides: Sequence[str] = (),
    output_dir: str | os.PathLike[str] | None = None,
) -> Solution:
    """Find the problem's optimal policy and value, or a game's equilibrium, and verify them.

    Args:
        problem: an instance of a `Problem` or `Game` subclass.
        gamma: the weight of the policy's entropy in the reward; 0 for ordinary control.
        seed: the same seed gives the same solution.
        overrides: as on the command line, such as `["method=paper", "iterations=500"]`.
            With `"resume=<folder>"`, the run in that folder goes on with its own settings.
        output_dir: a folder for the run's files, not holding another run. By default none are written.

    Returns:
        The solution, with a warning if its `status` is "unconverged".

    Raises:
        DivergedError: if training blows up.
        ValueError: for a problem or setting that cannot be used.

    Example:
        >>> solution = solve(MyProblem(), gamma=0.05, overrides=["model=flow"])
        >>> solution.status, solution.action(0.0, [1.0])
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an instance of a Problem subclass, such as MyProblem(), got {problem!r}")
    config, folder = _prepare(problem, gamma, seed, overrides, output_dir)
    run = Run(config, problem, folder)
    try:
        run.execute()
    except OSError as error:
        if run.solution is None:
            raise
        warn(f"cannot write to {folder} ({error.strerror}): save the solution elsewhere")
    except Stopped as stop:
        # The checkpoint is written; now the signal does what it would have done without us.
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        signal.raise_signal(stop.number)
        raise SystemExit(128 + stop.number) from None
    solution = run.solution
    if solution is None:
        assert folder is not None
        solution = load(folder.solution, problem=problem)
    if solution.status != "converged":
        warn(f"the solution is unconverged: {run.metrics['advice']}")
    return solution


def _prepare(
    problem: Problem,
    gamma: Any,
    seed: Any,
    overrides: Sequence[str],
    output_dir: str | os.PathLike[str] | None,
) -> tuple[RunConfig, RunFolder | None]:
    if isinstance(overrides, str | dict):
        raise InputError(f'overrides must be a list such as ["method=paper", "iterations=500"], got {overrides!r}')
    overrides = normalise(list(overrides or ()))
    for override in filter(is_for_hydra, overrides):
        raise InputError(f"{override} is for the command line: give solve an output_dir instead")
    if resumed := value_of(overrides, "resume"):
        folder = RunFolder(resumed)
        if output_dir is not None and RunFolder(os.fspath(output_dir)).path.resolve() != folder.path.resolve():
            raise InputError(f"a resumed run goes on in {folder}, not in {output_dir}: leave output_dir out")
        config = folder.read_config()
        changed = [f"gamma={gamma}"] * (gamma not in (0, config.gamma)) + [f"seed={seed}"] * (
            seed not in (0, config.seed)
        )
        warn_of_ignored([*changed, *overrides], config.overrides)
        check_same_problem(problem, config, folder)
        return config, folder
    gamma, seed = convert("gamma", _plain(gamma), Gamma), convert("seed", _plain(seed), Seed)
    config = plan([f"++gamma={gamma!r}", f"++seed={seed}", *overrides], problem).config
    config.trainer.find_devices()
    if output_dir is None:
        return config, None
    folder = RunFolder(os.fspath(output_dir))
    folder.start(config)
    return config, folder


def _plain(number: Any) -> Any:
    """NumPy's and torch's scalars as Python's."""
    return number.item() if getattr(number, "shape", None) == () else number
