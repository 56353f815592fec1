"""Running one trial, and the file that holds it."""

import json
import time
import traceback
import warnings
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.checks.any_env import prior_of, world_of
from ase_gym.common import archives
from ase_gym.engine.truth import Truth
from benchmarks.sweeps import making
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.recorder import Recorder, Trajectory
from benchmarks.sweeps.sweep import Trial

FORMAT_VERSION = 1
FINAL_STEPS, FINAL_EPISODES = 5_000, 100
_PACKAGES = ("ase-gym", "gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")


def settling_steps(steps: int) -> int:
    """A trial has settled if none of this many last steps is ε-suboptimal."""
    return min(FINAL_STEPS, -(-steps // 2))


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


def _scores(path: Trajectory, truth: Truth | None) -> Table:
    """The columns of `summary.csv`. What cannot be known is None."""
    goal_steps, endings = np.flatnonzero(path.goals), path.goals[path.ends][-FINAL_EPISODES:]
    certified, has_safe_set = np.unique(path.safe_changes[:, 1]), len(path.safe_changes) > 0
    return {
        "steps": len(path.states),
        "suboptimal_steps": int(path.suboptimal.sum()) if truth else None,
        "violations": int(path.violations.sum()),
        "goals": len(goal_steps),
        "first_goal_step": int(goal_steps[0]) + 1 if len(goal_steps) else None,
        "final_suboptimal_steps": int(path.suboptimal[-FINAL_STEPS:].sum()) if truth else None,
        "episodes": int(path.ends.sum()),
        "final_success_rate": float(endings.mean()) if len(endings) else None,
        "certified_pairs": int(path.safe_changes[:, 2].sum()) if has_safe_set else None,
        "unsafe_certified": int((~truth.safe_set.ravel()[certified]).sum())
        if truth and has_safe_set
        else None,
    }


def _run(trial: Trial, given: making.Factory | None) -> bytes:
    from agents import PriorContradiction

    began = time.perf_counter()
    with making.make_env(trial.entry.world.env, trial.entry.world.args) as env:
        recorder = Recorder(env, prior_of(env))
        with warnings.catch_warnings():
            # They are counted in the summary.
            warnings.simplefilter("ignore", PriorContradiction)
            making.play(trial, recorder, given)
        seconds = time.perf_counter() - began
        world = world_of(env, recorder.prior)
    truth = Truth.of(world.model, world.prior) if world else None
    path = recorder.trajectory(truth.suboptimal() if truth else None)
    summary = {
        **_scores(path, truth),
        "seconds": round(seconds, 3),
        "contradictions": len(getattr(recorder.agent, "contradictions", ())),
        "claimed_delta": recorder.claimed_delta,
        "modes": list(recorder.modes),
        "identity": trial.identity,
        "format_version": FORMAT_VERSION,
        "versions": versions(),
    }
    return archives.pack({"summary": json.dumps(summary), **path._asdict()}, trial.steps)


def attempt(trial: Trial, given: making.Factory | None, release: str | None) -> bytes | Failure:
    """Return the contents of the trial's file. This is all that a worker does."""
    if (installed := versions().get("ase-gym")) != release:
        return Failure(f"the worker has ase-gym {installed}, not {release}")
    try:
        return _run(trial, given)
    except (Exception, SystemExit) as error:
        return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())


class Damaged(ValueError):
    """A stored file is not what it should be."""


def unpack(path: Path, names: tuple[str, ...], steps: int = 0) -> list[NDArray[Any]]:
    try:
        arrays = archives.unpack(path, steps)
        return [arrays[name] for name in names]
    except (archives.Unreadable, KeyError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise Damaged(f"{path} is damaged ({problem})") from None


def read(path: Path, trial: Trial) -> tuple[Table, Trajectory]:
    """Return a trial's summary and its steps."""
    text, *arrays = unpack(path, ("summary", *Trajectory._fields), trial.steps)
    try:
        summary = json.loads(str(text))
        identity = summary["identity"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Damaged(f"{path} is damaged (its summary is unreadable)") from None
    if identity != trial.identity or any(array.shape != (trial.steps,) for array in arrays[:-1]):
        raise Damaged(f"{path} is damaged (it does not hold the trial that it is named for)")
    return summary, Trajectory(*arrays)
