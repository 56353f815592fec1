"""A prior for continuous states of any dimension: equations with uncertain constants."""

import keyword
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from ase_gym.common import limits, validate
from ase_gym.common.arrays import Floats, frozen
from ase_gym.common.legible import brief
from ase_gym.common.sets import Box
from ase_gym.common.suggest import hint
from ase_gym.prior import sensors
from ase_gym.prior.continuous import (
    checked_noise,
    checked_sides,
    coordinate_names,
    numbers,
    read_by,
    vector,
)
from ase_gym.prior.preset import Preset
from ase_gym.prior.violation import Violation, checked

Function = Callable[..., Any]
DEFAULT_HORIZON = 10_000
_KINDS_OF_UNKNOWN = {
    "constants": "a constant",
    "per_episode": "in `per_episode`",
    "disturbances": "a disturbance",
}
_FORMS = {
    "step": "(x, u, p) -> the next state",
    "measure": "(x, p) -> the readings",
    "state": "(obs, env) -> x",
    "scene": "(obs, env) -> an array",
    "backup": "(x, p) -> u",
    "evade": "(x, u, p) -> another u",
    "margins": "(x, p) -> numbers, or (x, u, p) -> numbers",
    "goal": "(x, p) -> numbers",
    "stop": "(x, p) -> numbers",
    "stopping_distance": "(x, p) -> a number for each coordinate",
}


class State(tuple[float, ...]):
    """The readings, which are usually the coordinates, with the scene that they were read in.

    Two states differ if their scenes do. Bare coordinates equal a state in any scene.
    """

    scene: Any = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple):
            return NotImplemented
        if tuple.__ne__(self, other):
            return False
        if self.scene is None or not isinstance(other, State) or other.scene is None:
            return True
        return np.array_equal(self.scene, other.scene)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


