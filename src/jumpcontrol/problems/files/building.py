"""A problem from a file: a `_target_` and its arguments, or the matrices of a linear-quadratic problem."""

import difflib
import importlib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from jumpcontrol.errors import InputError
from jumpcontrol.model.problem import Problem
from jumpcontrol.problems.files.reading import parse_yaml
from jumpcontrol.problems.linear_quadratic import LinearQuadratic

_TARGET = "_target_"
_QUOTED_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)? ?%?")
_MOST_BYTES = 64 * 2**20


def read_problem_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's keys and plain values. Nothing is imported or run."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"problem_file {path} cannot be read: {error.strerror}; check the path") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"problem_file {path} is past the limit of 64 MB: load large data in a class")
    if Path(path).suffix == ".py":
        raise InputError(f"problem_file {path} is Python: give a YAML file with `_target_: {Path(path).stem}.<class>`")
    try:
        config = parse_yaml(data)
    except InputError as error:
        raise InputError(f"problem_file {path}: {error}") from None
    if not isinstance(config, dict) or not config:
        raise InputError(
            f"problem_file {path} has no `key: value` lines: "
            "give a _target_ and its arguments, or the matrices B, Q and R"
        )
    return config


def build_problem(config: Mapping[str, Any], folder: str | os.PathLike[str]) -> Problem:
    """Call the `_target_`, imported from `folder`, the working folder or what is installed, in that order."""
    if _TARGET not in config:
        return _call(LinearQuadratic, "a problem without a _target_, given as matrices,", dict(config))
    problem = _build(config, [str(Path(folder).expanduser().resolve()), os.getcwd()])
    if not isinstance(problem, Problem):
        raise InputError(
            f"_target_ {config[_TARGET]} gave a {type(problem).__name__}: derive it from jumpcontrol.Problem"
        )
    return problem


def _build(value: Any, folders: list[str]) -> Any:
    """An argument may have a `_target_` of its own, such as a jump law."""
    if isinstance(value, list):
        return [_build(item, folders) for item in value]
    if not isinstance(value, Mapping):
        return value
    arguments = {key: _build(item, folders) for key, item in value.items() if key != _TARGET}
    if _TARGET not in value:
        return arguments
    return _call(_locate(value[_TARGET], folders), value[_TARGET], arguments)


def _call(target: Callable[..., Any], name: str, arguments: dict[str, Any]) -> Any:
    _check_arguments(target, name, arguments)
    try:
        return target(**arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} could not be built from the file's values: {_one_line(error)}") from error


def _check_arguments(target: Callable[..., Any], name: str, arguments: dict[str, Any]) -> None:
    try:
        parameters = inspect.signature(target).parameters.values()
    except ValueError:  # A compiled function may have no signature.
        return
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    unknown = [key for key in arguments if key not in named]
    if unknown and not any(p.kind is p.VAR_KEYWORD for p in parameters):
        spellings = {key.lower(): key for key in (*named, _TARGET)}
        close = difflib.get_close_matches(unknown[0].lower(), spellings, 1)
        fix = f"did you mean {spellings[close[0]]}?" if close else f"its keys are {', '.join(named) or 'none'}"
        if unknown[0] in ("gamma", "seed", "iterations", "method"):
            fix = f"put {unknown[0]}={arguments[unknown[0]]} on the command line"
        raise InputError(f"{name} has no key {unknown[0]!r}: {fix}")
    missing = [key for key, p in named.items() if p.default is p.empty and key not in arguments]
    if missing:
        raise InputError(f"{name} lacks {', '.join(missing)}: add to the problem file")
    for key in arguments.keys() & named.keys():
        takes_text = isinstance(named[key].default, str) or "str" in str(named[key].annotation)
        if not takes_text and isinstance(arguments[key], str) and _QUOTED_NUMBER.fullmatch(arguments[key]):
            raise InputError(
                f"{key} is the text {arguments[key]!r}: write a number as 0.5, without quotes or a unit, "
                "or annotate the argument as str"
            )


def _locate(name: Any, folders: list[str]) -> Callable[..., Any]:
    parts = name.replace(":", ".", 1).split(".") if isinstance(name, str) else []
    if len(parts) < 2 or not all(parts):
        raise InputError(f"_target_ must be module.Class, such as my_problem.Portfolio, got {name!r}")
    try:
        with _importable_from(folders, parts[0]):
            target = _attribute_of_module(parts)
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == parts[0]:
            raise InputError(
                f"_target_ {name}: no module {parts[0]!r}; put {parts[0]}.py beside the problem file "
                "or in the working folder"
            ) from None
        raise InputError(f"_target_ {name} could not be imported: {_one_line(error)}") from error
    if not callable(target):
        raise InputError(f"_target_ {name} is a {type(target).__name__}: name a class or a function")
    return target


def _attribute_of_module(parts: list[str]) -> Any:
    """Unlike `pkgutil.resolve_name`, this lets an import error inside the user's module through."""
    found: Any = importlib.import_module(parts[0])
    for part in parts[1:]:
        if not hasattr(found, part) and hasattr(found, "__path__"):
            importlib.import_module(f"{found.__name__}.{part}")
        found = getattr(found, part)
    return found


@contextmanager
def _importable_from(folders: list[str], top: str) -> Iterator[None]:
    """Let the user's module `top` win over a loaded one of that name, which is put back afterwards."""
    importlib.invalidate_caches()
    local, shadowed = PathFinder.find_spec(top, folders), {}
    if local is not None and local.origin not in (None, getattr(sys.modules.get(top), "__file__", None)):
        shadowed = {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == top}
    # They stay at the end of the path, for imports that the user's methods make later.
    sys.path.extend(folder for folder in dict.fromkeys(folders) if folder not in sys.path)
    first = folders if local is not None else []
    sys.path[:0] = first
    try:
        yield
    finally:
        for folder in first:
            sys.path.remove(folder)
        sys.modules.update(shadowed)


def _one_line(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if frame.filename != __file__ and "importlib" not in frame.filename]
    place = f" ({Path(own[0].filename).name}, line {own[0].lineno})" if own else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"
