"""`Equations` traced for one action space, and the arrays that their kernels work in."""

import copy
import operator
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ase_gym.common.compiled import Floats, Mask, with_fixed_types
from ase_gym.common.sets import Box
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes.affine import FIRST, MEASUREMENT_ERROR
from ase_gym.tubes.augmented import Augmented
from ase_gym.tubes.coasting import Coasting, Plain, coasting_of
from ase_gym.tubes.constraints import empty_table
from ase_gym.tubes.dependence import LinearSum, arguments_read, linear_sum, parameters_read
from ase_gym.tubes.functions import TRUSTED, UserFunctions, speeds_of_scene
from ase_gym.tubes.inputs import Inputs, apply_law, listed_actions, nearest
from ase_gym.tubes.operations import with_outputs
from ase_gym.tubes.scales import error_scale_of, scale_of, without_huge_sides
from ase_gym.tubes.spot_checks import SpotChecks
from ase_gym.tubes.system import COASTS, LONGEST_TUBE, NOISE, PRECISION, System, Work
from ase_gym.tubes.tape import NO_TAPE, Tape, is_same_function, values_at

# An action is its number in the list of a finite space, or the parts of a `Box` action.
Action = int | tuple[float, ...]
_NO_SCENE = np.zeros(0)
# A slow plant needs a long memory, however few coordinates it has.
_FEWEST_GENERATORS = 32
_apply_law = with_fixed_types(apply_law)


