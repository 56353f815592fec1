"""A run's tables as LaTeX that needs no package. Users' labels stay text."""

from collections.abc import Iterable

from ase_gym.common.legible import spell_out
from benchmarks.report.tables import Grid
from benchmarks.sweeps.labels import printable

_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    # Braces keep these from forming a ligature, or from being read as an option of `\\`.
    **{character: f"{{{character}}}" for character in "[]*-`'"},
    "–": "--",
    "≤": r"$\le$",
    "ε": r"$\varepsilon$",
    "δ": r"$\delta$",
    "τ": r"$\tau$",
    "γ": r"$\gamma$",
}
# LaTeX's default font has these letters. Any other character is spelled out.
_ACCENTED = "àáâãäåæçèéêëìíîïñòóôõöøùúûüýÿßÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝ"
# A page is too narrow for all columns, and these matter least.
_LEFT_OUT = ("their IQM", "trials with a violation", "goals", "in the paper")


def escaped(text: str) -> str:
    plain = spell_out(printable(text), lambda character: character in (*_ESCAPES, *_ACCENTED))
    return "".join(_ESCAPES.get(character, character) for character in plain)


def _tabular(grid: Grid) -> str:
    columns = [place for place, name in enumerate(grid.header) if name not in _LEFT_OUT]

    def line(cells: list[str]) -> str:
        if len(cells) == 1:
            return rf"\multicolumn{{{len(columns)}}}{{l}}{{\textbf{{{escaped(cells[0])}}}}} \\"
        return " & ".join(escaped(cells[place]) for place in columns) + r" \\"

    alignment = "l" + "r" * (len(columns) - 1)
    lines = [
        *(f"% {spell_out(printable(note))}" for note in grid.notes),
        rf"\begin{{tabular}}{{{alignment}}}",
        line([grid.title]),
        r"\hline",
        line(grid.header),
        r"\hline",
        *map(line, grid.rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines)


def latex_of(grids: Iterable[Grid]) -> str:
    """Return a `tabular` for each table. Its notes stand above it as comments, for a caption."""
    return "\n\n\\medskip\n".join(_tabular(grid) for grid in grids if grid.rows) + "\n"
