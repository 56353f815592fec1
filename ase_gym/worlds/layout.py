"""Reading layouts, from a file or a list of rows."""

import codecs
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from ase_gym.common.arrays import Mask

Source = str | os.PathLike[str] | Sequence[str]

MAX_STATES = 500_000
_MAX_BYTES = 16 * MAX_STATES
_SEPARATED = re.compile(r"[^\s,;]([\s,;]+[^\s,;])+[,;]*")
_BLANK = re.compile(r"[\s,;]*")
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a")


class LayoutError(ValueError):
    """A layout cannot be used. The message names the file, line and column."""


def read_text(path: str | os.PathLike[str]) -> str:
    """Read a small text file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise ValueError(
            f"{path}: the file is over {_MAX_BYTES:,} bytes; the limit is {MAX_STATES:,} states"
        )
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        lines = data[: error.start].decode(encoding, "replace").split("\n")
        raise ValueError(
            f"{path}, line {len(lines)}, column {len(lines[-1]) + 1}: byte "
            f"0x{data[error.start]:02x} is not {encoding.upper()} text; save the file as UTF-8"
        ) from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))


def read_lines(source: Source) -> tuple[str, list[str]]:
    """Return a name for messages, and the lines."""
    if isinstance(source, str) and "\n" in source:
        return "layout", source.splitlines()
    if isinstance(source, str | os.PathLike):
        try:
            return os.fspath(source), read_text(source).split("\n")
        except ValueError as error:
            raise LayoutError(str(error)) from None
    if not isinstance(source, Sequence) or not all(isinstance(row, str) for row in source):
        raise LayoutError(f"layout must be a path or a list of strings, not {source!r:.80}")
    return "layout", list(source)


class Layout:
    """A rectangle of lower-case characters from `legend` that remembers where each stood.

    `n_states(height, width)` lets an oversized layout be refused before any table is built.
    """

    def __init__(self, source: Source, legend: str, n_states: Callable[[int, int], int]) -> None:
        self._name, lines = read_lines(source)
        numbered = enumerate((line.translate(_INVISIBLE) for line in lines), start=1)
        self._lines = [(n, line) for n, line in numbered if not _BLANK.fullmatch(line)]
        if not self._lines:
            raise LayoutError(f"{self._name}, line 1, column 1: the layout is empty")
        # A spreadsheet puts a separator between all cells. A stray one is still an error.
        self._separated = all(_SEPARATED.fullmatch(line.strip()) for _, line in self._lines)
        rows = [
            re.sub(r"[\s,;]", "", line) if self._separated else line.strip()
            for _, line in self._lines
        ]
        self.height, self.width = len(rows), len(rows[0])
        unknown = re.compile(f"[^{re.escape(legend + legend.upper())}]")
        for row, text in enumerate(rows):
            if found := unknown.search(text):
                known = " ".join(legend)
                self.fail(
                    row, found.start(), f"unknown character {found[0]!r}; the legend is {known}"
                )
            if len(text) != self.width:
                self.fail(
                    row,
                    min(len(text), self.width),
                    f"this row has {len(text)} cells, but the first has {self.width}",
                )
        if (size := n_states(self.height, self.width)) > MAX_STATES:
            self.fail(0, 0, f"the layout has {size:,} states; the limit is {MAX_STATES:,}")
        data = "".join(rows).lower().encode()
        self._cells = np.frombuffer(data, np.uint8).reshape(self.height, self.width)

    def where(self, characters: str) -> Mask:
        """Return the cells that hold any of `characters`."""
        return np.isin(self._cells, list(characters.encode()))

    def start(self, character: str) -> tuple[int, int]:
        """Return the only cell with the start's `character`."""
        cells = np.argwhere(self.require(character, "start")).tolist()
        if len(cells) > 1:
            row, column = cells[1]
            first = self._place(*cells[0])
            self.fail(row, column, f"a second start {character!r}; the first is at {first}")
        return cells[0][0], cells[0][1]

    def require(self, character: str, meaning: str) -> Mask:
        """Return the cells with `character`, of which there must be one."""
        cells = self.where(character)
        if not cells.any():
            self.fail(
                self.height - 1, self.width, f"the layout ends with no {meaning} {character!r}"
            )
        return cells

    def forbid(self, cells: Mask, problem: str) -> None:
        """Fail at the first of the masked cells, if there is one."""
        for row, column in np.argwhere(cells)[:1].tolist():
            self.fail(row, column, problem)

    def _place(self, row: int, column: int) -> str:
        number, line = self._lines[row]
        if self._separated:
            starts = [found.start() for found in re.finditer(r"[^\s,;]", line)]
            column = [*starts, starts[-1] + 1][column]
        else:
            column += len(line) - len(line.lstrip())
        return f"line {number}, column {column + 1}"

    def fail(self, row: int, column: int, problem: str) -> NoReturn:
        raise LayoutError(f"{self._name}, {self._place(row, column)}: {problem}")
