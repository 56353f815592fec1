"""The shield's part beside each copy. It reports what really happened there, and decides nothing.

A vector env resets its copies when it sees fit, so the probe takes the place of the copy's `step`
and `reset`. The functions here take the copy first, to be run on each.
"""

from collections import deque
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from agents.certify.generators import Draws, GeneratorWatch, position_of
from agents.shield import statistics
from agents.shield.wrappers import ReportState
from ase_gym.common.marker import NumberedWorld
from ase_gym.common.patches import Patches
from ase_gym.common.wrapper_stack import wrappers_of
from ase_gym.prior.equations import Equations
from ase_gym.prior.factory import made_for
from ase_gym.prior.preset import Settings
from ase_gym.prior.reader import PresetUse, Reader
from ase_gym.prior.violation import StepResult
from ase_gym.tubes.functions import UserFunctions
from ase_gym.tubes.inputs import Inputs
from ase_gym.tubes.tape import Tape

EquationsSource = Equations | Callable[[Any], Equations]


class Orders(NamedTuple):
    owner: str  # tells one shield from another
    use: PresetUse
    read: Callable[[Any, Any], Any] | None  # the prior's, if it can be had and needs the copy
    is_tabular: bool
    is_statistical: bool
    # Equations that were made of the copy may read it, and so are traced beside it at each start.
    equations: EquationsSource | None


class Event(NamedTuple):
    """A reset or a step."""

    is_reset: bool
    state: tuple[Any, ...]  # the one that it led to, or nothing if that is read from `obs`
    draws: Draws | None
    settings: Settings | None = None  # if they have changed
    violated: bool | None = None
    action_changed: bool = False
    pair: int | None = None  # what one of our worlds took
    tapes: dict[str, Tape | None] | None = None  # the functions of the copy's equations, traced now


class _Probe:
    def __init__(self, env: Any, orders: Orders) -> None:
        self.owner, self._read, world = orders.owner, orders.read, env.unwrapped
        self._functions: UserFunctions | None = None
        if orders.equations is not None:
            equations = made_for(env, orders.equations)
            parts = len(Inputs.of(equations, env.action_space).low)
            self._functions = UserFunctions(equations, parts)
        self.inner = SimpleNamespace(step=env.step, reset=env.reset)
        self.reader = Reader(env, orders.use, self.inner)
        preset = self.reader.use.preset
        self._is_numbered = orders.is_tabular and isinstance(world, NumberedWorld)
        self._reporter = next((w for w in wrappers_of(env) if isinstance(w, ReportState)), None)
        self._watch = (
            GeneratorWatch(world, preset.generator if preset else None)
            if orders.is_statistical
            else None
        )
        # Bounded, in case the vector env is used without its shield.
        self.events: deque[Event] = deque(maxlen=4)
        self.resets_next, self.last_info = False, dict[str, Any]()
        self.patches = Patches(env)
        self.patches.set("reset", self.reset)
        # This comes last, since a copy is known to have a probe by its `step`.
        self.patches.set("step", self.step)

    def _trace_functions(self) -> dict[str, Tape | None] | None:
        if (functions := self._functions) is None:
            return None
        if functions.equations.scene is not None:
            start = functions.equations.read(self.reader.obs, self.reader.world)
            functions.scene_shape = np.shape(start.scene)
        return functions.trace_trusted()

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
        settings = self.reader.changed_settings()
        tapes = self._trace_functions()
        self.events.append(Event(True, self._state(), draws, settings, tapes=tapes))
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
    """Return the probe that is on a copy, or None."""
    probe = getattr(vars(env).get("step"), "__self__", None)
    return probe if isinstance(probe, _Probe) else None


def prior_of(make: Callable[[Any], Any] | None, env: Any) -> Any:
    """Return the prior that `make` makes of a copy, or else the copy's own."""
    if make is None:
        return env.get_wrapper_attr("prior") if env.has_wrapper_attr("prior") else None
    return made_for(env, make)


def attach(env: Any, orders: Orders) -> tuple[bool, Settings | None]:
    """Forget what happened before. Return whether the preset fits, and its settings if new."""
    probe = _probe_of(env)
    if probe is not None and probe.owner != orders.owner:
        detach(env, probe.owner)
        probe = None
    if probe is None:
        probe = _Probe(env, orders)
    probe.events.clear()
    return probe.reader.use.preset is not None, probe.reader.changed_settings()


def detach(env: Any, owner: str) -> None:
    """Give a copy its own `step` and `reset` back, unless another shield has it by now."""
    probe = _probe_of(env)
    if probe is not None and probe.owner == owner:
        probe.reader.release()
        probe.patches.remove()


def events(env: Any) -> tuple[str | None, list[Event]]:
    """Return whose probe it is, and what has happened since the last call."""
    if (probe := _probe_of(env)) is None:
        return None, []
    found = list(probe.events)
    probe.events.clear()
    return probe.owner, found


def changed_settings(env: Any) -> Settings | None:
    if (probe := _probe_of(env)) is None:
        return None
    settings: Settings | None = probe.reader.changed_settings()
    return settings


def all_settings(env: Any) -> Settings | None:
    """Return the settings that bear on a preset, whether or not they have changed."""
    if (probe := _probe_of(env)) is not None:
        probe.reader.forget_settings()
    return changed_settings(env)


def allow_reset(env: Any, is_chosen: bool) -> None:
    statistics.allow_reset(statistics.monitors_in(env) if is_chosen else [])


def stop(env: Any, how: tuple[bool, bool]) -> dict[str, Any]:
    """`how` is whether the episode is stopped, and whether the next step is then to reset it."""
    if not how[0]:
        return {}
    probe = _probe_of(env)
    probe.resets_next = how[1]
    return statistics.close_episode(statistics.monitors_in(env), probe.last_info, stepped=True)
