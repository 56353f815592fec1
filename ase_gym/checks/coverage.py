"""How much of a box some rollouts have reached."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_gym.common.arrays import Floats

# Coverage is counted on a grid with so many parts to a coordinate, if there are this few of those.
_PARTS, _MOST_COORDINATES = 10, 3


class Coverage(NamedTuple):
    scope: str
    unreached: tuple[str, ...]

    @classmethod
    def of(cls, states: Floats, box: Floats, names: Sequence[str], lacks_goal: bool) -> "Coverage":
        """`states` are where the steps began, and `box` its two corners."""
        parts = ((states - box[0]) / (box[1] - box[0]) * _PARTS).astype(int).clip(0, _PARTS - 1)
        if len(names) <= _MOST_COORDINATES:
            share, whole = len(np.unique(parts, axis=0)) / _PARTS ** len(names), "the box"
        else:
            share = np.mean([len(np.unique(column)) for column in parts.T]) / _PARTS
            whole = "a coordinate's range, on average"
        gaps = [f"{1 - share:.0%} of {whole}, cut into {_PARTS} parts along each coordinate"] * int(
            share < 1
        )
        for name, places, values in zip(names, parts.T, states.T, strict=True):
            gaps += [f"{name} below {values.min():.3g}"] * int(places.min() > 0)
            gaps += [f"{name} above {values.max():.3g}"] * int(places.max() < _PARTS - 1)
        scope = f"{len(states):,} steps, which reached {share:.0%} of {whole}"
        return cls(scope, (*gaps, *["a goal"] * lacks_goal))
