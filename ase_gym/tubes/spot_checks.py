"""Holding a trace against the plain function at a few points.

The tracer refuses what it knows that it cannot model. These checks catch what nobody foresaw.
"""

import math

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.prior.continuous import point
from ase_gym.tubes.affine import CENTRE, ERROR, FIRST, HIGH, LOW, MEASUREMENT_ERROR, SIZE, enclose
from ase_gym.tubes.dependence import parameters_read
from ase_gym.tubes.functions import TRUSTED, UserFunctions
from ase_gym.tubes.inputs import Inputs
from ase_gym.tubes.tape import Tape

_POINTS_AFTER_TRACING = 16
_POINTS_BESIDE_A_START = 2
# An infinite side of the box is brought in to this many times its coordinate's scale.
_REACH = 10
CAUSES_OF_NO_VALUE = "a division by 0, a singular matrix, or a number outside a function's domain"


def _enclosure(tape: Tape, arguments: Floats, parameters: Floats) -> Box | None:
    """Return the least and the most of each output near a point, or None if one is undefined.

    A tape and NumPy round differently, so their values can lie on either side of a jump. What the
    proof needs is only that the enclosure holds NumPy's value.
    """
    forms = np.zeros((len(arguments) + len(tape.codes), FIRST))
    given = forms[: len(arguments)]
    error = MEASUREMENT_ERROR * abs(arguments)
    given[:, CENTRE] = arguments
    given[:, ERROR] = error
    given[:, LOW] = arguments - error
    given[:, HIGH] = arguments + error
    given[:, SIZE] = abs(arguments) + error
    if not enclose(tape, parameters, forms, 0, 0.0):
        return None
    outputs = forms[tape.outputs]
    # The plain function may compute in float32 where it meets an array of those.
    slack = MEASUREMENT_ERROR * outputs[:, SIZE]
    return Box(outputs[:, LOW] - slack, outputs[:, HIGH] + slack)


def _agrees(plain: Floats, enclosure: Box) -> bool:
    """Whether an enclosure holds each plain value. A condition needs only the same sign."""
    holds_value = (enclosure.low <= plain) & (plain <= enclosure.high)
    holds_sign = np.where(plain > 0, enclosure.high >= 0, enclosure.low <= 0)
    return bool(np.where(np.isinf(plain), holds_sign, holds_value).all())


class SpotChecks:
    """Compares traces with their functions at random points, which are the same in every run."""

    def __init__(self, functions: UserFunctions, inputs: Inputs, scale: Floats) -> None:
        self._functions = functions
        equations = functions.equations
        unknowns = Box.of_pairs(list(functions.ranges.values()))
        low = np.maximum(equations.low, -_REACH * scale)
        high = np.minimum(equations.high, _REACH * scale)
        self._low = np.concatenate([low, inputs.low, unknowns.low])
        self._high = np.concatenate([high, inputs.high, unknowns.high])
        self._rng = np.random.default_rng(0)

    def _random_arguments(self, state: Floats, nearness: float = 0.0) -> Floats:
        """Draw a point, and move its state this share of the way to `state`."""
        arguments = self._rng.uniform(self._low, self._high)
        arguments[: len(state)] = nearness * state + (1 - nearness) * arguments[: len(state)]
        return arguments

    def _difference(
        self, name: str, tape: Tape, arguments: Floats, scene: Floats, estimates: Floats | None
    ) -> str:
        """Say how a function differs from its trace at one point, if it does."""
        functions = self._functions
        parameters = np.zeros(functions.first_of_scene + len(scene))
        parameters[: functions.size] = self._rng.uniform(self._low, self._high)[: functions.size]
        parameters[functions.first_of_scene :] = scene
        plain = functions.evaluate(name, arguments, parameters, estimates)
        enclosure = _enclosure(tape, arguments, parameters)
        if plain is None or enclosure is None:
            return ""
        if plain.shape == enclosure.low.shape and _agrees(plain, enclosure):
            return ""
        return (
            f"at x = {point(arguments[: functions.size])} it gives {point(plain)} for plain "
            f"numbers, and its trace gives {point(enclosure.centre)}"
        )

    def _require_periodic(
        self, name: str, tape: Tape, arguments: Floats, parameters: Floats
    ) -> None:
        """Refuse a function that changes when a periodic coordinate goes round once."""
        equations = self._functions.equations
        for i, period in equations.periodic.items():
            turned = arguments.copy()
            turned[i] += period
            before = _enclosure(tape, arguments, parameters)
            after = _enclosure(tape, turned, parameters)
            if before is None or after is None:
                continue
            change = after.centre - before.centre
            if name == "step":
                for j, other_period in equations.periodic.items():
                    change[j] -= other_period * np.round(change[j] / other_period)
            if name == "measure":
                # A reading of the coordinate itself goes round with it.
                change[tape.outputs == i] -= period
            if (abs(change) > before.widths + after.widths).any():
                raise ValueError(
                    f"`{name}` is not periodic in {equations.names[i]}: at x = "
                    f"{point(arguments[: self._functions.size])} it gives {point(before.centre)}, "
                    f"and a period of {period:g} further on it gives {point(after.centre)}. Let it "
                    "read that coordinate through np.sin, np.cos or %"
                )

    def after_tracing(self, name: str, tape: Tape, estimates: Floats | None = None) -> None:
        """Refuse a trace that differs from its function anywhere in the box, as far as is seen."""
        functions = self._functions
        rest = np.array([value or 0.0 for value in functions.equations.rest_point])
        scene_size = 0 if functions.scene_shape is None else math.prod(functions.scene_shape)
        is_defined_somewhere = False
        for number in range(_POINTS_AFTER_TRACING):
            # A box may be far larger than the region that matters, so some points lie near rest.
            arguments = self._random_arguments(rest, nearness=1 - 0.1 ** max(number % 6 - 2, 0))
            scene = self._rng.uniform(0.1, 1, scene_size)
            difference = self._difference(name, tape, arguments, scene, estimates)
            if difference:
                raise ValueError(
                    f"`{name}` cannot be traced faithfully: {difference}. It must compute the same "
                    "way for any kind of number, from its arguments alone. If it reads something "
                    "that changes between episodes, give that by `scene`"
                )
            parameters = np.append(np.zeros(functions.first_of_scene), scene)
            if name in TRUSTED:
                self._require_periodic(name, tape, arguments, parameters)
            is_defined_somewhere |= _enclosure(tape, arguments, parameters) is not None
        # A scene or a rest point is made up here, and so may be to blame itself.
        if not (is_defined_somewhere or len(parameters_read(tape))):
            raise ValueError(
                f"`{name}` is undefined at each of {_POINTS_AFTER_TRACING} points in the box, such "
                f"as x = {point(arguments[: functions.size])}. Look for {CAUSES_OF_NO_VALUE}"
            )

    def at_start(self, name: str, tape: Tape, state: Floats, scene: Floats) -> str:
        """Say how a function differs from its trace at a start or at a few other points."""
        for nearness in [1.0] + [0.0] * _POINTS_BESIDE_A_START:
            arguments = self._random_arguments(state, nearness)
            difference = self._difference(name, tape, arguments, scene, None)
            if difference:
                return difference
        return ""
