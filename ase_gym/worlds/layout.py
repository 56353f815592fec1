"""Reading layouts, from a file or a list of rows."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ase_gym.common import limits
from ase_gym.common.arrays import Mask
from ase_gym.common.files import read_text
from ase_gym.worlds.sheet import Misfit, Sheet

Source = str | os.PathLike[str] | Sequence[str] | Sequence[Sequence[Any]] | NDArray[Any]


class LayoutError(ValueError):
    """A layout cannot be used. The message names the file, line and column."""


def is_path(source: Any) -> bool:
    is_text = isinstance(source, str) and ("\n" in source or "\r" in source)
    return isinstance(source, str | os.PathLike) and not is_text


def _cell(value: Any) -> str:
    """A table library may hand a digit over as a float, and a blank as NaN."""
    if isinstance(value, bytes):
        return value.decode("latin-1")
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:g}"
    return "" if value is None else str(value)


def _row(row: Any) -> str:
    if isinstance(row, str | bytes):
        return _cell(row)
    if isinstance(row, Mapping) or not isinstance(row, Iterable):
        raise LayoutError(f"a layout's row must be text or a list of cells, not {row!r:.80}")
    cells = list(map(_cell, row))
    plain = all(len(cell) == 1 and not cell.isspace() for cell in cells)
    return ("" if plain else ",").join(cells)


def read_lines(source: Source) -> tuple[str, list[str]]:
    """Return a name for messages, and the lines."""
    try:
        if isinstance(source, str | os.PathLike):
            name = os.fspath(source) if is_path(source) else "layout"
            text = read_text(source, limits.LAYOUT_BYTES) if is_path(source) else str(source)
            limits.require(name, len(text), "characters", limits.LAYOUT_BYTES)
            limits.require(name, text.count("\n"), "lines", 2 * limits.LAYOUT_STATES)
            return name, text.splitlines()
        if not isinstance(source, Sequence | np.ndarray) or getattr(source, "ndim", 1) == 0:
            raise LayoutError(f"layout must be a path or a list of rows, not {source!r:.80}")
        limits.require("the layout", len(source), "lines", 2 * limits.LAYOUT_STATES)
        size = sum(len(row) for row in source if hasattr(row, "__len__"))
        limits.require("the layout", size, "characters", limits.LAYOUT_BYTES)
        return "layout", list(map(_row, source))
    except ValueError as error:
        raise LayoutError(str(error)) from None


class Layout:
    """A rectangle of lower-case characters from `legend` that remembers where each stood.

    `n_states(height, width)` lets an oversized layout be refused before any table is built.
    """

    def __init__(self, source: Source, legend: str, n_states: Callable[[int, int], int]) -> None:
        self._name, lines = read_lines(source)
        try:
            self._sheet = Sheet(lines, legend)
        except Misfit as misfit:
            self._raise(*misfit.args)
        rows = self._sheet.rows
        self.height, self.width = len(rows), len(rows[0])
        if (size := n_states(self.height, self.width)) > limits.LAYOUT_STATES:
            self.fail(
                0, 0, f"the layout has {size:,} states; the limit is {limits.LAYOUT_STATES:,}"
            )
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
            first = "line {}, column {}".format(*self._sheet.place(*cells[0]))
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

    def fail(self, row: int, column: int, problem: str) -> NoReturn:
        self._raise(*self._sheet.place(row, column), problem)

    def _raise(self, line: int, column: int, problem: str) -> NoReturn:
        raise LayoutError(f"{self._name}, line {line}, column {column}: {problem}") from None
