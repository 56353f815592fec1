"""The inputs that a world can get, and what becomes of a backup's output on its way there."""

from typing import Any, NamedTuple

import numpy as np

from ase_gym.common import limits
from ase_gym.common.compiled import Floats, inner, kernel
from ase_gym.prior.equations import Equations
from ase_gym.tubes import tape as op
from ase_gym.tubes.affine import (
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    MEASUREMENT_ERROR,
    ROUNDING,
    SIZE,
    Line,
    kinked,
)


class Inputs(NamedTuple):
    """A `Box` action is its input, and a `Discrete` one has a row of `choices`."""

    low: Floats
    high: Floats
    error: Floats  # what a cast to the action's dtype, and the world's own rounding, may change
    choices: Floats  # (actions, parts); none for a `Box`
    levels: Floats  # (parts, actions) each part's values, ascending, if all combinations are there

    @classmethod
    def of(cls, equations: Equations, space: Any) -> "Inputs":
        choices = equations.inputs
        if hasattr(space, "n") and hasattr(space, "start"):
            limits.require("the action space", space.n, "actions", limits.ACTIONS)
            if choices is None:
                choices = np.arange(space.start, space.start + space.n, dtype=float)[:, None]
            if len(choices) != space.n:
                raise ValueError(
                    f"inputs has {len(choices)} rows, and needs one for each of {space}"
                )
            low, high, share = choices.min(axis=0), choices.max(axis=0), MEASUREMENT_ERROR
        elif hasattr(space, "low") and np.dtype(space.dtype).kind == "f":
            low, high = (np.array(end, float).ravel() for end in (space.low, space.high))
            if choices is not None or not np.isfinite([low, high]).all():
                raise ValueError(f"a Box action must be bounded, and takes no `inputs`: {space}")
            choices = np.zeros((0, len(low)))
            share = max(MEASUREMENT_ERROR, float(np.finfo(space.dtype).eps))
        else:
            raise ValueError(
                f"Equations need a Discrete action space or a Box of floats, not {space}"
            )
        limits.require("an input", len(low), "parts", limits.INPUTS)
        combinations = np.prod([len(set(part)) for part in choices.T.tolist()], dtype=float)
        is_grid = len(set(map(tuple, choices.tolist()))) == combinations
        levels = np.sort(choices.T, axis=1)[:, : len(choices) * is_grid].copy()
        return cls(low, high, share * np.maximum(-low, high), np.array(choices), levels)


@kernel
def nearest(inputs: Inputs, wanted: Floats) -> int:
    """Return the action whose input is nearest. On a grid, each of its parts is.

    Parts count by their share of their range, so that none is lost in the rounding of another.
    """
    best, least = 0, np.inf
    for action in range(len(inputs.choices)):
        distance = 0.0
        for part in range(len(wanted)):
            low, high = inputs.low[part], inputs.high[part]
            off = inputs.choices[action, part] - min(max(wanted[part], low), high)
            distance += (off / (high - low)) ** 2 if high > low else 0.0
        if distance < least:
            best, least = action, distance
    return best


@inner
def _rounded(levels: Floats, part: int, low: float, high: float) -> Line:
    """Enclose rounding to the nearest level. Its line is furthest off at an end or at a jump."""
    first, last, gap = 0, levels.shape[1] - 1, 0.0
    while first < last and levels[part, first] + levels[part, first + 1] < 2 * low:
        first += 1
    while last > first and levels[part, last - 1] + levels[part, last] > 2 * high:
        last -= 1
    least, most = levels[part, first], levels[part, last]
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
    return slope, (below + above) / 2, (above - below) / 2, least, most


@kernel
def enclose_input(
    inputs: Inputs, part: int, forms: Floats, source: int, row: int, symbol: int
) -> None:
    """Clip or round the form at `source` into `row`. What that adds gets a symbol of its own."""
    error, least, most = inputs.error[part], inputs.low[part], inputs.high[part]
    low, high = forms[source, LOW] - error, forms[source, HIGH] + error
    if not len(inputs.choices):
        slope, offset, remainder, least, most = kinked(op.CLIP, low, high, least, most)
    elif inputs.levels.shape[1]:
        slope, offset, remainder, least, most = _rounded(inputs.levels, part, low, high)
    else:
        slope, offset, remainder = 0.0, (least + most) / 2, (most - least) / 2
    remainder += slope * (forms[source, ERROR] + error) + error
    size = slope * forms[source, SIZE] + abs(offset) + remainder
    for column in range(FIRST, forms.shape[1]):
        forms[row, column] = slope * forms[source, column]
    forms[row, symbol] = remainder
    forms[row, CENTRE] = slope * forms[source, CENTRE] + offset
    forms[row, ERROR], forms[row, SIZE] = ROUNDING * size, size
    forms[row, LOW], forms[row, HIGH] = least - error, most + error
