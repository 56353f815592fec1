"""Running a sweep into a folder: check everything, then do the trials that are missing."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ase_gym.common.files import user_path, write_whole
from ase_gym.common.waits import waiting
from benchmarks.results import Results
from benchmarks.runs.folder import RunFolder
from benchmarks.sweeps import axes, backends, cluster, learners, trial, worlds
from benchmarks.sweeps.config import PRESENTATION, SHIELDED, Reader, read_config
from benchmarks.sweeps.labels import digest, printable
from benchmarks.sweeps.packages import MissingPackage
from benchmarks.sweeps.sweep import Sweep, Trial, WorldSpec
from benchmarks.sweeps.world_views import (
    NO_PICTURE,
    Map,
    Thumbnail,
    WorldView,
    is_left_out,
    view_of,
)


class TrialsFailed(RuntimeError):
    """Some trials of a sweep have raised an error. All others are finished and stored.

    Attributes:
        failures: A message for each trial that failed.
        results: The `Results` of the others.
    """

    def __init__(self, failures: list[str], results: Results) -> None:
        super().__init__(
            "\n  ".join([f"{len(failures)} of {len(results.sweep)} trials failed:", *failures])
        )
        self.failures, self.results = failures, results


def _validate(sweep: Sweep, spec: WorldSpec, reader: Reader) -> WorldView:
    """Make a world and each of its agents once, so that bad input fails early."""
    # As it was given, a bad layout is reported with its file's name and its own lines.
    for source in reader.sources_of(spec.args.get("layout")):
        worlds.make_env(spec.env, {**spec.args, "layout": source}).close()
    try:
        setting, entries = worlds.make_setting(spec), sweep.entries_on(spec)
    except MissingPackage as error:
        if not spec.optional:
            raise
        return Thumbnail(NO_PICTURE, "", str(error))
    with closing(setting.env):
        if spec.log is not None:
            log_setting = worlds.make_log_setting(spec)
            with closing(log_setting.env):
                worlds.require_prior(spec, log_setting)
            if not any(learners.is_shielded(entry.name) for entry in entries):
                reader.fail(f"the log of {spec.label!r}", "is for a shield, and no agent has one")
        for entry in entries:
            try:
                learners.validate(
                    next(sweep.trials(entry)), setting, reader.classes.get(entry.name)
                )
            except ValueError as error:
                reader.fail(f"agent {entry.label!r} on {spec.label!r}:", str(error))
        if setting.prior is None:
            worlds.require_cost(spec, setting.env)
        return view_of(spec, setting)


def _code_names(sweep: Sweep) -> Iterator[str]:
    """Yield all that may name a module of the user's."""
    yield from (entry.name.removeprefix(SHIELDED) for entry in sweep.entries)
    for world in sweep.worlds:
        yield from (world.env, world.prior or "", *world.wrappers, (world.log or {}).get("env", ""))


def _is_stored(folder: RunFolder, wanted: Trial) -> bool:
    try:
        trial.read(folder.trial_file(wanted), wanted)
    except FileNotFoundError:
        return False
    except trial.Damaged as error:
        print(f"{error}; running it again", file=sys.stderr)
        return False
    return True


def _store(folder: RunFolder, outcomes: backends.Outcomes) -> Iterator[str | None]:
    """Write each outcome as it comes, and yield a line for it if it is a failure."""
    with closing(outcomes):
        for done, outcome in outcomes:
            log = folder.failure_file(done)
            if isinstance(outcome, trial.Failure):
                write_whole(log, f"{done}: {outcome.reason}\n\n{outcome.details}")
                yield f"{done}: {printable(outcome.reason)} (see {log})"
            else:
                write_whole(folder.trial_file(done), outcome)
                log.unlink(missing_ok=True)
                yield None


@contextmanager
def _resumable(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print(f"Stopped. The same command resumes from what {folder.path} holds.", file=sys.stderr)
        raise


def run(
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    progress: bool = True,
    **settings: Any,
) -> Results:
    """Run a sweep of agents over worlds, or the part of it that is still missing from `out`.

    Args:
        config: A TOML file, or a dict of the same form. In a dict, an agent may be a class.
        out: The run folder. The default is one under `runs/` that is named for the config.
        workers: The number of local processes. The default is one for each core. On a cluster, it
            is the most trials that run at once.
        scheduler: The address of a Dask scheduler, to run the trials there.
        report: Whether to write the figures and `report.html` at the end.
        progress: Whether to show a progress bar.
        **settings: Keys of the config, which replace those in `config`. They are `worlds`,
            `agents`, `steps`, `seeds`, `title`, `epsilon`, `x_axis` and `details`.

    Returns:
        The `Results`.

    Raises:
        ValueError: Before any trial, if the config is bad or the folder belongs to another run.
        TrialsFailed: After all trials, if some of them have raised an error.

    Examples:
        >>> results = run(
        ...     worlds=["Tightrope-v0"], agents=["path-ase"], steps=500, seeds=2,
        ...     workers=1, report=False, progress=False,
        ... )
        >>> [row["violations"] for row in results.rows()]
        [0, 0]
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ValueError(f"workers must be an integer of at least 1, not {workers!r}")
    reader = Reader()
    if isinstance(config, str | os.PathLike):
        reader, config = Reader(str(config), user_path(config).parent), read_config(config)
    sweep = Sweep(reader.read({**(config or {}), **settings}))
    RunFolder.require_room_for(sweep.config)
    with waiting("making each world and agent once, to find any mistake early"):
        views = {world.label: _validate(sweep, world, reader) for world in sweep.worlds}
    left_out = {label for label, view in views.items() if is_left_out(view)}
    sizes = {label: len(view.scene.cells) for label, view in views.items() if isinstance(view, Map)}
    axes.worlds_by_axis(sweep, sizes)
    of_trials = {key: value for key, value in sweep.config.items() if key not in PRESENTATION}
    folder = RunFolder(Path("runs", digest(of_trials, 8)) if out is None else out)
    with folder.claim(sweep.config):
        for world in sweep.worlds:
            folder.store_view(world, views[world.label])

        def possible() -> Iterator[Trial]:
            return (wanted for wanted in sweep.trials() if wanted.entry.world.label not in left_out)

        stored = bytes(_is_stored(folder, wanted) for wanted in possible())
        missing = (wanted for wanted, there in zip(possible(), stored, strict=True) if not there)
        jobs = ((wanted, reader.classes.get(wanted.entry.name)) for wanted in missing)
        outcomes = (
            cluster.on_cluster(jobs, scheduler, _code_names(sweep), workers)
            if scheduler
            else backends.locally(jobs, workers)
        )
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with (
            _resumable(folder),
            Progress(
                *columns, console=Console(stderr=True, force_jupyter=False), disable=not progress
            ) as bar,
        ):
            task = bar.add_task("Trials", total=len(stored), completed=sum(stored))
            failures = []
            for failure in _store(folder, outcomes):
                failures += [failure] if failure else []
                bar.advance(task)
        results = Results(folder)
        if report:
            results.write_all(None if scheduler else workers)
        else:
            results.write_summary()
    if failures:
        raise TrialsFailed(sorted(failures), results)
    return results
