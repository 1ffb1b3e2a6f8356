"""Warnings and errors as the command line shows them: one line each."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jumpcontrol.errors import DivergedError, InputError

FAILED, BAD_INPUT, DIVERGED = 1, 2, 3


@contextmanager
def plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, module=r"jumpcontrol\.experiment\b")
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        yield


def report(error: Exception, about: str = "") -> int:
    """Print the error and return the exit code that it calls for."""
    kind = "diverged" if isinstance(error, DivergedError) else "error"
    say(f"{kind}: {about}{error}")
    return DIVERGED if isinstance(error, DivergedError) else BAD_INPUT if isinstance(error, InputError) else FAILED


def say(message: Any) -> None:
    print(" ".join(str(message).splitlines()), file=sys.stderr, flush=True)
