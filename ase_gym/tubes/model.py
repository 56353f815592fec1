"""`Equations` traced for one action space, and the arrays that their kernels work in."""

import math
import operator
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.suggest import hint
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes import tracer
from ase_gym.tubes.affine import FIRST, MEASUREMENT_ERROR
from ase_gym.tubes.inputs import Inputs, nearest
from ase_gym.tubes.tape import Tape, uses_parameters, values_at
from ase_gym.tubes.tube import NOISE, System, Work

Action = (
    int | tuple[float, ...]
)  # the number of a `Discrete` one from 0, or the parts of a `Box` one
LONGEST_TUBE = 5_000
NO_TAPE, _NO_SCENE = tracer.Recorder(0).tape([]), np.zeros(0)


class _Values:
    """The `p` of a user's function."""

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        advice = {
            "scene": "give `scene`, and states as `equations.read(obs, env)` returns them",
            "rest": "only `backup` has that",
        }.get(name, f"add it to `constants` or `disturbances`{hint(name, list(vars(self)))}")
        raise AttributeError(f"there is no p.{name}; {advice}")


def _as_condition(value: Any) -> Any:
    """False is 0 as a number, and 0 would mean that the condition holds."""
    return (1.0 if value else -1.0) if isinstance(value, bool | np.bool_) else value


