"""Running one trial, and the file that holds it."""

import json
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ase_gym.checks.any_env import world_of
from ase_gym.common import archives
from ase_gym.common.wrapper_stack import time_limit
from ase_gym.prior.kinds import is_tabular
from ase_gym.registry import WORLDS
from benchmarks.sweeps import learners, paths, worlds
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.ending_recorder import EndingRecorder
from benchmarks.sweeps.recorder import Recorder
from benchmarks.sweeps.scoring import Reference
from benchmarks.sweeps.steps import Endings, Steps, Trajectory
from benchmarks.sweeps.sweep import Trial, WorldSpec
from benchmarks.sweeps.table_recorder import TableRecorder

FORMAT_VERSION = 3
_PACKAGES = ("ase-gym", "gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")


class Failure(NamedTuple):
    """Why a trial has no result: one line, and the traceback."""

    reason: str
    details: str = ""


@cache
def versions() -> dict[str, str]:
    found = {}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


# Trials come world by world, and a reset makes one of ours as good as new.
_latest: list[tuple[WorldSpec, worlds.Setting, Reference | None]] = []


@contextmanager
def _world(spec: WorldSpec) -> Iterator[tuple[worlds.Setting, Reference | None]]:
    if _latest and _latest[0][0] == spec:
        yield _latest[0][1:]
        return
    _latest.clear()
    env, prior = setting = worlds.make_setting(spec)
    with env:
        world = world_of(env, prior) if is_tabular(prior) else None
        reference = Reference.of(world, time_limit(env)) if world else None
        yield setting, reference
    if spec.env in WORLDS and not (spec.wrappers or spec.prior):
        _latest.append((spec, setting, reference))


def _play(trial: Trial, recorder: Recorder, given: learners.Factory | None) -> float:
    from agents import PriorContradiction

    began = time.perf_counter()
    # Contradictions are counted in the summary.
    with warnings.catch_warnings(action="ignore", category=PriorContradiction):
        learners.play(trial, recorder, given)
    return round(time.perf_counter() - began, 3)


def _run(trial: Trial, given: learners.Factory | None) -> bytes:
    with _world(trial.entry.world) as ((env, prior), reference):
        recorder = TableRecorder(env, prior) if is_tabular(prior) else EndingRecorder(env, prior)
        seconds = _play(trial, recorder, given)
    scores, path = (
        recorder.result(reference) if isinstance(recorder, TableRecorder) else recorder.result()
    )
    summary = {
        **scores,
        **recorder.promises(),
        "seconds": seconds,
        "identity": trial.identity,
        "format_version": FORMAT_VERSION,
        "versions": versions(),
    }
    return archives.pack({"summary": json.dumps(summary), **path._asdict()}, trial.steps)


def attempt(trial: Trial, given: learners.Factory | None, release: str | None) -> bytes | Failure:
    """Return the contents of the trial's file. This is all that a worker does."""
    if (installed := versions().get("ase-gym")) != release:
        return Failure(f"the worker has ase-gym {installed}, not {release}")
    try:
        return _run(trial, given)
    except (Exception, SystemExit) as error:
        return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())


class Damaged(ValueError):
    """A stored file is not what it should be."""


def unpack(path: Path, steps: int = 0) -> dict[str, NDArray[Any]]:
    try:
        return archives.unpack(path, steps)
    except archives.Unreadable as error:
        raise Damaged(f"{path} is damaged ({error})") from None


def pick(path: Path, arrays: dict[str, NDArray[Any]], names: Sequence[str]) -> list[NDArray[Any]]:
    try:
        return [arrays[name] for name in names]
    except KeyError as error:
        raise Damaged(f"{path} is damaged (it lacks {error})") from None


def read(path: Path, trial: Trial) -> tuple[Table, Steps]:
    """Return a trial's summary and its steps."""
    stored = unpack(path, trial.steps)
    form: Any = Endings if "stops" in stored else Trajectory
    text, *arrays = pick(path, stored, ("summary", *form._fields))
    try:
        summary = json.loads(str(text))
        identity = summary["identity"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Damaged(f"{path} is damaged (its summary is unreadable)") from None
    more = {name: stored[name] for name in form.MORE if name in stored}
    steps = form(*arrays, **more)
    has_shapes = all(array.shape == (trial.steps,) for array in steps.by_step().values())
    if identity != trial.identity or not has_shapes:
        raise Damaged(f"{path} is damaged (it does not hold the trial that it is named for)")
    if any(array.dtype.kind != "f" for array in more.values()):
        raise Damaged(f"{path} is damaged (one of {', '.join(more)} holds no floats)")
    if not paths.are_well_formed(more.get("path"), more.get("objects")):
        raise Damaged(f"{path} is damaged (its path or its objects cannot be drawn)")
    return summary, steps
