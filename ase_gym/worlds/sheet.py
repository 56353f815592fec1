"""Finding a map's cells in lines of text, as people and spreadsheets write them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

_MARGIN = ' \t,;"\xa0\u3000'
_COMMENTS, _SEPARATOR = ("#", "//"), re.compile(r'[\s,;"]')
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a")
_TITLE_HINT = ". If this line is a title, begin it with '# '"


def _whole(cell: str) -> str:
    """A table library may write the digit 2 as 2.0."""
    return cell[0] if len(cell) > 1 and re.fullmatch(r"\d\.0+", cell) else cell


class Misfit(Exception):
    """Its arguments are a line, a column and the problem there."""


class Line(NamedTuple):
    number: int
    text: str

    @property
    def core(self) -> str:
        return self.text.strip().strip(_MARGIN)

    def _delimiter(self) -> str:
        return "," if re.search("[,;]", self.text) else "\t" if "\t" in self.core else " "

    def fields(self) -> list[str]:
        """Return the cells between the separators; a blank one is empty."""
        if (delimiter := self._delimiter()) == " ":
            return [text for _, text in self._spaced()]
        try:
            rows = csv.reader(
                [self.text.replace(";", ",")], delimiter=delimiter, skipinitialspace=True
            )
            return [_whole(field.strip()) for field in next(rows)]
        except csv.Error:
            return [self.text]

    def _spaced(self) -> list[tuple[int, str]]:
        """Between spaces, a gap with room for one more cell is a blank one."""
        words = list(re.finditer(r"\S+", self.text))
        gaps = [after.start() - word.end() for word, after in pairwise(words)]
        least, found = min(gaps, default=0), []
        for word, gap in zip(words, [*gaps, 0], strict=False):
            found.append((word.start(), word[0].strip('"')))
            if gap > 2 * least:
                found.append((word.end() + least, ""))
        return found

    def column_of(self, field: int) -> int:
        """Return where a field's text begins, from 1; past the last field, the line's end."""
        if (delimiter := self._delimiter()) == " ":
            starts = [start for start, _ in self._spaced()]
        else:
            begins = '(?:^|(?<=[,;])) *"?' if delimiter == "," else '(?:^|(?<=\t)) *"?'
            starts = [found.end() for found in re.finditer(begins, self.text)]
        return 1 + (starts[field] if field < len(starts) else len(self.text.rstrip()))

    def looks_separated(self) -> bool:
        words = re.findall(r'[^\s,;"]+', self.core[:200])
        return len(words) > 1 and 2 * sum(len(_whole(word)) == 1 for word in words) >= len(words)


def _usual(values: Iterable[int], otherwise: int) -> int:
    """Return the value that more than half have, so that an error blames the odd one out."""
    counts = Counter(values)
    value, count = counts.most_common(1)[0]
    return value if 2 * count > counts.total() else otherwise


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


class Sheet:
    """A rectangle of characters from `legend`, as `rows`, and where each stood.

    Raises:
        Misfit: For anything that could be read in two ways. No cell is dropped or moved.
    """

    def __init__(self, texts: Iterable[str], legend: str) -> None:
        self._legend, self._known = legend, set(legend + legend.upper())
        every = [Line(n, text.translate(_INVISIBLE)) for n, text in enumerate(texts, start=1)]
        self._lines = self._without_prose([line for line in every if line.core])
        looks = [line.looks_separated() for line in self._lines]
        self._separated, self._left = bool(_usual(looks, looks[0])), 0
        if self._separated:
            self.rows = self._read_cells()
            self._refuse_blank_rows(every[self._lines[0].number : self._lines[-1].number])
        else:
            self.rows = [line.core for line in self._lines]
        self._check_rows()

    def _without_prose(self, lines: list[Line]) -> list[Line]:
        """Drop comments, and titles above the map, but never what could be a mistyped row."""
        last = next((x.core for x in reversed(lines) if not x.core.startswith(_COMMENTS)), "")
        width = len(_SEPARATOR.sub("", last))
        kept: list[Line] = []
        for line in lines:
            if (kept and not line.core.startswith(_COMMENTS)) or not self._is_prose(line, width):
                kept.append(line)
        if not lines:
            raise Misfit(1, 1, "the layout is empty")
        return kept or lines

    def _is_prose(self, line: Line, width: int) -> bool:
        words = _SEPARATOR.split(line.core)
        cells = "".join(words)
        strangers = [character for character in cells if character not in self._known]
        kinds, fits, known = len(set(strangers)), len(cells) == width, len(cells) - len(strangers)
        if re.match(r"(#+|//+)(\s|$)", line.core):
            return not (fits and kinds == 1)
        # A row keeps most of its cells, whatever was typed into one or beside them.
        in_clean_words = sum(len(word) for word in words if self._known.issuperset(word))
        if 2 * in_clean_words >= width or (2 * known >= width and known > len(strangers)):
            return False
        return kinds >= 2 + fits

    def _read_cells(self) -> list[str]:
        table = [line.fields() for line in self._lines]
        filled = [[n for n, cell in enumerate(cells) if cell] or [0] for cells in table]
        firsts, ends = [some[0] for some in filled], [some[-1] + 1 for some in filled]
        self._left, right = _usual(firsts, min(firsts)), _usual(ends, max(ends))
        rows = []
        for row, cells in enumerate(table):
            if firsts[row] < self._left:
                raise self.misfit(row, firsts[row] - self._left, "this cell is left of the map")
            cells = cells[self._left : max(right, ends[row])]
            for column, cell in enumerate(cells):
                if len(cell) != 1:
                    name = f"{_letters(self._left + column)}{self._lines[row].number}"
                    problem = f"holds {cell[:20]!r}" if cell else "is blank"
                    raise self.misfit(row, column, f"cell {name} {problem}; {self._choices(row)}")
            rows.append("".join(cells))
        return rows

    def _refuse_blank_rows(self, between: list[Line]) -> None:
        for line in between:
            if not line.core and len(re.findall("[,;\t]", line.text)) >= len(self.rows[0]) - 1:
                raise Misfit(line.number, 1, "this row's cells are blank; fill it in or delete it")

    def _choices(self, row: int) -> str:
        return f"the legend is {' '.join(self._legend)}{'' if row else _TITLE_HINT}"

    def _check_rows(self) -> None:
        first = len(self.rows[0])
        width = _usual(map(len, self.rows), first)
        unknown = re.compile(f"[^{re.escape(''.join(self._known))}]")
        for row, text in enumerate(self.rows):
            if found := unknown.search(text):
                problem = f"unknown character {found[0]!r}; {self._choices(row)}"
                raise self.misfit(row, found.start(), problem)
            if len(text) != width:
                others = "the first has" if first == width else "most have"
                problem = f"this row has {len(text)} cells, but {others} {width}"
                raise self.misfit(row, min(len(text), width), problem)

    def place(self, row: int, column: int) -> tuple[int, int]:
        line = self._lines[row]
        if self._separated:
            return line.number, line.column_of(self._left + column)
        return line.number, line.text.index(line.core) + column + 1

    def misfit(self, row: int, column: int, problem: str) -> Misfit:
        return Misfit(*self.place(row, column), problem)
