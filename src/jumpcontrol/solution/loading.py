"""Opening a saved solution, with its problem's coefficients where they can be had."""

import contextlib
import os
from dataclasses import replace

from jumpcontrol.errors import InputError
from jumpcontrol.model.problem import Problem
from jumpcontrol.problems.catalog import BUILT_IN
from jumpcontrol.solution.contents import read_contents
from jumpcontrol.solution.fingerprint import matching_system
from jumpcontrol.solution.queries import read_path
from jumpcontrol.solution.solution import Solution

_FILE_IN_RUN_FOLDER = "solution.pt"


def load(path: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """Read a solution from its file or its run folder. No code that the file names is run.

    A built-in problem is rebuilt. For any other, `verify`, `simulate` and `plot` need `problem`, which must
    be the one that was solved.
    """
    source = read_path(path)
    if source.is_dir():
        if not (source / _FILE_IN_RUN_FOLDER).exists():
            raise InputError(f"{source} holds no {_FILE_IN_RUN_FOLDER}: pass the folder of one finished run")
        source /= _FILE_IN_RUN_FOLDER
    contents, system = read_contents(source), None
    if problem is not None:
        system = matching_system(problem, contents.declaration, contents.fingerprint)
    elif contents.built_in is not None:
        # A built-in that was altered after it was constructed counts as a user's problem.
        with contextlib.suppress(InputError, KeyError, TypeError):
            rebuilt = BUILT_IN[contents.built_in["name"]](**contents.built_in["arguments"])
            system = matching_system(rebuilt, contents.declaration, contents.fingerprint)
    if system is not None:
        contents.region = replace(contents.region, states=system.states)
    return Solution(contents, system)
