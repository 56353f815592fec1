"""Tables that fit a terminal of any width and encoding."""

import io
import re
from collections.abc import Iterable, Iterator

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ase_gym.common.legible import legible
from benchmarks.report.tables import NONE, Grid

_INTERVAL = re.compile(r"(?<=\d) \[[-\d., ]+\]$")
_NOTE_WIDTH = 100
_NUMBER = re.compile(rf"-?\d|{NONE}$|$")


def _widths(grid: Grid) -> list[int]:
    """A header may wrap between its words; a cell may not."""
    return [
        max(map(cell_len, (*name.split(), *(row[column] for row in grid.rows), " " * 6)))
        for column, name in enumerate(grid.header)
    ]


def _fits(widths: list[int], room: int, gap: int) -> bool:
    return sum(widths) + gap * (len(widths) - 1) + (gap > 1) <= room


def _parts(widths: list[int], room: int) -> Iterator[list[int]]:
    """Split the columns into groups that fit, each led by the first column."""
    part = [0]
    for column in range(1, len(widths)):
        if len(part) > 1 and not _fits([widths[other] for other in (*part, column)], room, gap=1):
            yield part
            part = [0]
        part.append(column)
    yield part


def _laid_out(grid: Grid) -> Grid:
    """Before the columns are measured, since δ may become delta."""
    header, *rows = ([legible(cell) for cell in row] for row in (grid.header, *grid.rows))
    indent, blanks = " " * any(len(row) < len(header) for row in rows), [""] * (len(header) - 1)
    rows = [[indent + row[0], *row[1:]] if row[1:] else row + blanks for row in rows]
    return Grid(legible(grid.title), header, rows, list(map(legible, grid.notes)))


def show(console: Console, grids: Iterable[Grid]) -> None:
    for grid in map(_laid_out, grids):
        if grid.title:
            console.print(Text(grid.title, "bold"))
        if not _fits(_widths(grid), console.width, gap=2):
            # The intervals are the first to go. The report has them.
            grid = grid._replace(
                rows=[[row[0], *(_INTERVAL.sub("", cell) for cell in row[1:])] for row in grid.rows]
            )
        widths = _widths(grid)
        for part in _parts(widths, console.width):
            is_roomy = _fits([widths[column] for column in part], console.width, gap=2)
            table = RichTable(box=box.SIMPLE_HEAD, padding=(0, is_roomy, 0, 0), show_edge=False)
            for column in part:
                cells = [row[column] for row in grid.rows]
                numeric = column > 0 and all(map(_NUMBER.match, cells))
                table.add_column(
                    Text(grid.header[column]),
                    justify="right" if numeric else "left",
                    overflow="fold",
                    max_width=widths[column],
                )
            for row in grid.rows:
                is_heading = len(row) > 1 and not any(row[1:])
                table.add_row(*(Text(row[column], "bold" * is_heading) for column in part))
            console.print(table)
            console.print()
        for note in grid.notes:
            console.print(Text(note), width=min(console.width, _NOTE_WIDTH))


def plain_text(grids: Iterable[Grid]) -> str:
    buffer = io.StringIO()
    show(Console(file=buffer, width=200, force_jupyter=False, force_terminal=False), grids)
    text = buffer.getvalue()
    return text if legible("─") == "─" else text.replace("─", "-")
