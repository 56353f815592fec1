"""Under `Equations`: what hidden coordinates cost in a step, and what a long log costs."""

import statistics
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import psutil

from agents import SafetyFilter
from ase_gym import check
from benchmarks.cli.encoder_plants import EncoderPlant
from benchmarks.cli.timing import Figure, seconds_of

_STEPS = 1_000
_ROWS = 10_000
_SHARES = {"planar quadrotor": 0.02, "cart-pole": 0.01}


class _Loop:
    """A plant under a filter that has learned from its first steps, and learns no more."""

    def __init__(self, name: str, hides: bool) -> None:
        self.plant = EncoderPlant(name, _SHARES[name], hides)
        self._safety = SafetyFilter(self.plant.prior, self.plant.action_space, realtime=True)
        self._rng = np.random.default_rng(0)
        self._reading, _ = self.plant.reset(seed=0)
        self._safety.reset(self._reading)
        self.run(200)
        self._safety.update()

    def run(self, steps: int) -> tuple[Any, Any]:
        """Take random steps, and return their readings and actions."""
        readings = np.empty((steps, len(self._reading)))
        actions = self._rng.uniform(-1, 1, (steps, *self.plant.action_space.shape))  # type: ignore[misc]
        for step in range(steps):
            readings[step] = self._reading
            actions[step] = self._safety.filter(actions[step]).action
            self._reading, *_ = self.plant.step(actions[step])
            self._safety.observe(self._reading)
        return readings, actions


def _peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def sensors(rounds: int) -> Iterator[Figure]:
    for name in _SHARES:
        hidden = _Loop(name, hides=True)
        in_full = _Loop(name, hides=False)
        ratios = (
            seconds_of(partial(hidden.run, _STEPS)) / seconds_of(partial(in_full.run, _STEPS))
            for _ in range(rounds)
        )
        what = f"a step of the {name} from its encoders, against one that is read in full"
        yield Figure(what, statistics.median(ratios), "times", 5)

    before = psutil.Process().memory_info().rss
    readings, actions = hidden.run(_ROWS)
    added = (psutil.Process().memory_info().rss - before) / 1e6
    yield Figure(f"memory added in {_ROWS:,} steps of the {name}", added, "MB", 5)
    prior = hidden.plant.prior
    long = partial(check, (readings, actions), prior)
    short = partial(check, (readings[: _ROWS // 10], actions[: _ROWS // 10]), prior)
    seconds = seconds_of(long)
    yield Figure(f"check on a log of {_ROWS:,} of those steps", seconds, "s", 30)
    yield Figure("its time, against a tenth of that log", seconds / seconds_of(short), "times", 12)
    yield Figure("its memory, likewise", _peak_bytes(long) / _peak_bytes(short), "times", 12)
