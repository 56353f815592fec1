"""Running the beginning of a trial again, to see it. Only under a `Prior` are states stored."""

import io
import warnings
from collections.abc import Container
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from ase_gym.common.hashing import hashable
from benchmarks.sweeps import learners, world_views, worlds
from benchmarks.sweeps.ending_recorder import EndingRecorder, Result
from benchmarks.sweeps.steps import Endings
from benchmarks.sweeps.sweep import Trial
from benchmarks.sweeps.world_views import Pixels


class Film(NamedTuple):
    """A moment is a number of steps taken."""

    endings: Endings
    states: list[Any]  # at each moment
    pictures: dict[int, Pixels]  # at those that were asked for, if the world can draw itself
    frames_per_second: float


class _FilmingRecorder(EndingRecorder):
    def __init__(self, setting: Any, moments: Container[int]) -> None:
        super().__init__(*setting)
        self._moments, self.states, self.pictures = moments, list[Any](), dict[int, Pixels]()

    def _look(self) -> None:
        if len(self.states) in self._moments:
            self.pictures[len(self.states)] = world_views.picture_of(self.env)
        self.states.append(hashable(self._state) if self.prior is None else self._state)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        result = super().reset(**arguments)
        if not self.states:
            self._look()
        return result

    def step(self, action: Any) -> Result:
        result = super().step(action)
        self._look()
        return result

    def record_stop(self, stepped: bool) -> None:
        super().record_stop(stepped)
        if not stepped:
            self._look()


def film(trial: Trial, steps: int, moments: Container[int]) -> Film:
    spec, can_draw = trial.entry.world, False
    with warnings.catch_warnings(action="ignore"), world_views.off_screen():
        # A world that cannot draw itself may fail in any way, or print itself.
        with suppress(Exception), redirect_stdout(io.StringIO()):
            can_draw = world_views.first_picture(spec).size > 0
        setting = worlds.make_setting(spec, **{"render_mode": "rgb_array"} if can_draw else {})
        with _FilmingRecorder(setting, moments if can_draw else ()) as recorder:
            # Of several copies, the first is filmed.
            learners.play(replace(trial, steps=steps * trial.entry.copies), recorder, None)
            recorder.copies.clear()
    rate = setting.env.metadata.get("render_fps") or 10
    return Film(recorder.result()[1], recorder.states, recorder.pictures, rate)
