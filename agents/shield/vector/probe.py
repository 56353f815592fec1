"""The shield's part beside each copy. It reports what really happened there, and decides nothing.

A vector env resets its copies when it sees fit, so the probe takes the place of the copy's `step`
and `reset`. The functions here take the copy first, to be run on each.
"""

from collections import deque
from collections.abc import Callable
from enum import Enum, auto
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


# These are the two kinds of event.
STEP = "step"
RESET = "reset"


class _Unread(Enum):
    """Any value can be a state, even None. A member of an enum is still itself after pickling."""

    STATE = auto()


NOT_READ = _Unread.STATE


class Orders(NamedTuple):
    """What a shield asks of a probe.

    Attributes:
        owner: It tells one shield from another.
        read: The prior's function for the state, if that needs the copy and can be had beside it.
        equations: Those that were made of the copy, or the function that makes them. They may read
            the copy, and so are traced beside it at each start.
    """

    owner: str
    use: PresetUse
    read: Callable[[Any, Any], Any] | None
    is_tabular: bool
    is_statistical: bool
    equations: EquationsSource | None


class Event(NamedTuple):
    """A reset or a step.

    Attributes:
        state: The one that it led to, or NOT_READ if the shield is to read it from the observation.
        settings: Those that bear on a preset, if they have changed.
        pair: The state and action that one of our worlds took, as one number.
        tapes: The functions of the copy's equations, traced now.
    """

    kind: str
    state: Any
    draws: Draws | None
    settings: Settings | None = None
    violated: bool | None = None
    action_changed: bool = False
    pair: int | None = None
    tapes: dict[str, Tape | None] | None = None


class Stop(NamedTuple):
    """Whether a copy's episode is stopped, and whether its next step is then to reset it."""

    is_stopped: bool
    resets_next: bool


class _Probe:
    """Takes the place of one copy's `step` and `reset`, and keeps their events."""

    def __init__(self, env: Any, orders: Orders) -> None:
        self.owner = orders.owner
        self._read = orders.read
        world = env.unwrapped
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
        self._watch: GeneratorWatch | None = None
        if orders.is_statistical:
            self._watch = GeneratorWatch(world, preset.generator if preset else None)
        # The queue is bounded, in case the vector env is used without its shield.
        self.events: deque[Event] = deque(maxlen=4)
        self.resets_next = False
        self.last_info: dict[str, Any] = {}
        self.patches = Patches(env)
        self.patches.set("reset", self.reset)
        # This comes last, since a copy is known to have a probe by its `step`.
        self.patches.set("step", self.step)

    def _trace_functions(self) -> dict[str, Tape | None] | None:
        functions = self._functions
        if functions is None:
            return None
        if functions.equations.scene is not None:
            start = functions.equations.read(self.reader.obs, self.reader.world)
            functions.scene_shape = np.shape(start.scene)
        return functions.trace_trusted()

    def _state(self) -> Any:
        reader = self.reader
        if self._is_numbered:
            return reader.world.state
        if self._read is not None:
            return self._read(reader.obs, reader.world)
        if self._reporter is None:
            return NOT_READ
        present, _ = self._reporter.reported_states
        return present

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        result = self.reader.reset(**arguments)
        self.resets_next = False
        draws = self._watch.since(None, arguments.get("seed")) if self._watch else None
        settings = self.reader.changed_settings()
        tapes = self._trace_functions()
        self.events.append(Event(RESET, self._state(), draws, settings, tapes=tapes))
        return result

    def step(self, action: Any) -> StepResult:
        if self.resets_next:
            obs, info = self.reset()
            return obs, 0.0, False, False, info
        reader = self.reader
        watch = self._watch
        begin = position_of(watch.generator) if watch else None
        result = reader.step(action)
        _, _, _, _, self.last_info = result
        draws = watch.since(begin) if watch else None
        pair = None
        if self._is_numbered:
            _, _, pair = reader.world.numbered_states
        self.events.append(
            Event(STEP, self._state(), draws, None, reader.violated, reader.action_changed, pair)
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
    probe = _probe_of(env)
    if probe is None:
        return None, []
    found = list(probe.events)
    probe.events.clear()
    return probe.owner, found


def changed_settings(env: Any) -> Settings | None:
    probe = _probe_of(env)
    if probe is None:
        return None
    settings: Settings | None = probe.reader.changed_settings()
    return settings


def all_settings(env: Any) -> Settings | None:
    """Return the settings that bear on a preset, whether or not they have changed."""
    probe = _probe_of(env)
    if probe is not None:
        probe.reader.forget_settings()
    return changed_settings(env)


def allow_reset(env: Any, is_chosen: bool) -> None:
    if is_chosen:
        statistics.allow_reset(statistics.monitors_in(env))


def stop(env: Any, order: Stop) -> dict[str, Any]:
    """Return what the copy's wrappers add to the info of a stopped episode."""
    if not order.is_stopped:
        return {}
    probe = _probe_of(env)
    probe.resets_next = order.resets_next
    return statistics.close_episode(statistics.monitors_in(env), probe.last_info, stepped=True)
