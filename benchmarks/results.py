"""What a run folder holds, read back."""

import csv
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase_gym.common.files import write_whole
from benchmarks.report.columns import COLUMNS, SweptColumns
from benchmarks.runs.folder import RunFolder
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.labels import cell_text
from benchmarks.sweeps.packages import require_pandas
from benchmarks.sweeps.steps import Steps


class Results:
    """The finished trials of a run folder, as `run` and `load` return them.

    Print it to see the tables. The trials stay on disk, and are read one at a time.

    Args:
        folder: The opened run folder. Use `load` to open one by its path.
        epsilon: As for `load`.
        x_axis: As for `load`.
    """

    def __init__(
        self, folder: RunFolder, epsilon: float | None = None, x_axis: str | None = None
    ) -> None:
        self.stored = StoredRun(folder, epsilon, x_axis)
        self.sweep = self.stored.sweep
        self.path: Path = folder.path
        self._swept = SweptColumns(self.sweep)
        if x_axis is not None:
            # An axis that was not swept is refused here, before any file is written.
            _ = self.stored.worlds_by_axis

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield the row of `summary.csv` for each finished trial. None stands for unknown."""
        for entry in self.sweep.entries:
            swept = self._swept.of(entry)
            for summary in self.stored.summaries(entry):
                yield {**{column: summary.get(column) for column in COLUMNS}, **swept}

    def to_frame(self) -> Any:
        """Return the rows as a pandas DataFrame. It has a column for each value that was swept."""
        frame = require_pandas().DataFrame(self.rows(), columns=[*COLUMNS, *self._swept.names])
        # A column of nothing but None would be one of objects, which no mean can be taken of.
        blank = [name for name in frame.columns if frame[name].isna().all()]
        return frame.astype(dict.fromkeys(blank, float))

    def to_latex(self) -> str:
        """Return the tables as LaTeX: a `tabular` for each, which needs no package."""
        from benchmarks.report.latex import latex_of
        from benchmarks.report.overview import overview

        return latex_of(overview(self.stored))

    def trajectory(self, env: str, agent: str, seed: int) -> Steps:
        """Return the steps of one trial.

        Args:
            env: The label of the world.
            agent: The label of the agent.
            seed: The seed of the trial.

        Returns:
            A named tuple of arrays. Its `to_frame()` makes a pandas DataFrame with a row for each
            step.

        Raises:
            ValueError: If the run has no such trial, or that trial is not finished.
        """
        _, steps = self.stored.read(self.stored.find(env, agent, seed))
        return steps

    def problems(self) -> list[str]:
        """Return a message for each trial that has no usable result."""
        return self.stored.problems()

    def write_summary(self) -> Path:
        """Write `summary.csv`, and return its path."""
        buffer = io.StringIO()
        writer = csv.writer(buffer)
        writer.writerow(map(cell_text, (*COLUMNS, *self._swept.names)))
        for row in self.rows():
            writer.writerow(cell_text(v) if isinstance(v, str) else v for v in row.values())
        text, file = buffer.getvalue(), self.path / "summary.csv"
        # Excel needs the byte-order mark for anything but ASCII; scripts are better off without.
        write_whole(file, text.encode("ascii" if text.isascii() else "utf-8-sig"))
        return file

    def write_report(self, workers: int | None = None) -> Path:
        """Write the figures, `tables.tex` and `report.html`, and return the path of the last.

        Args:
            workers: The number of processes that draw the figures.
        """
        from benchmarks.report.page import write_report

        return write_report(self.stored, workers)

    def write_all(self, workers: int | None = None) -> None:
        """Write the report and `summary.csv`.

        Args:
            workers: The number of processes that draw the figures.
        """
        try:
            self.write_report(workers)
        finally:
            self.write_summary()

    def __str__(self) -> str:
        from benchmarks.report.overview import overview
        from benchmarks.report.terminal import plain_text

        return plain_text(overview(self.stored))

    def __repr__(self) -> str:
        return f"Results({str(self.path)!r})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        from benchmarks.report.overview import html_of, overview

        return html_of(overview(self.stored))


def load(
    folder: str | os.PathLike[str], *, epsilon: float | None = None, x_axis: str | None = None
) -> Results:
    """Open a run folder.

    Args:
        folder: The path of the folder.
        epsilon: Score the steps at this ε, in place of the one in the folder's config.
        x_axis: Show the scores against this swept number, or against "states" or "epsilon".

    Returns:
        Its `Results`.

    Raises:
        ValueError: If it is no run folder, ε is not above 0, or the axis was not swept.
    """
    return Results(RunFolder(folder), epsilon, x_axis)
