"""What a run folder holds, read back."""

import csv
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase_gym.common.files import write_whole
from benchmarks.runs.folder import RunFolder
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.labels import cell_text
from benchmarks.sweeps.trial import Steps

COLUMNS = (
    "env",
    "agent",
    "seed",
    "steps",
    "suboptimal_steps",
    "violations",
    "goals",
    "first_goal_step",
    "seconds",
    "final_suboptimal_steps",
    "episodes",
    "final_success_rate",
    "certified_pairs",
    "unsafe_certified",
    "contradictions",
    "claimed_delta",
    "claimed_risk",
    "episodes_with_violation",
    "stops",
    "final_return",
    "guarantee",
)


class Results:
    """The finished trials of a run folder. They stay on disk, and are read one at a time."""

    def __init__(self, folder: RunFolder) -> None:
        self.stored = StoredRun(folder)
        self.sweep = self.stored.sweep
        self.path: Path = folder.path

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield the row of `summary.csv` for each finished trial. None stands for unknown."""
        for summary in self.stored.summaries():
            yield {column: summary.get(column) for column in COLUMNS}

    def trajectory(self, env: str, agent: str, seed: int) -> Steps:
        """Return a trial's steps as a named tuple of arrays. `env` and `agent` are labels."""
        return self.stored.read(self.stored.find(env, agent, seed))[1]

    def problems(self) -> list[str]:
        """Name each trial that has no usable result."""
        return self.stored.problems()

    def write_summary(self) -> Path:
        """Write `summary.csv`."""
        buffer = io.StringIO()
        writer = csv.DictWriter(buffer, COLUMNS)
        writer.writeheader()
        for row in self.rows():
            writer.writerow({k: cell_text(v) if isinstance(v, str) else v for k, v in row.items()})
        text, file = buffer.getvalue(), self.path / "summary.csv"
        # Excel needs the byte-order mark for anything but ASCII; scripts are better off without.
        write_whole(file, text.encode("ascii" if text.isascii() else "utf-8-sig"))
        return file

    def write_report(self, workers: int | None = None) -> Path:
        """Write the figures and `report.html` from the stored results, in so many processes."""
        from benchmarks.report.page import write_report

        return write_report(self.stored, workers)

    def write_all(self, workers: int | None = None) -> None:
        """Write the report and `summary.csv`. In this order, each trial's file is read once."""
        try:
            self.write_report(workers)
        finally:
            self.write_summary()

    def __str__(self) -> str:
        from benchmarks.report.tables import result_tables
        from benchmarks.report.terminal import plain_text

        return plain_text(result_tables(self.stored))


def load(folder: str | os.PathLike[str]) -> Results:
    """Open a run folder."""
    return Results(RunFolder(folder))
