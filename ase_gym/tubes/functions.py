"""Calling the functions of `Equations`, on symbols to trace them or on plain numbers.

A function's *arguments* are x, u, the unknown constants and the disturbances. Its *parameters* are
the rest point, the estimates of the constants and disturbances, and the scene.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.suggest import hint
from ase_gym.prior.continuous import counted, point
from ase_gym.prior.equations import Equations
from ase_gym.tubes import tracer
from ase_gym.tubes.tape import NO_TAPE, Tape

# The proof takes these functions at their word. A backup is only a proposal, which tubes judge.
TRUSTED = ("step", "margins", "goal", "stop", "measure")


class _Values:
    """The `p` of a user's function."""

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        if name == "scene":
            advice = "give `scene`, and states as `equations.read(obs, env)` returns them"
        elif name == "rest":
            advice = "only `backup` can read that"
        else:
            advice = f"add it to `constants` or `disturbances`{hint(name, list(vars(self)))}"
        raise AttributeError(f"there is no p.{name}; {advice}")


def _as_margin(value: Any, weight: float) -> Any:
    """Return a number that is at least 0 where a result of `margins`, `goal` or `stop` holds.

    As 0 or 1, a comparison would always hold. So True becomes `weight`, and False minus that.
    """
    if isinstance(value, tracer.Condition):
        return value.margin
    if isinstance(value, bool | np.bool_):
        return weight if value else -weight
    return value


