"""Telling the wrappers that keep statistics inside a shield of an episode that it has stopped.

The shield stops an episode once its last step has passed through them. So each is made to forget
that step, and is shown it again as a truncation. The world is not stepped.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ase_gym.common.compiled import Mask
from ase_gym.common.wrapper_stack import STATISTICS, is_a, wrappers_of

Info = dict[str, Any]
_BY_COPY = ("episode_start_times", "episode_returns", "episode_lengths", "prev_dones")


def monitors_in(env: Any) -> list[Any]:
    """Return those wrappers of an environment or a vector env, from the inside out."""
    return [wrapper for wrapper in wrappers_of(env) if is_a(wrapper, *STATISTICS)][::-1]


def keys_of(monitors: list[Any]) -> list[str]:
    """Return where they write in an info. That has no public name."""
    return [getattr(wrapper, "_stats_key", "episode") for wrapper in monitors]


def allow_reset(monitors: list[Any]) -> None:
    """A `Monitor` may have been told to refuse a reset before the end, as a redraw is."""
    for wrapper in monitors:
        if is_a(wrapper, "Monitor"):
            wrapper.needs_reset = True


class _LastStep:
    """Takes the place of a wrapper's environment for one step, and returns a given result.

    It gives the place back at its first use of any kind, so an interrupt cannot leave it there.
    """

    def __init__(self, wrapper: Any, result: tuple[Any, ...]) -> None:
        self._wrapper = wrapper
        self._env = wrapper.env
        self._result = result

    def step(self, action: Any) -> tuple[Any, ...]:
        self._wrapper.env = self._env
        return self._result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self._wrapper.env = self._env
        return getattr(self._env, name)


def _shown(wrapper: Any, reward: Any, truncated: Any, info: Info) -> Info:
    """Pass a last step through one wrapper, and return what that adds to the info."""
    # This has the shape of `truncated`, which is a bool or an array of them.
    terminated = truncated & False
    wrapper.env = _LastStep(wrapper, (None, reward, terminated, truncated, dict(info)))
    *_, added = type(wrapper).step(wrapper, None)
    return {key: value for key, value in added.items() if key not in info}


def close_episode(monitors: list[Any], info: Info, stepped: bool) -> Info:
    """Tell the wrappers of a stop, and return what they add to the info.

    `stepped` is whether the step that the learner sees as the last has reached the world.
    """
    added: Info = {}
    for wrapper in monitors:
        if is_a(wrapper, "RecordEpisodeStatistics"):
            wrapper.episode_lengths -= stepped
            added.update(_shown(wrapper, 0.0, True, info))
        elif not wrapper.needs_reset:
            reward = wrapper.rewards.pop() if stepped and wrapper.rewards else 0.0
            wrapper.total_steps -= stepped
            # The info of a reset may lack what a `Monitor` was told to log.
            added.update(_shown(wrapper, reward, True, dict.fromkeys(wrapper.info_keywords) | info))
    return added


def close_episodes(monitors: list[Any], stops: Mask) -> Info:
    """Do as `close_episode` does, for the wrappers of a vector env."""
    added: Info = {}
    for wrapper in monitors:
        with others_kept([wrapper], stops):
            wrapper.episode_lengths -= 1
            added.update(_shown(wrapper, np.zeros(len(stops)), stops.copy(), {}))
    return added


@contextmanager
def others_kept(monitors: list[Any], chosen: Mask) -> Iterator[None]:
    """Keep the statistics of the copies that are not chosen, which a partial reset would clear."""
    kept = [(w, name, np.array(getattr(w, name))) for w in monitors for name in _BY_COPY]
    yield
    if chosen.all():
        return
    for wrapper, name, values in kept:
        setattr(wrapper, name, np.where(chosen, getattr(wrapper, name), values))
