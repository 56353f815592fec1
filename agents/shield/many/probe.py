"""The shield's part beside each copy. It reports what really happened there, and decides nothing.

A vector env resets its copies when it sees fit, so the probe takes the place of the copy's `step`
and `reset`. The functions here take the copy first, to be run on each.
"""

import pickle
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import cloudpickle

from agents.certify.generators import Draws, GeneratorWatch, position_of
from agents.shield import statistics
from agents.shield.wrappers import ReportState
from ase_gym.common.wrapper_stack import wrappers_of
from ase_gym.prior.factory import made_for
from ase_gym.prior.preset import Settings
from ase_gym.prior.reader import PresetUse, Reader
from ase_gym.prior.violation import StepResult


class Orders(NamedTuple):
    owner: str  # tells one shield from another
    use: PresetUse
    read: Callable[[Any, Any], Any] | None  # the prior's, if it can be had and needs the copy
    is_tabular: bool
    is_statistical: bool


class Event(NamedTuple):
    """A reset or a step."""

    is_reset: bool
    state: tuple[Any, ...]  # the one that it led to, or nothing if that is read from `obs`
    draws: Draws | None
    settings: Settings | None = None  # if they have changed
    violated: bool | None = None
    action_changed: bool = False
    pair: int | None = None  # what one of our worlds took


def _unprobed(env: Any, name: str) -> Any:
    own = vars(env).get(name)
    if isinstance(probe := getattr(own, "__self__", None), _Probe):
        return getattr(probe.inner, name)
    return own or partial(getattr(type(env), name), env)


class _Probe:
    def __init__(self, env: Any, orders: Orders) -> None:
        self.owner, self._read, world = orders.owner, orders.read, env.unwrapped
        self.inner = SimpleNamespace(step=_unprobed(env, "step"), reset=_unprobed(env, "reset"))
        self.reader = Reader(env, orders.use, self.inner)
        preset = self.reader.use.preset
        self._is_numbered = orders.is_tabular and hasattr(world, "last_transition")
        self._reporter = next((w for w in wrappers_of(env) if isinstance(w, ReportState)), None)
        self._watch = (
            GeneratorWatch(world, preset.generator if preset else None)
            if orders.is_statistical
            else None
        )
        # Bounded, in case the vector env is used without its shield.
        self.events: deque[Event] = deque(maxlen=4)
        self.resets_next, self.last_info = False, dict[str, Any]()
        env.step, env.reset = self.step, self.reset

    def _state(self) -> tuple[Any, ...]:
        reader = self.reader
        if self._is_numbered:
            return (reader.world.state,)
        if self._read is not None:
            return (self._read(reader.obs, reader.world),)
        return () if self._reporter is None else self._reporter.reported_states[:1]

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        result, self.resets_next = self.reader.reset(**arguments), False
        draws = self._watch.since(None, arguments.get("seed")) if self._watch else None
        self.events.append(Event(True, self._state(), draws, self.reader.changed_settings()))
        return result

    def step(self, action: Any) -> StepResult:
        if self.resets_next:
            obs, info = self.reset()
            return obs, 0.0, False, False, info
        reader, watch = self.reader, self._watch
        begin = position_of(watch.generator) if watch else None
        result = reader.step(action)
        self.last_info, draws = result[4], watch.since(begin) if watch else None
        pair = reader.world.numbered_states[2] if self._is_numbered else None
        self.events.append(
            Event(False, self._state(), draws, None, reader.violated, reader.action_changed, pair)
        )
        return result


def _probe_of(env: Any) -> Any:
    return getattr(vars(env).get("step"), "__self__", None)


def prior_of(make: Callable[[Any], Any] | None, env: Any) -> Any:
    """A refusal is returned, since raising it would end a worker."""
    if make is None:
        return env.get_wrapper_attr("prior") if env.has_wrapper_attr("prior") else None
    try:
        return made_for(env, make)
    except ValueError as refusal:
        return refusal


def pickled(prior: Any) -> bytes | None:
    """By reference where that will do, so that a user's classes stay the same ones."""
    for dumps in (pickle.dumps, cloudpickle.dumps):
        with suppress(Exception):  # A user's function may hold anything.
            return bytes(dumps(prior))
    return None


def pickled_answer(env: Any, function: bytes) -> bytes | None:
    """The bytes come from the shield that this worker serves."""
    return pickled(pickle.loads(function)(env))


def attach(env: Any, orders: Orders) -> tuple[bool, Settings | None]:
    """Forget what happened before. Return whether the preset fits, and its settings if new."""
    probe = _probe_of(env)
    if getattr(probe, "owner", None) != orders.owner:
        probe = _Probe(env, orders)
    probe.events.clear()
    return probe.reader.use.preset is not None, probe.reader.changed_settings()


def events(env: Any) -> tuple[str, list[Event]]:
    """Return whose probe it is, and what has happened since the last call."""
    probe = _probe_of(env)
    found = list(probe.events)
    probe.events.clear()
    return probe.owner, found


def changed_settings(env: Any) -> Settings | None:
    settings: Settings | None = _probe_of(env).reader.changed_settings()
    return settings


def allow_reset(env: Any, is_chosen: bool) -> None:
    statistics.allow_reset(statistics.monitors_in(env) if is_chosen else [])


def stop(env: Any, how: tuple[bool, bool]) -> dict[str, Any]:
    """`how` is whether the episode is stopped, and whether the next step is then to reset it."""
    if not how[0]:
        return {}
    probe = _probe_of(env)
    probe.resets_next = how[1]
    return statistics.close_episode(statistics.monitors_in(env), probe.last_info, stepped=True)
