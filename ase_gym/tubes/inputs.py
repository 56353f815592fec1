"""The inputs that a world can get, and what becomes of a backup's output on its way there."""

import math
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common import limits
from ase_gym.common.compiled import Floats, Ints, inner, kernel
from ase_gym.prior.equations import Equations
from ase_gym.tubes import tape as op
from ase_gym.tubes.affine import CENTRE, ERROR, FIRST, HIGH, LOW, MEASUREMENT_ERROR, SIZE
from ase_gym.tubes.lines import ROUNDING, Line, kinked
from ase_gym.tubes.tape import Tape

# Distances that differ by less than this may be told apart either way.
_TIE = 1e-6


class Inputs(NamedTuple):
    """The inputs of an action space. A `Box` action is its input, and a `Discrete` one chooses one.

    Attributes:
        low: With `high`, the range of each part of the input.
        error: How much a cast to the action's dtype, and the world's own rounding, may change it.
        choices: (actions, parts) the input of each `Discrete` action. A `Box` has none.
        levels: (parts, actions) the values of each part in ascending order, if the choices are a
            grid of all their combinations. Otherwise it has no columns.
    """

    low: Floats
    high: Floats
    error: Floats
    choices: Floats
    levels: Floats

    @classmethod
    def of(cls, equations: Equations, space: Any) -> "Inputs":
        if hasattr(space, "n") or hasattr(space, "nvec"):
            choices = _choices_of(equations, space)
            low = choices.min(axis=0)
            high = choices.max(axis=0)
            precision = MEASUREMENT_ERROR
        elif hasattr(space, "low") and np.dtype(space.dtype).kind == "f":
            low = np.array(space.low, float).ravel()
            high = np.array(space.high, float).ravel()
            if equations.inputs is not None or not np.isfinite([low, high]).all():
                raise ValueError(f"a Box action must be bounded, and takes no `inputs`: {space}")
            choices = np.zeros((0, len(low)))
            precision = max(MEASUREMENT_ERROR, float(np.finfo(space.dtype).eps))
        else:
            raise ValueError(
                "Equations need a Discrete, MultiDiscrete or MultiBinary action space, or a Box of "
                f"floats, not {space}"
            )
        limits.require("an input", len(low), "parts", limits.INPUTS)
        return cls(low, high, precision * np.maximum(-low, high), choices, _levels_of(choices))

    @property
    def is_discrete(self) -> bool:
        return len(self.choices) > 0


def listed_actions(space: Any) -> Ints:
    """Return every action of a finite space, one after another. The last part changes fastest."""
    if hasattr(space, "nvec"):
        counts = np.ravel(space.nvec)
    else:
        counts = np.array([space.n]) if space.shape == () else np.full(math.prod(space.shape), 2)
    limits.require("the action space", math.prod(counts.tolist()), "actions", limits.ACTIONS)
    offsets = np.array(list(np.ndindex(*counts))).reshape(-1, *space.shape)
    return np.array(offsets + getattr(space, "start", 0), space.dtype)


def _choices_of(equations: Equations, space: Any) -> Floats:
    actions = listed_actions(space)
    if equations.inputs is None:
        return np.array(actions.reshape(len(actions), -1), float, order="C")
    if len(equations.inputs) != len(actions):
        raise ValueError(
            f"inputs has {len(equations.inputs)} rows, and needs one for each of {space}"
        )
    return np.array(equations.inputs, order="C")


def _levels_of(choices: Floats) -> Floats:
    combinations = np.prod([len(set(part)) for part in choices.T.tolist()], dtype=float)
    distinct_choices = set(map(tuple, choices.tolist()))
    if len(distinct_choices) != combinations:
        return np.zeros((choices.shape[1], 0))
    return np.sort(choices.T, axis=1).copy()


@kernel
def nearest(inputs: Inputs, wanted: Floats) -> int:
    """Return the action whose input is nearest. On a grid, each of its parts is the nearest.

    Parts count by their share of their range, so that none is lost in the rounding of another.
    """
    best = 0
    least_distance = np.inf
    for action in range(len(inputs.choices)):
        distance = 0.0
        for part in range(len(wanted)):
            low = inputs.low[part]
            high = inputs.high[part]
            if high > low:
                difference = inputs.choices[action, part] - min(max(wanted[part], low), high)
                distance += (difference / (high - low)) ** 2
        if distance < least_distance:
            best = action
            least_distance = distance
    return best


