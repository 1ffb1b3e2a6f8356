"""A table for the terminal, Markdown, CSV and LaTeX. In each, a user's words stay text."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jumpcontrol.experiment.folder import write_whole

Cell = str | float | int | None

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the \\ that ends a row, [ and * would be read as its arguments
    "*": "{*}",
    "±": r"$\pm$",
}


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""

    def text(self) -> str:
        rows = self._words()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.caption, *lines] if self.caption else lines)

    def markdown(self) -> str:
        rows = [[_markdown(word) for word in row] for row in self._words()]
        rows.insert(1, ["---"] * len(self.columns))
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join([_markdown(self.caption), "", *lines] if self.caption else lines) + "\n"

    def csv(self) -> str:
        """Numbers keep all their digits."""
        file = io.StringIO()
        csv.writer(file).writerows([_inert(cell) for cell in row] for row in [self.columns, *self.rows])
        return file.getvalue()

    def latex(self) -> str:
        head, *body = [
            " & ".join(word.translate(str.maketrans(_LATEX)) for word in row) + r" \\" for row in self._words()
        ]
        lines = [f"% {_word(self.caption)}"] if self.caption else []
        lines += [rf"\begin{{tabular}}{{{'l' * len(self.columns)}}}", r"\hline", head, r"\hline"]
        return "\n".join([*lines, *body, r"\hline", r"\end{tabular}"]) + "\n"

    def write(self, folder: Path, name: str) -> list[Path]:
        texts = {"md": self.markdown(), "csv": self.csv(), "tex": self.latex()}
        for ending, text in texts.items():
            write_whole(folder / f"{name}.{ending}", text)
        return [folder / f"{name}.{ending}" for ending in texts]

    def _words(self) -> list[list[str]]:
        return [[_word(cell) for cell in row] for row in [self.columns, *self.rows]]


def _word(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.2e}" if 0 < abs(cell) < 0.01 else f"{cell:.4g}"
    return "" if cell is None else " ".join(str(cell).split())


def _markdown(word: str) -> str:
    return re.sub(r"([\\`*|<>\[\]$~&#]|(?<!\w)_|_(?!\w))", r"\\\1", word)


def _inert(cell: Cell) -> Cell:
    """A spreadsheet runs a cell that starts like a formula, unless a quote comes first."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula and not _NUMBER.fullmatch(str(cell)) else cell