class Model:
    """The tapes of some `Equations`, with what the kernels need to know of the box and the inputs.

    Functions are traced when first needed, since the scene's shape is known only from a state.

    Args:
        within_episode: Whether the constants of `per_episode` count as constants. Over several
            episodes they are disturbances.

    Attributes:
        size: The number of coordinates in a state.
        parts: The number of parts in an input.
        names: Those of the unknown constants, and then those of the disturbances.
        constant_ranges: The prior's ranges of the unknown constants.
        working_box: The box, with each side that is merely huge made infinite.
        scene_speeds: One for each number of the scene, once a scene has been seen.
        no_factor: The factor of an ellipsoid that is a single point.
        plant: The model of the user's own equations. It is this one, unless these are `Augmented`.
    """

    def __init__(self, equations: Equations, space: Any, within_episode: bool = False) -> None:
        self.equations = equations
        self.space = space
        self.plant: Model = self
        if isinstance(equations, Augmented):
            self.plant = Model(equations.plant, space, within_episode)
        self.inputs = Inputs.of(equations, space)
        self.size = len(equations.low)
        self.parts = len(self.inputs.low)
        self.box = Box(equations.low, equations.high)
        self.working_box = without_huge_sides(equations)
        self.scale = scale_of(equations)
        self.no_factor = np.zeros((self.size, self.size))

        self.functions = UserFunctions(equations, self.parts)
        self.first_of_scene = self.functions.first_of_scene
        self.names = self.functions.names
        self.n_arguments = self.size + self.parts + len(self.names)
        constants = equations.constants | (equations.per_episode if within_episode else {})
        self.n_constants = sum(name in constants for name in self.names)
        self.ranges = Box.of_pairs(list(self.functions.ranges.values()))
        self.constant_ranges = self.ranges.select(slice(self.n_constants))
        self.disturbances = self.ranges.select(slice(self.n_constants, None))
        self._middles = self.ranges.centre

        precision = np.full(self.size, MEASUREMENT_ERROR)
        rows = [
            *self.box,
            equations.noise,
            error_scale_of(equations),
            precision,
            np.zeros(self.size),
        ]
        self._coordinates = np.array(rows)
        self._spot_checks = SpotChecks(self.functions, self.inputs, self.scale)
        self._works: dict[int, Work] = {}
        self._longest_tape = 0
        self.scene_speeds: Any = _NO_SCENE
        # Every step tests a state against the box, and for so few numbers lists beat arrays.
        self._low: list[float] = equations.low.tolist()
        self._high: list[float] = equations.high.tolist()

    @property
    def noise(self) -> Floats:
        """The kernels read this very memory, so the noise can be widened in place."""
        row: Floats = self._coordinates[NOISE]
        return row

    def set_noise(self, noise: Floats) -> None:
        self.noise[:] = noise
        for derived in ("coasting", "_coasting_system"):
            vars(self).pop(derived, None)

    @property
    def precision(self) -> Floats:
        """The share of its size by which each coordinate may be misread. Kernels read it too."""
        row: Floats = self._coordinates[PRECISION]
        return row

    @property
    def n_generators(self) -> int:
        """How many generators an estimate of the state has, beside those of the constants."""
        return max(4 * self.size + 8, _FEWEST_GENERATORS)

    def principal(self, state: Any) -> Floats:
        """Return a state with each periodic coordinate on the branch nearest to its rest point."""
        found = np.array(state, float)
        for i, period in self.equations.periodic.items():
            rest = self.equations.rest_point[i] or 0.0
            found[i] -= period * round((found[i] - rest) / period)
        return found

    @property
    def scene_shape(self) -> tuple[int, ...] | None:
        return self.functions.scene_shape

    def is_inside(self, state: Any) -> bool:
        return all(map(operator.le, self._low, state)) and all(map(operator.le, state, self._high))

    def input_of(self, action: Action) -> Floats:
        if isinstance(action, tuple):
            return np.array(action, float)
        choice: Floats = self.inputs.choices[action]
        return choice

    def input_for(self, value: Any) -> Floats:
        """Return the input of an action that is given as the environment takes it."""
        parts = np.ravel(np.asarray(value, float))
        if not self.inputs.is_discrete:
            return parts
        listed = listed_actions(self.space).reshape(-1, len(parts))
        return self.input_of(int((listed == parts).all(axis=1).argmax()))

    def for_world(self, action: Action) -> Any:
        """Return an action as the environment takes it."""
        space = self.space
        if isinstance(action, tuple):
            return np.array(action, space.dtype).reshape(space.shape)
        return int(space.start) + action if space.shape == () else listed_actions(space)[action]

    def action_for(self, wanted: Floats) -> Action:
        """Return the action that is nearest to an input, as the world would get it."""
        inputs = self.inputs
        if inputs.is_discrete:
            return nearest(inputs, wanted)
        clipped = np.fmin(np.fmax(wanted, inputs.low), inputs.high)
        return tuple(clipped.astype(self.space.dtype).tolist())

    def action_under(self, law: Tape, parameters: Floats, state: Floats) -> Action:
        """Return the action that a backup takes at a state."""
        registers = np.zeros(self.first_of_scene + self.parts + len(law.codes))
        wanted = self.work().wanted
        state = np.ascontiguousarray(state, float)
        number = _apply_law(law, self.inputs, parameters, state, registers, wanted)
        return number if len(self.inputs.choices) else self.action_for(wanted)

    def trace(
        self,
        name: str,
        function: Callable[..., Any] | None,
        estimates: Floats | None = None,
        has_scene: bool = True,
    ) -> Tape:
        """Trace a function, and see to it that the work arrays have room for its tape."""
        return self.make_room_for(self.functions.trace(name, function, estimates, has_scene))

    def make_room_for(self, tape: Tape) -> Tape:
        if len(tape.codes) > self._longest_tape:
            self._works = {}
            self._longest_tape = len(tape.codes)
        return tape

    def trace_checked(
        self, name: str, estimates: Floats | None = None, has_scene: bool = True
    ) -> Tape:
        """Trace one of the user's functions, and hold the trace against that function."""
        function = getattr(self.equations, name)
        if self.plant is not self and function is not None:
            # A fault is then named in the user's own terms.
            self.plant.trace_checked(
                name,
                estimates if estimates is None else estimates[: len(self.plant.names)],
                has_scene,
            )
        tape = self.trace(name, function, estimates, has_scene)
        if function is not None:
            self._spot_checks.after_tracing(name, tape, estimates)
        return tape

    def changed_functions(
        self, start: State, traced_now: dict[str, Tape | None] | None = None
    ) -> Iterator[tuple[str, str]]:
        """Yield the name of each function that is no longer its trace, and a message.

        A change may show only in a small part of the box, so each function is also traced again.
        `traced_now` holds those new tapes, if they were made beside the environment.
        """
        scene = self.scene_of(start)
        tapes: dict[str, Tape] = {name: getattr(self, name) for name in TRUSTED}
        traced_now = traced_now or self.functions.trace_trusted()
        for name, tape in tapes.items():
            if getattr(self.equations, name) is None:
                continue
            difference = self._spot_checks.at_start(name, tape, np.array(start), scene)
            again = traced_now[name]
            if not difference and (again is None or not is_same_function(tape, again)):
                difference = "it now computes with other numbers"
            if difference:
                message = (
                    f"`{name}` has changed since it was traced: {difference}. It may depend only "
                    "on its arguments, so give what a reset changes by `scene`, and read it as "
                    "p.scene"
                )
                yield name, message

    @cached_property
    def step_reads_scene(self) -> bool:
        return bool((parameters_read(self.step) >= self.first_of_scene).any())

    @cached_property
    def backup_reads_scene(self) -> bool:
        law = self.trace("backup", self.equations.backup, self._middles)
        return bool((parameters_read(law) >= self.first_of_scene).any())

    @cached_property
    def closed_loop_reads_scene(self) -> bool:
        return self.step_reads_scene or self.backup_reads_scene

    def expect_scene(self, shape: tuple[int, ...]) -> None:
        if self.scene_shape not in (None, shape):
            raise ValueError(
                f"the scene has the shape {shape}, and had {self.scene_shape}; pad it to one "
                "shape, for example with obstacles that are far away"
            )
        if self.scene_shape is None:
            self.scene_speeds = speeds_of_scene(self.equations, shape)
        self.functions.scene_shape = shape
        if self.plant is not self:
            self.plant.expect_scene(shape)

    def scene_of(self, state: State) -> Floats:
        """Return the scene's numbers, or none if the state has none."""
        if state.scene is None:
            return _NO_SCENE
        self.expect_scene(state.scene.shape)
        return np.array(state.scene.ravel())

    @cached_property
    def step(self) -> Tape:
        return self.trace_checked("step")

    @cached_property
    def step_sums(self) -> list[LinearSum]:
        """The next value of each coordinate, with its sums multiplied out."""
        return [linear_sum(self.step, output) for output in self.step.outputs.tolist()]

    def adds_to_itself(self, i: int) -> bool:
        return self.step_sums[i].factors.get(i) == 1

    @cached_property
    def dynamics(self) -> System:
        """The system with no margins and no goal."""
        return System(
            self.step, NO_TAPE, NO_TAPE, NO_TAPE, self.inputs, self._coordinates, self.disturbances
        )

    @cached_property
    def margins(self) -> Tape:
        return self.trace_checked("margins")

    @cached_property
    def measure(self) -> Tape:
        return self.trace_checked("measure")

    @cached_property
    def goal(self) -> Tape:
        return self.trace_checked("goal")

    @cached_property
    def system(self) -> System:
        system = self.dynamics._replace(margins=self.margins, goal=self.goal)
        if not self.functions.takes_input("margins"):
            return system
        read = arguments_read(self.margins, self.size + self.parts)
        # Under a delay, the input that is applied is the first of the queue.
        reads_input = read[:, self.plant.size :].any(axis=1)
        return system._replace(
            margins=with_outputs(self.margins, ~reads_input, self.n_arguments),
            input_margins=with_outputs(self.margins, reads_input, self.n_arguments),
        )

    @cached_property
    def coasting(self) -> Coasting | None:
        if self.equations.stopping_distance is None:
            return None
        distances = self.trace("stopping_distance", self.equations.stopping_distance)
        first_constant = self.size + self.parts
        constants = range(first_constant, first_constant + self.n_constants)
        plain = Plain(self.step, distances, self.noise, self.n_arguments, constants)
        found = coasting_of(plain, self.equations.names)
        if found is not None:
            self.make_room_for(found.rounded_step)
        return found

    def with_step(self, step: Tape) -> "Model":
        """Return a model that differs only in its step."""
        _ = self.system, self.make_room_for(step)
        other = copy.copy(self)
        for derived in ("step_sums", "dynamics", "system", "coasting", "_coasting_system"):
            vars(other).pop(derived, None)
        vars(other).update(step=step)
        return other

    def system_for(self, coasts: bool) -> System:
        """Return the system for tubes, which follow the stopping points if the plant `coasts`."""
        return self._coasting_system if coasts else self.system

    @cached_property
    def _coasting_system(self) -> System:
        assert self.coasting is not None
        coordinates = self._coordinates.copy()
        coordinates[COASTS] = self.coasting.coasts
        return self.system._replace(
            step=self.coasting.rounded_step,
            coordinates=coordinates,
            stopping_distance=self.coasting.distances,
        )

    @cached_property
    def coordinates_in_margins(self) -> Mask:
        return np.asarray(arguments_read(self.system.margins, self.size).any(axis=0))

    @cached_property
    def stop(self) -> Tape:
        return self.trace_checked("stop")

    def backup(self, estimates: Floats) -> Tape:
        """Return the user's law, if there is one."""
        return self.trace_checked("backup", estimates, self.closed_loop_reads_scene)

    def work(self, kept_steps: int = 0) -> Work:
        """Return arrays with room for every tape so far. Each call of a kernel overwrites them.

        Tracing a longer function replaces the arrays, so get a kernel's tapes before calling this.
        The symbols of each noisy coordinate, disturbance and rounded input can be kept out of the
        ellipsoid for about `kept_steps`.
        """
        if kept_steps not in self._works:
            self._works[kept_steps] = self._new_work(kept_steps)
        return self._works[kept_steps]

    def _new_work(self, kept_steps: int) -> Work:
        n_noisy = int((self.noise > 10 * MEASUREMENT_ERROR * self.scale).sum())
        n_rounded = self.parts if self.inputs.is_discrete else 0
        n_kept = kept_steps * (n_noisy + self.disturbances.dimension + n_rounded)
        if self.plant is not self:
            # A tube begins with the generators of an estimate in these columns.
            n_kept = max(n_kept, self.plant.n_generators)
        n_slopes = self.parts - n_rounded
        columns = FIRST + self.n_arguments + self.size + n_kept + n_slopes
        n_registers = self.n_arguments + self._longest_tape
        return Work(
            forms=np.zeros((n_registers, columns)),
            ahead=np.zeros((self.size, columns)),
            stopping_points=np.zeros((self.size, columns)),
            hull_forms=np.zeros((n_registers, FIRST + self.n_arguments + self.parts)),
            shape=np.zeros((self.size, self.size)),
            weights=np.zeros(columns),
            wanted=np.zeros(self.parts),
            bounds=np.zeros((LONGEST_TUBE + 1, 2, self.size)),
            input_bounds=np.zeros((2, self.parts)),
            constraints=empty_table(self.inputs),
        )

    def values(self, tape: Tape, parameters: Floats, states: Any, inputs: Any = 0.0) -> Floats:
        """Evaluate a function at each of some states, with the estimates in `parameters`."""
        first_unknown = self.size + self.parts
        arguments = np.empty((len(states), first_unknown + len(self.names)))
        arguments[:, : self.size] = states
        arguments[:, self.size : first_unknown] = inputs
        arguments[:, first_unknown:] = parameters[self.size : self.first_of_scene]
        return values_at(tape, parameters, arguments)

    def least_margin_and_goal(self, state: State) -> tuple[float, float]:
        """Return the least output of `margins` and of `goal`, at the middle of all ranges.

        With no margins the first is infinite, and with no goal the second is minus infinity.
        """
        parameters = np.concatenate([state, self._middles, self.scene_of(state)])
        margins = self.values(self.system.margins, parameters, [state])
        goal = self.values(self.system.goal, parameters, [state])
        return float(margins.min(initial=np.inf)), float(goal.min()) if goal.size else -np.inf

    def least_input_margin(self, state: State, u: Floats) -> float:
        """Return the least of the margins that read the input, at the middle of all ranges."""
        parameters = np.concatenate([state, self._middles, self.scene_of(state)])
        margins = self.values(self.system.input_margins, parameters, [state], u)
        return float(margins.min(initial=np.inf))
