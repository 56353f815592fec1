"""What a run folder holds, read back."""

import csv
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.runs.folder import RunFolder, write_whole
from benchmarks.sweeps import trial
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.labels import cell_text, suggest
from benchmarks.sweeps.recorder import Trajectory
from benchmarks.sweeps.sweep import Entry, Trial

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
)


class Results:
    """The finished trials of a run folder. They stay on disk, and are read one at a time."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self.sweep = folder, folder.sweep()
        self.path: Path = folder.path

    def _stored(self, entry: Entry | None = None) -> Iterator[tuple[Trial, Table, Trajectory]]:
        for wanted in self.sweep.trials(entry):
            try:
                summary, path = trial.read(self._folder.trial_file(wanted), wanted)
            except (FileNotFoundError, trial.Damaged):
                continue
            labels = {
                "env": wanted.entry.world.label,
                "agent": wanted.entry.label,
                "seed": wanted.seed,
            }
            yield wanted, {**labels, **summary}, path

    def _require(self, kind: str, label: str, labels: Iterator[str]) -> None:
        if label not in (present := dict.fromkeys(labels)):
            raise ValueError(f"{self.path} has no {kind} {suggest(label, present)}")

    def _find(self, env: str | None, agent: str | None, seed: int | None) -> Trial:
        """Return the first trial that fits; None fits anything."""
        entries = self.sweep.entries
        if env is not None:
            self._require("world", env, (entry.world.label for entry in entries))
            entries = [entry for entry in entries if entry.world.label == env]
        if agent is not None:
            self._require("agent", agent, (entry.label for entry in entries))
            entries = [entry for entry in entries if entry.label == agent]
        if seed is not None and seed not in self.sweep.seeds:
            raise ValueError(
                f"{self.path} has no seed {seed}; it has {list(self.sweep.seeds)!s:.80}"
            )
        found = Trial(entries[0], self.sweep.seeds[0] if seed is None else seed, self.sweep.steps)
        if not self._folder.trial_file(found).exists():
            raise ValueError(
                f"{self.path} has no result for {found}; run the sweep again to finish it"
            )
        return found

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield the row of `summary.csv` for each finished trial. None stands for unknown."""
        for _, summary, _ in self._stored():
            yield {column: summary.get(column) for column in COLUMNS}

    def trajectory(self, env: str, agent: str, seed: int) -> Trajectory:
        """Return a trial's steps as a named tuple of arrays. `env` and `agent` are labels."""
        found = self._find(env, agent, seed)
        return trial.read(self._folder.trial_file(found), found)[1]

    def problems(self) -> list[str]:
        """Name each trial that has no usable result."""
        found = []
        for wanted in self.sweep.trials():
            try:
                trial.read(self._folder.trial_file(wanted), wanted)
            except FileNotFoundError:
                failed = self._folder.failure_file(wanted).exists()
                found.append(f"{wanted}: {'failed' if failed else 'not run yet'}")
            except trial.Damaged:
                found.append(f"{wanted}: its file trials/{wanted.file_name} is damaged")
        return found

    def write_summary(self) -> Path:
        """Write `summary.csv`."""
        buffer = io.StringIO()
        writer = csv.DictWriter(buffer, COLUMNS)
        writer.writeheader()
        for row in self.rows():
            writer.writerow({**row, "env": cell_text(row["env"]), "agent": cell_text(row["agent"])})
        text, file = buffer.getvalue(), self.path / "summary.csv"
        # Excel needs the byte-order mark for anything but ASCII; scripts are better off without.
        write_whole(file, text.encode("ascii" if text.isascii() else "utf-8-sig"))
        return file

    def write_report(self) -> Path:
        """Write the figures and `report.html`, from the stored results alone."""
        from benchmarks.report.page import write_report

        return write_report(self)

    def __str__(self) -> str:
        from benchmarks.report.tables import plain_text, result_tables

        return plain_text(result_tables(self))


def load(folder: str | os.PathLike[str]) -> Results:
    """Open a run folder."""
    return Results(RunFolder(folder))
