"""`Equations` traced for one action space, and the arrays that their kernels work in."""

import operator
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes.affine import FIRST, MEASUREMENT_ERROR
from ase_gym.tubes.functions import TRUSTED, UserFunctions
from ase_gym.tubes.inputs import Inputs, nearest
from ase_gym.tubes.spot_checks import SpotChecks
from ase_gym.tubes.tape import NO_TAPE, Tape, is_same_function, uses_parameters, values_at
from ase_gym.tubes.tube import NOISE, System, Work

Action = (
    int | tuple[float, ...]
)  # the number of a `Discrete` one from 0, or the parts of a `Box` one
LONGEST_TUBE = 5_000
_NO_SCENE = np.zeros(0)


def is_same_scene(one: State, other: State) -> bool:
    """Whether both scenes can be readings of one true scene, each with its measurement error."""
    if one.scene is None or other.scene is None:
        return one.scene is other.scene
    if one.scene.shape != other.scene.shape:
        return False
    if one.scene.tobytes() == other.scene.tobytes():
        return True
    allowed = MEASUREMENT_ERROR * (abs(one.scene) + abs(other.scene))
    return bool((abs(one.scene - other.scene) <= allowed).all())


class Model:
    """The tapes of some `Equations`, with what the kernels need to know of the box and the inputs.

    Functions are traced when first needed, since the scene's shape is known only from a state.
    """

    def __init__(self, equations: Equations, space: Any) -> None:
        self.equations, self.inputs = equations, Inputs.of(equations, space)
        self.size, self.parts = len(equations.low), len(self.inputs.low)
        self._functions = UserFunctions(equations, self.parts)
        self.names = self._functions.names
        self._first_of_scene = self._functions.first_of_scene
        unknown = [ends for name, ends in equations.constants.items() if name in self.names]
        self.ranges = np.array(unknown, float).reshape(-1, 2)
        self.disturbances = np.array([*equations.disturbances.values()], float).reshape(-1, 2)
        self.middles = np.vstack([self.ranges, self.disturbances]).mean(axis=1)
        sides = np.abs(
            [equations.low, equations.high, [value or 0 for value in equations.rest_point]]
        )
        scale = np.where(np.isfinite(sides), sides, 0).max(axis=0)
        self.scale = np.where(scale > 0, scale, 1.0)
        self._coordinates = np.array([equations.low, equations.high, equations.noise, self.scale])
        self.no_factor = np.zeros((self.size, self.size))
        self._spot_checks = SpotChecks(self._functions, self.inputs, self.scale)
        self._works: dict[int, Work] = {}
        self._longest_tape = 0
        self._space = space
        self._low: list[float] = equations.low.tolist()
        self._high: list[float] = equations.high.tolist()

    @property
    def noise(self) -> Floats:
        """The kernels read this very memory, so the noise can be widened in place."""
        row: Floats = self._coordinates[NOISE]
        return row

    @property
    def scene_shape(self) -> tuple[int, ...] | None:
        return self._functions.scene_shape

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

    def trace(
        self,
        name: str,
        function: Callable[..., Any] | None,
        estimates: Floats | None = None,
        has_scene: bool = True,
    ) -> Tape:
        """Trace a function, and see to it that the work arrays have room for its tape."""
        tape = self._functions.trace(name, function, estimates, has_scene)
        if len(tape.codes) > self._longest_tape:
            self._works = {}
            self._longest_tape = len(tape.codes)
        return tape

    def _trace_own(
        self, name: str, estimates: Floats | None = None, has_scene: bool = True
    ) -> Tape:
        """Trace one of the user's functions, and hold the trace against that function."""
        function = getattr(self.equations, name)
        tape = self.trace(name, function, estimates, has_scene)
        if function is not None:
            self._spot_checks.after_tracing(name, tape, estimates)
        return tape

    def _trusted_tape(self, name: str) -> Tape:
        tape: Tape = self.stop if name == "stop" else getattr(self.system, name)
        return tape

    def changed_functions(
        self, start: State, traced_now: dict[str, Tape | None] | None = None
    ) -> Iterator[tuple[str, str]]:
        """Yield the name of each function that is no longer its trace, and a message.

        A change may show only in a small part of the box, so each function is also traced again.
        `traced_now` holds those new tapes, if they were made beside the environment.
        """
        scene = self.scene_of(start)
        tapes = {name: self._trusted_tape(name) for name in TRUSTED}
        traced_now = traced_now or self._functions.trace_trusted()
        for name, tape in tapes.items():
            if getattr(self.equations, name) is None:
                continue
            difference = self._spot_checks.at_start(name, tape, np.array(start), scene)
            again = traced_now[name]
            if not difference and (again is None or not is_same_function(tape, again)):
                difference = "it now computes with other numbers"
            if difference:
                message = (
                    f"`{name}` has changed since it was traced: {difference}. It may depend on its "
                    "arguments alone, so give what a reset changes by `scene`, and read it as "
                    "p.scene"
                )
                yield name, message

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
        self._functions.scene_shape = shape

    def scene_of(self, state: State) -> Floats:
        """Return the scene's numbers, or none if the state has none."""
        if state.scene is None:
            return _NO_SCENE
        self.expect_scene(state.scene.shape)
        return np.array(state.scene.ravel())

    @cached_property
    def step(self) -> Tape:
        return self._trace_own("step")

    @cached_property
    def dynamics(self) -> System:
        """The system with no margins and no goal."""
        return System(
            self.step, NO_TAPE, NO_TAPE, self.inputs, self._coordinates, self.disturbances
        )

    @cached_property
    def system(self) -> System:
        margins = self._trace_own("margins")
        goal = self._trace_own("goal")
        return self.dynamics._replace(margins=margins, goal=goal)

    @cached_property
    def stop(self) -> Tape:
        return self._trace_own("stop")

    def backup(self, estimates: Floats) -> Tape:
        """Return the user's law, if there is one."""
        return self._trace_own("backup", estimates, self.law_reads_scene)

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
