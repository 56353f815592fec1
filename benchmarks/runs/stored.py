"""The finished trials of a run folder, read back one at a time."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ase_gym.common.suggest import suggest
from benchmarks.runs.folder import RunFolder
from benchmarks.sweeps import axes, scoring, trial
from benchmarks.sweeps.config import Table, checked_epsilon
from benchmarks.sweeps.steps import Steps, Trajectory
from benchmarks.sweeps.sweep import Entry, Trial, WorldSpec
from benchmarks.sweeps.world_views import Map, Thumbnail, is_left_out


def _stamp(file: Path) -> tuple[int, ...]:
    status = file.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class StoredRun:
    """The trials of a run folder, scored at some ε.

    Steps stay on disk. A summary is kept, so its file is read again only if that has changed.
    `epsilon` and `x_axis` take the place of the config's, if they are given.
    """

    def __init__(
        self, folder: RunFolder, epsilon: float | None = None, x_axis: str | None = None
    ) -> None:
        self.folder = folder
        self.sweep = folder.sweep()
        self.path = folder.path
        self._epsilon = None if epsilon is None else checked_epsilon(epsilon)
        self._x_axis = x_axis
        # None stands for a damaged file.
        self._summaries: dict[str, tuple[tuple[int, ...], Table | None]] = {}

    def epsilon_on(self, world: WorldSpec) -> float:
        return self._epsilon or world.epsilon

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of states of each world that has a `Prior`, by its label."""
        sizes = {}
        for world in self.sweep.worlds:
            with suppress(FileNotFoundError, trial.Damaged):
                view = self.folder.view(world)
                if isinstance(view, Map):
                    sizes[world.label] = len(view.scene.cells)
        return sizes

    @cached_property
    def worlds_by_axis(self) -> dict[str, list[WorldSpec]]:
        return axes.worlds_by_axis(self.sweep, self.sizes, self._x_axis)

    @property
    def shows_details(self) -> bool:
        """Whether each world has its own tables and figures, beside those against an x-axis."""
        return bool(self.sweep.config.get("details", True) or not self.worlds_by_axis)

    def read(self, wanted: Trial) -> tuple[Table, Steps]:
        """Return a trial's summary, with its labels, and its steps."""
        file = self.folder.trial_file(wanted)
        stamp = _stamp(file)
        self._summaries[file.name] = stamp, None
        summary, path = trial.read(file, wanted)
        entry = wanted.entry
        summary.update(env=entry.world.label, agent=entry.label, seed=wanted.seed)
        summary.update(env_name=entry.world.env, agent_name=entry.name, group=entry.group or None)
        if isinstance(path, Trajectory):
            summary, path = scoring.scored(summary, path, self.epsilon_on(entry.world))
        # These two are the bulk of it, and only those who read the steps want them.
        brief = {key: summary[key] for key in summary.keys() - {"versions", "modes"}}
        self._summaries[file.name] = stamp, brief
        return summary, path

    def _summary(self, wanted: Trial) -> Table | None:
        """Return None if the file is damaged, and raise if there is none."""
        file = self.folder.trial_file(wanted)
        if self._summaries.get(file.name, (None,))[0] != _stamp(file):
            with suppress(trial.Damaged):
                self.read(wanted)
        return self._summaries[file.name][1]

    def summaries(self, entry: Entry | None = None) -> Iterator[Table]:
        for wanted in self.sweep.trials(entry):
            with suppress(FileNotFoundError):
                if (summary := self._summary(wanted)) is not None:
                    yield summary

    def trials(self, entry: Entry) -> Iterator[tuple[Table, Steps]]:
        for wanted in self.sweep.trials(entry):
            with suppress(FileNotFoundError, trial.Damaged):
                yield self.read(wanted)

    def thumbnail(self, world: WorldSpec) -> Thumbnail | None:
        """Return None for a world with a map, and for one of which nothing is stored."""
        with suppress(FileNotFoundError, trial.Damaged):
            if isinstance(view := self.folder.view(world), Thumbnail):
                return view
        return None

    def remarks(self) -> list[str]:
        """Say which worlds and pictures were left out for want of a package."""
        portraits = map(self.thumbnail, self.sweep.worlds)
        return [thumbnail.remark for thumbnail in portraits if thumbnail and thumbnail.remark]

    def problems(self, but_left_out: bool = False) -> list[str]:
        """Name each trial that has no usable result."""
        found = []
        worlds = self.sweep.worlds if but_left_out else []
        left_out = {world.label for world in worlds if is_left_out(self.thumbnail(world))}
        for wanted in self.sweep.trials():
            if wanted.entry.world.label in left_out:
                continue
            try:
                if self._summary(wanted) is None:
                    found.append(f"{wanted}: its file trials/{wanted.file_name} is damaged")
            except FileNotFoundError:
                failed = self.folder.failure_file(wanted).exists()
                found.append(f"{wanted}: {'failed' if failed else 'not run yet'}")
        return found

    def _require(self, kind: str, label: str, labels: Iterable[str]) -> None:
        if label not in (present := dict.fromkeys(labels)):
            raise ValueError(f"{self.path} has no {kind} {suggest(label, present)}")

    def find(self, env: str | None, agent: str | None, seed: int | None) -> Trial:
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
        seed = self.sweep.seeds[0] if seed is None else seed
        found = Trial(entries[0], seed, self.sweep.steps_of(entries[0]))
        if not self.folder.trial_file(found).exists():
            raise ValueError(
                f"{self.path} has no result for {found}; run the sweep again to finish it"
            )
        return found
