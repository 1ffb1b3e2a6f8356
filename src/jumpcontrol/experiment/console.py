"""What a user sees while a run lasts: progress, and warnings and errors of one line each."""

import inspect
import shutil
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jumpcontrol.errors import DivergedError, InputError

FAILED, BAD_INPUT, DIVERGED = 1, 2, 3

_SECONDS_TO_FIRST_LINE = 10.0
_SECONDS_BETWEEN_LINES = 30.0
_SECONDS_BETWEEN_BARS = 0.25
# A warning that was attributed to Lightning would be silenced with its own.
_NOT_THE_CALLER = ("jumpcontrol.", "lightning.", "contextlib", "functools")


class Progress:
    """A bar on a terminal or in a notebook, and else a line now and then.

    A thread draws it, so that it also moves through stages that report nothing, such as one large factorisation.
    """

    def __init__(self, label: str) -> None:
        self.label = label
        self.stage = "starting", time.perf_counter(), 0  # its name, and when and where it began
        self.count = 0, 0

    def __call__(self, stage: str, done: int = 0, total: int = 0) -> None:
        if stage != self.stage[0]:
            self.stage = stage, time.perf_counter(), done
        self.count = done, total

    def line(self, bar: int = 0) -> str:
        """With a bar of so many characters."""
        from tqdm import tqdm

        (stage, began, first), (done, total) = self.stage, self.count
        seconds = time.perf_counter() - began
        if not first < done <= total:
            return f"{self.label}: {stage}, {tqdm.format_interval(seconds)} so far"
        drawn = f"[{'#' * (bar * done // total):{bar}}] " if bar else ""
        left = tqdm.format_interval(seconds * (total - done) / (done - first))
        return f"{self.label}: {stage} {drawn}{done}/{total}, {left} left"

    @contextmanager
    def shown(self, wanted: bool | None, shares_terminal: bool) -> Iterator[None]:
        is_watched = wanted or sys.stderr.isatty() or "ipykernel" in sys.modules
        draw, ended = self._draw_bar if is_watched and not shares_terminal else self._write_lines, threading.Event()
        thread = threading.Thread(target=draw, args=[ended], daemon=True)
        if wanted is False:
            ended.set()
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def _write_lines(self, ended: threading.Event) -> None:
        pause = _SECONDS_TO_FIRST_LINE
        while not ended.wait(pause):
            say(self.line())
            pause = _SECONDS_BETWEEN_LINES

    def _draw_bar(self, ended: threading.Event) -> None:
        width, text = min(shutil.get_terminal_size().columns - 1, 100), ""
        while not ended.wait(_SECONDS_BETWEEN_BARS):
            text = self.line(bar=20)[:width].ljust(len(text))
            print(f"\r{text}", end="", file=sys.stderr, flush=True)
        if text:
            print(f"\r{' ' * len(text)}\r", end="", file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        yield


def warn(message: str) -> None:
    """One line, attributed to the caller's own code however deep in a run it arises."""
    level, frame = 1, inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).startswith(_NOT_THE_CALLER):
        level, frame = level + 1, frame.f_back
    warnings.warn(" ".join(message.split()), stacklevel=level)


def report(error: Exception, about: str = "") -> int:
    """Print the error and return the exit code that it calls for."""
    kind = "diverged" if isinstance(error, DivergedError) else "error"
    say(f"{kind}: {about}{error}")
    return DIVERGED if isinstance(error, DivergedError) else BAD_INPUT if isinstance(error, InputError) else FAILED


def say(message: Any) -> None:
    over_the_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(over_the_bar + " ".join(str(message).splitlines()), file=sys.stderr, flush=True)