@dataclass(frozen=True, eq=False, repr=False)
class Equations:
    """A prior that gives the equations of a plant, with a range for each unknown constant.

    A shield narrows the ranges as it goes. `step`, `measure`, `margins`, `backup`,
    `stopping_distance`, `goal` and `stop` must be plain NumPy arithmetic, with no `if`. In them,
    `x` is the state and `u` the input. `p` has each constant and disturbance as an attribute, and
    the scene as `p.scene`.

    Args:
        step: `step(x, u, p)` returns the next state. `rk4` makes one from a differential equation.
        low: The lower corner of the box. To leave the box is dangerous. A side may be infinite.
        high: The upper corner of the box.
        constants: A dict `{name: (least, most)}`. Each constant has one value in all episodes,
            copies and logs.
        disturbances: A dict of the same form, for values that may change at every step. They are
            never learned.
        noise: A bound on everything else that `step` misses. Give one number, or one for each
            coordinate.
        state: `state(obs, env)` returns the readings, where `env` is unwrapped. By default they are
            the observation.
        scene: `scene(obs, env)` returns an array that describes the surroundings, such as the
            obstacles. It is fixed for an episode, unless you give `scene_speed`.
        margins: `margins(x, p)` returns numbers that must all stay at or above 0. With three
            required parameters, `margins(x, u, p)` also limits the input at the state where it is
            applied.
        rest: A point that the backup can stay near, with None where any value will do. The default
            is the centre of the box.
        backup: `backup(x, p)` returns an input that brings the plant to `p.rest`, where `p` holds
            the shield's estimates. By default the shield designs a backup.
        goal: `goal(x, p)` returns numbers that are all at or above 0 where the episode ends
            harmlessly. `suggest` heads there.
        stop: A function of the same form, for where the shield may end the episode.
        inputs: For a finite action space, the input of each action. By default the input is the
            action itself.
        names: The names of the coordinates, for messages and pictures.
        violation: The default `violation` of a shield and of `check`, for an environment that
            reports no `info["cost"]`.
        preset: A preset sets this, to say that its prior describes the environment without its
            wrappers. Leave it out.
        per_episode: A dict like `constants`, for values that may be drawn anew at each reset. Each
            episode learns them again.
        periodic: A dict `{coordinate: period}`, by number or by name. Such a coordinate has
            infinite sides, and its readings may wrap.
        scene_speed: The most that the scene can change in a step. Give one number, or an array of
            the scene's shape.
        horizon: The number of steps for which a plan must stay safe, if none can be proved for
            ever. The default is the time limit, or else 10,000.
        evade: `evade(x, u, p)` returns an input to try first in place of the refused `u`. It is
            called on plain numbers, so it may be any code.
        stopping_distance: `stopping_distance(x, p)` returns how much further each coordinate will
            go under the backup. It lets a plant that coasts come nearer to its limits. No guarantee
            rests on it.
        contacts: If True, the margins stand for things that push back, and `step` need not hold
            beyond them.
        sensor_noise: A bound on the error of a reading. Give one number, or one for each reading.
            With this or `measure`, a reading of NaN counts as missing.
        measure: `measure(x, p)` returns what the sensors read, if that is not the state itself.
        start: `(low, high)` is a box that holds the true state at each reset. It is needed where
            `measure` hides some of the state.
        delay: The number of steps by which an action takes effect late.
        idle: The input until the first action of an episode arrives. The default is 0, clipped to
            the action space.

    Raises:
        ValueError: If an argument is malformed, or two of them do not fit together.

    Examples:
        >>> import gymnasium as gym
        >>> from agents import SafetyFilter
        >>> def fill(x, u, p):
        ...     return x + p.gain * u
        >>> tank = Equations(fill, low=[-1], high=[1], constants={"gain": (0.4, 0.6)})
        >>> safety = SafetyFilter(tank, gym.spaces.Box(-1, 1, (1,)))
        >>> safety.reset([0.8])
        >>> safety.filter([1.0]).replaced
        True
    """

    step: Function
    low: Any
    high: Any
    _: KW_ONLY
    constants: Any = None
    disturbances: Any = None
    noise: Any = 0.0
    state: Function | None = None
    scene: Function | None = None
    margins: Function | None = None
    rest: Any = None
    backup: Function | None = None
    goal: Function | None = None
    stop: Function | None = None
    inputs: Any = None
    names: Any = None
    violation: Violation | None = None
    preset: Preset | None = None
    per_episode: Any = None
    periodic: Any = None
    scene_speed: Any = None
    horizon: int | None = None
    evade: Function | None = None
    stopping_distance: Function | None = None
    contacts: bool = False
    sensor_noise: Any = None
    measure: Function | None = None
    start: Any = None
    delay: int = 0
    idle: Any = None
    rest_point: tuple[float | None, ...] = field(init=False)
    reading_names: tuple[str, ...] = field(init=False)

    def __post_init__(self) -> None:
        for name, form in _FORMS.items():
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "step"):
                raise ValueError(f"{name} must be a function {form}, not {brief(function)}")
        checked(self.violation)
        if not isinstance(self.contacts, bool | np.bool_):
            raise ValueError(f"contacts must be True or False, not {brief(self.contacts)}")
        if self.contacts and self.margins is None:
            raise ValueError("contacts=True says what the margins stand for, so give `margins` too")
        size = numbers("low", self.low, "a number for each coordinate", infinite=True).size
        validate.count("the size of low", size)
        self._require("`low`", size, "coordinates", limits.COORDINATES)
        low, high = checked_sides(self.low, self.high, size, infinite=True)
        # The dataclass is frozen, so its checked fields are written to its dict.
        vars(self).update(
            low=low,
            high=high,
            noise=checked_noise(self.noise, size),
            names=coordinate_names(self.names, size),
            **{kind: self._ranges(kind) for kind in _KINDS_OF_UNKNOWN},
        )
        self._check_unknowns()
        vars(self).update(periodic=self._periodic(), scene_speed=self._scene_speed())
        vars(self).update(
            rest_point=self._rest(),
            inputs=self._inputs(),
            horizon=None if self.horizon is None else validate.count("horizon", self.horizon),
        )
        self._check_sensors()
        self._check_delay()

    def _require(self, what: str, amount: int, unit: str, limit: int) -> None:
        limits.require(what, amount, unit, limit)

    def _check_sensors(self) -> None:
        box = Box(self.low, self.high)
        reading_names = self.names
        if self.measure is not None:
            slopes = sensors.slopes_of_measure(self.measure, box, self.constants | self.per_episode)
            reading_names = sensors.names_of_readings(slopes, box, self.names)
            hidden = [self.names[i] for i in sensors.hidden_coordinates(slopes)]
            if hidden and self.start is None:
                raise ValueError(
                    f"`measure` hides {', '.join(hidden)}, so give start=(low, high), a box that "
                    "holds the true state at each reset"
                )
        vars(self).update(reading_names=reading_names)
        count = len(reading_names)
        if self.sensor_noise is not None:
            vars(self).update(sensor_noise=sensors.checked_sensor_noise(self.sensor_noise, count))
        if self.start is not None:
            vars(self).update(start=sensors.checked_start(self.start, box, self.names))

    def _check_delay(self) -> None:
        vars(self).update(delay=validate.count("delay", self.delay, least=0))
        limits.require("`delay`", self.delay, "steps", limits.QUEUE)
        if self.idle is not None:
            if not self.delay:
                raise ValueError(
                    "idle is the input until the first action arrives, so give `delay` too"
                )
            idle = numbers("idle", self.idle, "a number for each part of the input")
            vars(self).update(idle=frozen(idle.ravel(), float))

    @property
    def n_readings(self) -> int:
        """The number of readings in a step."""
        return len(self.reading_names)

    @property
    def has_own_rest(self) -> bool:
        """Whether the user has said where the system can rest."""
        return self.rest is not None

    @property
    def has_sensors(self) -> bool:
        """Whether the readings are not simply the state."""
        return self.sensor_noise is not None or self.measure is not None

    @property
    def is_estimated(self) -> bool:
        """Whether a shield keeps an estimate of the state, and learns from stretches of steps."""
        return self.has_sensors or self.delay > 0 or self.start is not None

    def _check_unknowns(self) -> None:
        for (one, is_one), (other, is_other) in combinations(_KINDS_OF_UNKNOWN.items(), 2):
            for name in getattr(self, one):
                if name in getattr(self, other):
                    raise ValueError(f"{name!r} is both {is_one} and {is_other}; rename one")
        count = len(self.constants) + len(self.per_episode)
        limits.require("`constants` with `per_episode`", count, "entries", limits.CONSTANTS)

    def _periodic(self) -> dict[int, float]:
        given = {} if self.periodic is None else self.periodic
        if not isinstance(given, Mapping):
            raise ValueError(f"periodic must be a dict {{coordinate: period}}, not {brief(given)}")
        periods = {}
        for key, period in given.items():
            place = f"periodic[{key!r}]"
            if not isinstance(key, str):
                i = validate.index("a key of periodic", key, len(self.names))
            elif key in self.names:
                i = self.names.index(key)
            else:
                raise ValueError(f"{place} is none of the `names`{hint(key, self.names)}")
            if i in periods:
                raise ValueError(f"{place} gives {self.names[i]} a second period; leave one out")
            periods[i] = validate.number(place, period, 0, math.inf, "()")
            if np.isfinite([self.low[i], self.high[i]]).any():
                raise ValueError(
                    f"{self.names[i]} is periodic, so low[{i}] and high[{i}] must be infinite, and "
                    f"not {self.low[i]:g} and {self.high[i]:g}. To limit it, write a margin"
                )
        return dict(sorted(periods.items()))

    def _scene_speed(self) -> Floats | None:
        if self.scene_speed is None:
            return None
        if self.scene is None:
            raise ValueError("scene_speed says how fast the scene changes, so give `scene` too")
        speeds = numbers("scene_speed", self.scene_speed, "a number, or an array like the scene")
        if (speeds < 0).any():
            raise ValueError(f"scene_speed must be at least 0, not {brief(self.scene_speed)}")
        return frozen(speeds, float)

    def _ranges(self, kind: str) -> dict[str, tuple[float, float]]:
        given = getattr(self, kind) or {}
        found = {}
        if not isinstance(given, Mapping):
            raise ValueError(f"{kind} must be a dict {{name: (least, most)}}, not {brief(given)}")
        self._require(f"`{kind}`", len(given), "entries", limits.CONSTANTS)
        for name, value in given.items():
            is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
            if not is_name or name in ("scene", "rest"):
                raise ValueError(
                    f"{kind} has the key {name!r}, which cannot be read as p.name; rename it"
                )
            place = f"{kind}[{name!r}]"
            ends = numbers(place, value, "(least, most)")
            if ends.shape not in ((), (2,)):
                raise ValueError(f"{place} must be (least, most), not {brief(value)}")
            least = float(ends.flat[0])
            most = float(ends.flat[-1])
            found[name] = (least, most)
            if least > most:
                raise ValueError(f"{place} runs from {least:g} down to {most:g}; swap the two")
        return found

    def _rest(self) -> tuple[float | None, ...]:
        if self.rest is None:
            sides = enumerate(zip(self.low.tolist(), self.high.tolist(), strict=True))
            centre = [None if i in self.periodic else (low + high) / 2 for i, (low, high) in sides]
            if not all(value is None or math.isfinite(value) for value in centre):
                raise ValueError(
                    "the box has an infinite side, and so no centre; give `rest`, a point that the "
                    "system can stay near, with None where any value will do"
                )
            return tuple(centre)
        given = list(self.rest) if np.ndim(self.rest) else [self.rest]
        values = vector("rest", [0 if one is None else one for one in given], len(self.low))
        for at, (one, value) in enumerate(zip(given, values, strict=True)):
            if one is not None and not self.low[at] < value < self.high[at]:
                raise ValueError(
                    f"rest[{at}] is {value:g}, which is not inside the box; move it into the box"
                )
        return tuple(None if one is None else float(one) for one in given)

    def _inputs(self) -> Floats | None:
        if self.inputs is None:
            return None
        inputs = numbers("inputs", self.inputs, "a number, or a list of them, for each action")
        if inputs.ndim not in (1, 2) or not inputs.size:
            raise ValueError(f"inputs must hold the u of each action, not {brief(self.inputs)}")
        return frozen(inputs.reshape(len(inputs), -1), float)

    def __repr__(self) -> str:
        box = f"low={self.low.tolist()}, high={self.high.tolist()}"
        return f"Equations({box}, constants={self.constants})"

    def as_state(self, value: Any, source: str = "a state") -> State:
        try:
            state = State(np.asarray(value, float).ravel().tolist())
        except (TypeError, ValueError):
            state = State()
        is_finite = math.isfinite(sum(state))
        if not is_finite and self.has_sensors:
            is_finite = not any(map(math.isinf, state))
        if len(state) != len(self.reading_names) or not is_finite:
            like = "as `low` is" if self.measure is None else "as `measure` gives"
            raise ValueError(
                f"{source} must be {self.n_readings} finite numbers, {like}, not "
                f"{brief(value)}; let `state` pick the coordinates"
            )
        if isinstance(value, State):
            state.scene = value.scene
        return state

    def read(self, obs: Any, env: Any) -> State:
        """Return the state of an environment, in the form that a log holds.

        Args:
            obs: The latest observation.
            env: The environment, with or without its wrappers.
        """
        if self.state is None:
            state = self.as_state(obs, "the observation")
        else:
            state = self.as_state(read_by("state", self.state, obs, env), "what `state` returns")
        if self.scene is not None:
            scene = read_by("scene", self.scene, obs, env)
            state.scene = frozen(numbers("what `scene` returns", scene, "an array"), float)
            limits.require("the scene", state.scene.size, "numbers", limits.SCENE)
        return state

    def fingerprint(self) -> dict[str, str]:
        """Return what saved samples must agree on. Loading holds them against `step` again."""
        speeds = None if self.scene_speed is None else self.scene_speed.tolist()
        optional = {
            "per_episode": sorted(self.per_episode.items()),
            "periodic": self.periodic,
            "scene_speed": speeds,
            "contacts": bool(self.contacts),
            "sensor_noise": self.sensor_noise is not None and self.sensor_noise.tolist(),
            "the number of readings": self.measure is not None and self.n_readings,
            "start": self.start is not None and self.start.pairs(),
            "delay": self.delay,
            "idle": self.idle is not None and self.idle.tolist(),
        }
        return {
            "the kind of prior": "Equations",
            "low": repr(self.low.tolist()),
            "high": repr(self.high.tolist()),
            "constants": repr(sorted(self.constants.items())),
            "disturbances": repr(sorted(self.disturbances.items())),
            "noise": repr(self.noise.tolist()),
            "inputs": repr(None if self.inputs is None else self.inputs.tolist()),
            # Files from before these arguments existed must still fit.
            **{name: repr(value) for name, value in optional.items() if value},
        }


