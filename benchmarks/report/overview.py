"""The tables that sum a run up, whether for a terminal, a notebook or a paper."""

import html

from benchmarks.report import against, tables
from benchmarks.report.tables import Grid
from benchmarks.runs.stored import StoredRun


def overview(run: StoredRun) -> list[Grid]:
    """Return the tables of each world, and then one for each figure that has an x-axis.

    Without `details`, a world has only the table of its first such figure.
    """
    panels = against.panels(run)
    if run.shows_details:
        return [*tables.result_tables(run), *map(against.table_of, panels)]
    firsts: dict[str, against.Panel] = {}
    for panel in panels:
        firsts.setdefault(panel.title, panel)
    return [against.table_of(panel) for panel in firsts.values()]


def _html_row(cells: list[str], tag: str, width: int) -> str:
    if len(cells) == 1:
        return (
            f'<tr><th colspan="{width}" style="text-align:left">{html.escape(cells[0])}</th></tr>'
        )
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def html_of(grids: list[Grid]) -> str:
    parts = []
    for grid in grids:
        width = len(grid.header)
        rows = [_html_row([grid.title], "th", width), _html_row(grid.header, "th", width)]
        rows += [_html_row(row, "td", width) for row in grid.rows]
        parts.append(f"<table>{''.join(rows)}</table>")
        parts += [f"<p>{html.escape(note)}</p>" for note in grid.notes]
    # These classes keep a notebook from reading dollar signs in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
