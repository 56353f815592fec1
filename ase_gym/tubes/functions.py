"""Calling the functions of `Equations`, on symbols to trace them or on plain numbers.

A function's *arguments* are x, u, the unknown constants and the disturbances. Its *parameters* are
the rest point, the estimates of the constants and disturbances, and the scene.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.suggest import hint
from ase_gym.prior.equations import Equations
from ase_gym.tubes import tracer
from ase_gym.tubes.tape import NO_TAPE, Tape

# The proof takes these functions at their word. A backup is only a proposal, which tubes judge.
TRUSTED = ("step", "margins", "goal", "stop")


class _Values:
    """The `p` of a user's function."""

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        if name == "scene":
            advice = "give `scene`, and states as `equations.read(obs, env)` returns them"
        elif name == "rest":
            advice = "only `backup` has that"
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


class UserFunctions:
    """The functions of some `Equations`, for an input that has so many `parts`.

    Attributes:
        names: Those of the unknown constants, and then those of the disturbances.
        scene_shape: None until a scene has been seen.
    """

    def __init__(self, equations: Equations, parts: int) -> None:
        self.equations = equations
        self.size = len(equations.low)
        self.parts = parts
        constants = equations.constants
        self._known = {name: low for name, (low, high) in constants.items() if low == high}
        unknown = [name for name in constants if name not in self._known]
        self.names = [*unknown, *equations.disturbances]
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

    def _call(
        self, name: str, function: Callable[..., Any], arguments: Any, p: _Values
    ) -> list[Any]:
        """Return a function's results as a flat list."""
        x = arguments[: self.size].copy()
        u = arguments[self.size : self.size + self.parts].copy()
        with np.errstate(all="ignore"):
            result = function(x, u, p) if name == "step" else function(x, p)
        results: list[Any] = []
        for part in np.array(result, object).flat:
            results.extend(np.ravel(part))
        if name in ("step", "backup"):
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
        try:
            p = self._values(recorder.arguments, recorder.parameter, estimates, has_scene)
            tape = recorder.tape(self._call(name, function, recorder.arguments, p))
        except Exception as error:
            raise ValueError(
                f"`{name}` cannot be traced, with {self.size} coordinates in x and {self.parts} in "
                f"u: {_cause_of(error)}"
            ) from error
        finally:
            recorder.operations.restore_arrays()
        count = {"step": self.size, "backup": self.parts}.get(name)
        if count and len(tape.outputs) != count:
            each = "coordinate of `low`" if name == "step" else "part of the input"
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