def _runge_kutta(rate: Function, dt: float, x: Any, u: Any, p: Any, substeps: int = 1) -> Any:
    def slope(at: Any) -> Any:
        found = np.stack(list(rate(at, u, p)))
        if found.shape != x.shape:
            raise ValueError(f"the rate has the shape {found.shape}, and the state {x.shape}")
        return found

    x = np.asanyarray(x)
    dt = dt / substeps
    for _ in range(substeps):
        first = slope(x)
        second = slope(x + dt / 2 * first)
        third = slope(x + dt / 2 * second)
        fourth = slope(x + dt * third)
        x = x + dt / 6 * (first + 2 * second + 2 * third + fourth)
    return x


def rk4(rate: Function, dt: float, substeps: int = 1) -> Function:
    """Turn a differential equation into the `step` of `Equations`, by the Runge-Kutta method.

    If the world integrates in another way, `noise` must cover the difference.

    Args:
        rate: `rate(x, u, p)` returns dx/dt.
        dt: The duration of a step, during which the input is held.
        substeps: The number of equal parts into which a step is divided.

    Returns:
        A function `step(x, u, p)`.

    Raises:
        ValueError: If `rate` is not a function, or `dt` or `substeps` is not positive.

    Examples:
        >>> import numpy as np
        >>> step = rk4(lambda x, u, p: -x, dt=0.1)
        >>> step(np.array([1.0]), [0], None).round(4).tolist()
        [0.9048]
    """
    if not callable(rate):
        raise ValueError(f"rate must be a function (x, u, p) -> dx/dt, not {brief(rate)}")
    dt = validate.number("dt", dt, 0, math.inf, "()")
    substeps = validate.count("substeps", substeps)
    limits.require("rk4", substeps, "substeps", limits.SUBSTEPS)
    return partial(_runge_kutta, rate, dt, substeps=substeps)