class Model:
    """Functions are traced when first needed, since the scene's shape is known only from a state.

    Their parameters are the rest point, the estimates of the constants and disturbances, and the
    scene.

    Attributes:
        noise: The kernels read this very array, so it can be widened in place.
    """

    def __init__(self, equations: Equations, space: Any) -> None:
        self.equations, self.inputs = equations, Inputs.of(equations, space)
        self.size, self.parts = len(equations.low), len(self.inputs.low)
        self._known = {
            name: low for name, (low, high) in equations.constants.items() if low == high
        }
        unknown = {k: ends for k, ends in equations.constants.items() if k not in self._known}
        self.names = [*unknown, *equations.disturbances]
        self.ranges = np.array([*unknown.values()], float).reshape(-1, 2)
        self.disturbances = np.array([*equations.disturbances.values()], float).reshape(-1, 2)
        self.middles = np.vstack([self.ranges, self.disturbances]).mean(axis=1)
        sides = np.abs(
            [equations.low, equations.high, [value or 0 for value in equations.rest_point]]
        )
        scale = np.where(np.isfinite(sides), sides, 0).max(axis=0)
        self.scale = np.where(scale > 0, scale, 1.0)
        self._coordinates = np.array([equations.low, equations.high, equations.noise, self.scale])
        self.noise, self.no_factor = self._coordinates[NOISE], np.zeros((self.size, self.size))
        self.scene_shape: tuple[int, ...] | None = None
        self._works: dict[int, Work] = {}
        self._longest_tape = 0
        self._space = space
        self._low: list[float] = equations.low.tolist()
        self._high: list[float] = equations.high.tolist()

    def is_inside(self, state: Any) -> bool:
        return all(map(operator.le, self._low, state)) and all(map(operator.le, state, self._high))

    def input_of(self, action: Action) -> Floats:
        return np.array(action) if isinstance(action, tuple) else self.inputs.choices[action]

    def for_world(self, action: Action) -> Any:
        space = self._space
        if isinstance(action, tuple):
            return np.array(action, space.dtype).reshape(space.shape)
        return int(space.start) + action

    def action_for(self, wanted: Floats) -> Action:
        """Return the action that is nearest to an input, as the world would get it."""
        inputs = self.inputs
        if len(inputs.choices):
            return nearest(inputs, wanted)
        clipped = np.fmin(np.fmax(wanted, inputs.low), inputs.high)
        return tuple(clipped.astype(self._space.dtype).tolist())

    def _values(
        self, recorder: tracer.Recorder, estimates: Floats | None, has_scene: bool
    ) -> _Values:
        """A backup gets plain `estimates`, and traced values where `rest` has None."""
        unknowns = recorder.arguments[self.size + self.parts :]
        named = zip(self.names, unknowns if estimates is None else estimates.tolist(), strict=True)
        values = self._known | dict(named)
        if estimates is not None:
            rest = enumerate(self.equations.rest_point)
            values["rest"] = tracer.array(
                [recorder.parameter(i) if v is None else v for i, v in rest]
            )
        if has_scene and (shape := self.scene_shape) is not None:
            numbers = range(self._first_of_scene, self._first_of_scene + math.prod(shape))
            values["scene"] = tracer.array([*map(recorder.parameter, numbers)]).reshape(shape)[()]
        return _Values(**values)

    def trace(
        self,
        name: str,
        function: Callable[..., Any] | None,
        estimates: Floats | None = None,
        has_scene: bool = True,
    ) -> Tape:
        if function is None:
            return NO_TAPE
        size, first = self.size, self.size + self.parts
        recorder, count = (
            tracer.Recorder(first + len(self.names)),
            {"step": size, "backup": self.parts}.get(name),
        )
        x, u = recorder.arguments[:size].copy(), recorder.arguments[size:first].copy()
        try:
            with np.errstate(all="ignore"):
                result = function(
                    x, *[u] * (name == "step"), self._values(recorder, estimates, has_scene)
                )
            results = [one for part in np.array(result, object).flat for one in np.ravel(part)]
            tape = recorder.tape(results if count else [*map(_as_condition, results or [True])])
        except Exception as error:
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            raise ValueError(
                f"`{name}` cannot be traced, with {size} coordinates in x and {self.parts} in u: "
                f"{kind}{error}"
            ) from error
        if count and len(results) != count:
            each = "coordinate of `low`" if name == "step" else "part of the input"
            raise ValueError(
                f"`{name}` gives {len(results)} numbers, and must give {count}, one for each {each}"
            )
        if len(tape.codes) > self._longest_tape:
            self._longest_tape, self._works = len(tape.codes), {}
        return tape

    @property
    def _first_of_scene(self) -> int:
        return self.size + len(self.names)

    @cached_property
    def step_reads_scene(self) -> bool:
        return uses_parameters(self.step, self._first_of_scene)

    @cached_property
    def law_reads_scene(self) -> bool:
        """Whether the closed loop does, in the step or in the user's backup."""
        law = self.trace("backup", self.equations.backup, self.middles)
        return self.step_reads_scene or uses_parameters(law, self._first_of_scene)

    def expect_scene(self, shape: tuple[int, ...]) -> None:
        if self.scene_shape not in (None, shape):
            raise ValueError(
                f"the scene has the shape {shape}, and had {self.scene_shape}; pad it to one "
                "shape, as with obstacles that are far away"
            )
        self.scene_shape = shape

    def scene_of(self, state: State) -> Floats:
        """Return the scene's numbers, or none if the state has none."""
        if state.scene is None:
            return _NO_SCENE
        self.expect_scene(state.scene.shape)
        return np.array(state.scene.ravel())

    @cached_property
    def step(self) -> Tape:
        return self.trace("step", self.equations.step)

    @cached_property
    def dynamics(self) -> System:
        """The system with no margins and no goal."""
        return System(
            self.step, NO_TAPE, NO_TAPE, self.inputs, self._coordinates, self.disturbances
        )

    @cached_property
    def system(self) -> System:
        margins, goal = (
            self.trace(name, getattr(self.equations, name)) for name in ("margins", "goal")
        )
        return self.dynamics._replace(margins=margins, goal=goal)

    @cached_property
    def stop(self) -> Tape:
        return self.trace("stop", self.equations.stop)

    def backup(self, estimates: Floats) -> Tape:
        """Return the user's law, if there is one."""
        return self.trace("backup", self.equations.backup, estimates, self.law_reads_scene)

    def work(self, *traced: Any, kept_steps: int = 0) -> Work:
        """Return arrays with room for every tape so far, such as those that are `traced` now.

        The symbols of each noisy coordinate, disturbance and rounded input can be kept out of the
        ellipsoid for about `kept_steps`. Each call of a kernel overwrites the arrays.
        """
        if kept_steps not in self._works:
            arguments = self.size + self.parts + len(self.names)
            noisy = int((self.noise > 10 * MEASUREMENT_ERROR * self.scale).sum())
            sources = noisy + len(self.disturbances) + self.parts * bool(len(self.inputs.choices))
            columns = FIRST + arguments + self.size + kept_steps * sources
            self._works[kept_steps] = Work(
                forms=np.zeros((arguments + self._longest_tape, columns)),
                ahead=np.zeros((self.size, columns)),
                shape=np.zeros((self.size, self.size)),
                weights=np.zeros(columns),
                wanted=np.zeros(self.parts),
                bounds=np.zeros((LONGEST_TUBE + 1, 2, self.size)),
            )
        return self._works[kept_steps]

    def values(self, tape: Tape, parameters: Floats, states: Any, inputs: Any = 0.0) -> Floats:
        """Evaluate a function at each of some states, with the estimates in `parameters`."""
        rows, size = np.empty((len(states), self.parts + self._first_of_scene)), self.size
        first = self.size + self.parts
        rows[:, :size], rows[:, size:first] = states, inputs
        rows[:, first:] = parameters[size : self._first_of_scene]
        return values_at(tape, parameters, rows)

    def least_margin_and_goal(self, state: State) -> tuple[float, float]:
        """At the middle of all ranges. With no margins it is inf, and with no goal -inf."""
        parameters = np.concatenate([state, self.middles, self.scene_of(state)])
        margins, goal = (self.values(tape, parameters, [state]) for tape in self.system[1:3])
        return float(margins.min(initial=np.inf)), float(goal.min()) if goal.size else -np.inf