@kernel
def apply_law(
    law: Tape, inputs: Inputs, parameters: Floats, state: Floats, registers: Floats, wanted: Floats
) -> int:
    """Write a backup's output at a state to `wanted`. Return the `Discrete` action nearest to it.

    A backup reads no argument but the state, since its constants are plain estimates.
    """
    for i in range(len(state)):
        registers[i] = state[i]
    op.evaluate(law, parameters, registers)
    for part in range(len(wanted)):
        wanted[part] = registers[law.outputs[part]]
    return nearest(inputs, wanted)


@inner
def _rounded(levels: Floats, part: int, low: float, high: float) -> Line:
    """Enclose rounding to the nearest level. The line is furthest off at an end or at a jump."""
    # Find the first and the last level that a value in the interval can be rounded to.
    first = 0
    last = levels.shape[1] - 1
    while first < last and levels[part, first] + levels[part, first + 1] < 2 * low:
        first += 1
    while last > first and levels[part, last - 1] + levels[part, last] > 2 * high:
        last -= 1
    least = levels[part, first]
    most = levels[part, last]

    gap = 0.0
    for level in range(first, last):
        gap = max(gap, levels[part, level + 1] - levels[part, level])
    middle = (least + most) / 2
    slope = min(1.0, (most - least + gap) / (2 * max(high - middle, middle - low))) if gap else 0.0

    below = min(least - slope * low, most - slope * high)
    above = max(least - slope * low, most - slope * high)
    for level in range(first, last):
        jump = (levels[part, level] + levels[part, level + 1]) / 2
        below = min(below, levels[part, level] - slope * jump)
        above = max(above, levels[part, level + 1] - slope * jump)
    return Line(slope, (below + above) / 2, (above - below) / 2, least, most)


@inner
def _is_always_further(inputs: Inputs, one: int, other: int, forms: Floats, sources: Ints) -> bool:
    """Whether one choice is further than another from all that the forms at `sources` can be."""
    least_excess = 0.0
    for part in range(len(sources)):
        low = inputs.low[part]
        high = inputs.high[part]
        if high > low:
            # The difference of two squared distances is linear, so it is least at an end.
            slope = inputs.choices[other, part] - inputs.choices[one, part]
            end = forms[sources[part], LOW if slope > 0 else HIGH]
            middle = (inputs.choices[other, part] + inputs.choices[one, part]) / 2
            least_excess += slope * (min(max(end, low), high) - middle) / (high - low) ** 2
    return least_excess > _TIE


@inner
def _off_grid(inputs: Inputs, part: int, forms: Floats, sources: Ints) -> Line:
    """Enclose one part of each choice that may be the nearest, where the choices are no grid."""
    rival = 0
    for action in range(len(inputs.choices)):
        if _is_always_further(inputs, rival, action, forms, sources):
            rival = action
    least = np.inf
    most = -np.inf
    for action in range(len(inputs.choices)):
        if not _is_always_further(inputs, action, rival, forms, sources):
            least = min(least, inputs.choices[action, part])
            most = max(most, inputs.choices[action, part])
    return Line(0.0, (least + most) / 2, (most - least) / 2, least, most)


@kernel
def enclose_input(
    inputs: Inputs, part: int, forms: Floats, sources: Ints, row: int, symbol: int
) -> None:
    """Clip or round one of the forms at `sources` into `row`. What that adds gets a symbol."""
    error = inputs.error[part]
    source = sources[part]
    low = forms[source, LOW] - error
    high = forms[source, HIGH] + error
    if not len(inputs.choices):
        line = kinked(op.CLIP, low, high, inputs.low[part], inputs.high[part])
    elif inputs.levels.shape[1]:
        line = _rounded(inputs.levels, part, low, high)
    else:
        line = _off_grid(inputs, part, forms, sources)
    remainder = line.remainder + (line.slope * (forms[source, ERROR] + error) + error)
    size = line.slope * forms[source, SIZE] + abs(line.offset) + remainder
    for column in range(FIRST, forms.shape[1]):
        forms[row, column] = line.slope * forms[source, column]
    forms[row, symbol] = remainder
    forms[row, CENTRE] = line.slope * forms[source, CENTRE] + line.offset
    forms[row, ERROR] = ROUNDING * size
    forms[row, SIZE] = size
    forms[row, LOW] = line.least - error
    forms[row, HIGH] = line.most + error
