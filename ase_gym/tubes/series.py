"""A time series of readings and inputs, which is made of *stretches* of consecutive steps."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints, Mask


class Series(NamedTuple):
    """Each array has a row for each instant.

    Attributes:
        readings: A missing one is NaN.
        reading_errors: How far a log may have rounded each reading.
        inputs: The input of the step that begins at this instant.
        input_errors: How far a log may have rounded that.
        scenes: It has no columns unless the scene bears on the steps.
        is_last: Whether the instant ends a stretch, so that its input means nothing.
        numbers: The row's number in its log, for messages.
    """

    readings: Floats
    reading_errors: Floats
    inputs: Floats
    input_errors: Floats
    scenes: Floats
    is_last: Mask
    numbers: Ints

    @classmethod
    def exact(cls, readings: Any, inputs: Any, scenes: Any) -> "Series":
        """Return one stretch that has no rounding. There is one input fewer than readings."""
        readings = np.array(readings, float)
        inputs = np.array([*inputs, inputs[-1]], float)
        numbers = np.arange(len(readings))
        no_errors = np.zeros_like(readings), np.zeros_like(inputs)
        scenes = np.array(scenes, float)
        is_last = numbers == numbers[-1]
        return cls(readings, no_errors[0], inputs, no_errors[1], scenes, is_last, numbers)

    @classmethod
    def joined(cls, parts: Sequence["Series"]) -> "Series":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def rows(self) -> int:
        return len(self.readings)

    @property
    def steps(self) -> int:
        return int((~self.is_last).sum())

    def _rows_at(self, places: Any) -> "Series":
        return Series._make(array[places] for array in self)

    def select(self, rows: slice) -> "Series":
        """Return some consecutive rows, of which the last ends a stretch."""
        part = self._rows_at(rows)
        is_last = part.is_last.copy()
        is_last[-1:] = True
        return part._replace(is_last=is_last)

    def chunks(self, most_rows: int) -> Iterator["Series"]:
        """Yield parts of about equal length. Each begins with the last row of the one before."""
        count = -(-(self.rows - 1) // (most_rows - 1))
        ends = np.linspace(0, self.rows - 1, count + 1).round().astype(int)
        for first, last in pairwise(ends):
            yield self.select(slice(first, last + 1))

    def delayed(self, delay: int) -> "Series":
        """Take the inputs for commands that arrive so many steps late.

        The first rows of each stretch are left out, since the queue before them is unknown.
        """
        if not delay:
            return self
        places = np.arange(self.rows)
        is_first = np.append(True, self.is_last[:-1])
        age = places - np.maximum.accumulate(np.where(is_first, places, 0))
        kept = np.flatnonzero(age >= delay)
        late = self._rows_at(kept)
        sent = kept - delay
        return late._replace(inputs=self.inputs[sent], input_errors=self.input_errors[sent])

    def liveliness(self) -> float:
        """Return a rough measure of how much it can teach, by how much its numbers vary."""
        table = np.hstack([self.readings, self.inputs])
        columns = [column[~np.isnan(column)] for column in table.T]
        return float(sum(np.log(1e-9 + column.std()) for column in columns if len(column)))