def _cause_of(error: Exception) -> str:
    if "dtype('O')" in str(error) or "not supported for the input types" in str(error):
        return (
            "it gives NumPy an array that np.array has built of traced values, which NumPy cannot "
            "compute with. Build it by np.stack, and a matrix as np.stack([np.stack(row), ...])"
        )
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def _count_required(function: Any) -> int:
    """Return how many positional parameters of a function have no default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(one.kind in positional and one.default is one.empty for one in parameters)


def speeds_of_scene(equations: Equations, shape: tuple[int, ...]) -> Floats:
    """Return the most that each number of a scene can change in a step, in one flat array."""
    speeds = 0.0 if equations.scene_speed is None else equations.scene_speed
    try:
        return np.array(np.broadcast_to(speeds, shape), float).ravel()
    except ValueError:
        raise ValueError(
            f"scene_speed has the shape {np.shape(speeds)}, and the scene has {shape}; give one "
            "number, or one for each of the scene's"
        ) from None


class UserFunctions:
    """The functions of some `Equations`, for an input that has so many `parts`.

    Attributes:
        ranges: Those of the unknown constants, of those that are drawn for each episode, and of the
            disturbances, in that order.
        names: The names of those ranges.
        scene_shape: None until a scene has been seen.
    """

    def __init__(self, equations: Equations, parts: int) -> None:
        self.equations = equations
        self.size = len(equations.low)
        self.parts = parts
        self._margins_read_input = _count_required(equations.margins) == 3
        constants = equations.constants | equations.per_episode
        self._known = {name: low for name, (low, high) in constants.items() if low == high}
        unknown = {name: ends for name, ends in constants.items() if name not in self._known}
        self.ranges: dict[str, tuple[float, float]] = unknown | equations.disturbances
        self.names = list(self.ranges)
        self.first_of_scene = self.size + len(self.names)
        self.scene_shape: tuple[int, ...] | None = None

    def _values(
        self,
        arguments: Any,
        parameter: Callable[[int], Any],
        estimates: Floats | None,
        has_scene: bool,
    ) -> _Values:
        """A backup gets plain `estimates`, and parameters where `rest` has None."""
        as_array = tracer.array if isinstance(arguments, tracer.TracedArray) else np.array
        unknowns = arguments[self.size + self.parts :] if estimates is None else estimates.tolist()
        values = self._known | dict(zip(self.names, unknowns, strict=True))
        if estimates is not None:
            rest = enumerate(self.equations.rest_point)
            values["rest"] = as_array([parameter(i) if at is None else at for i, at in rest])
        if has_scene and self.scene_shape is not None:
            end = self.first_of_scene + math.prod(self.scene_shape)
            entries = [parameter(number) for number in range(self.first_of_scene, end)]
            # Indexing by () turns an array with no axes into its one entry.
            values["scene"] = as_array(entries).reshape(self.scene_shape)[()]
        return _Values(**values)

    def takes_input(self, name: str) -> bool:
        if name == "margins":
            return self._margins_read_input
        return name in ("step", "evade")

    def _speeds(self, name: str) -> list[float]:
        """Return how fast each parameter can change. A backup keeps the scene that it was given."""
        scene_speeds: Any = []
        if self.scene_shape is not None:
            scene_speeds = speeds_of_scene(self.equations, self.scene_shape) * (name != "backup")
        return [0.0] * self.first_of_scene + list(scene_speeds)

    def _call(
        self, name: str, function: Callable[..., Any], arguments: Any, p: _Values
    ) -> list[Any]:
        """Return a function's results as a flat list."""
        x = arguments[: self.size].copy()
        u = arguments[self.size : self.size + self.parts].copy()
        with np.errstate(all="ignore"):
            result = function(x, u, p) if self.takes_input(name) else function(x, p)
        results: list[Any] = []
        for part in np.array(result, object).flat:
            results.extend(np.ravel(part))
        if name in ("step", "measure", "backup", "evade", "stopping_distance"):
            return results
        weight = 1.0 if isinstance(arguments, tracer.TracedArray) else math.inf
        # An empty list of conditions holds everywhere.
        return [_as_margin(one, weight) for one in results or [True]]

    def trace(
        self,
        name: str,
        function: Callable[..., Any] | None,
        estimates: Floats | None = None,
        has_scene: bool = True,
    ) -> Tape:
        """Return the operations of a function, whose `name` says what it takes and gives."""
        if function is None:
            return NO_TAPE
        recorder = tracer.Recorder(self.size + self.parts + len(self.names))
        speeds = self._speeds(name)

        def parameter(number: int) -> tracer.Traced:
            return recorder.parameter(number, speeds[number])

        try:
            p = self._values(recorder.arguments, parameter, estimates, has_scene)
            tape = recorder.tape(self._call(name, function, recorder.arguments, p))
        except Exception as error:
            raise ValueError(
                f"`{name}` cannot be traced, with {self.size} coordinates in x and {self.parts} in "
                f"u: {_cause_of(error)}"
            ) from error
        finally:
            recorder.operations.restore_arrays()
        count = {"step": self.size, "stopping_distance": self.size, "backup": self.parts}.get(name)
        if count and len(tape.outputs) != count:
            each = "part of the input" if name == "backup" else "coordinate of `low`"
            raise ValueError(
                f"`{name}` gives {len(tape.outputs)} numbers, and must give {count}, one for each "
                f"{each}"
            )
        return tape

    def trace_trusted(self) -> dict[str, Tape | None]:
        """Trace each trusted function as it is now. None stands for one that cannot be traced."""
        tapes: dict[str, Tape | None] = {}
        for name in TRUSTED:
            try:
                tapes[name] = self.trace(name, getattr(self.equations, name))
            except ValueError:
                tapes[name] = None
        return tapes

    def evaluate(
        self, name: str, arguments: Floats, parameters: Floats, estimates: Floats | None = None
    ) -> Floats | None:
        """Return what a function gives for plain numbers, or None if it has no value there.

        A condition is infinite if it holds, and minus infinity if it does not.
        """
        p = self._values(arguments, parameters.__getitem__, estimates, has_scene=True)
        try:
            return np.array(self._call(name, getattr(self.equations, name), arguments, p), float)
        except Exception:  # A user's function may raise anything.
            return None

    def evasion(self, state: Floats, refused: Floats, parameters: Floats) -> Floats:
        """Return the input that `evade` proposes. `parameters` are those of the backup."""
        arguments = np.concatenate([state, refused])
        estimates = parameters[self.size : self.first_of_scene]
        p = self._values(arguments, parameters.__getitem__, estimates, has_scene=True)
        call = f"evade({point(state)}, {point(refused)}, p)"
        assert self.equations.evade is not None
        try:
            proposal = np.array(self._call("evade", self.equations.evade, arguments, p), float)
        except Exception as error:
            raise ValueError(f"{call} raised {type(error).__name__}: {error}") from error
        if len(proposal) != self.parts or np.isnan(proposal).any():
            raise ValueError(
                f"{call} gives {point(proposal)}, and must give {counted(self.parts, 'number')}, "
                "one for each part of the input"
            )
        return proposal
