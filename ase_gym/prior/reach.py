"""The reach: for each state, a coarse superset of where one step can end."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ase_gym.common import validate
from ase_gym.common.arrays import Buckets, Ints, frozen
from ase_gym.common.lattice import Lattice


@dataclass(frozen=True, eq=False)
class Reach:
    """Sets of states, shared where they are equal. Build one with `within` or `of`.

    `reach[state]` is `states[start[i]:start[i + 1]]` for `i = region[state]`.
    """

    region: Ints
    start: Ints
    states: Ints

    def __getitem__(self, state: int) -> Ints:
        region = self.region[state]
        return self.states[self.start[region] : self.start[region + 1]]

    @classmethod
    def within(cls, coordinates: ArrayLike, radius: int) -> "Reach":
        """One step changes no coordinate by more than `radius`.

        States may share coordinates: leave out the columns that can change freely.
        """
        radius = validate.count("radius", radius, least=0)
        points = np.asarray(coordinates)
        places, region = np.unique(points.reshape(len(points), -1), axis=0, return_inverse=True)
        lattice, region = Lattice(places), region.ravel()
        offsets = itertools.product(range(-radius, radius + 1), repeat=places.shape[1])
        around = np.stack([lattice.find(places + offset) for offset in offsets], axis=1)
        # Missing neighbours point at one extra, empty place.
        around[around < 0] = len(places)
        residents = Buckets(region, len(places) + 1)
        return cls._pack(region, residents.sizes[around].sum(1), residents.gather(around.ravel()))

    @classmethod
    def of(cls, sets: Iterable[Iterable[int]]) -> "Reach":
        """List the reach of each state in turn."""
        rows = [list(states) for states in sets]
        states = [
            validate.index(f"a state in the reach of state {source}", state, len(rows))
            for source, row in enumerate(rows)
            for state in row
        ]
        return cls._pack(np.arange(len(rows)), [len(row) for row in rows], states)

    @classmethod
    def _pack(cls, region: ArrayLike, sizes: ArrayLike, states: ArrayLike) -> "Reach":
        start = np.concatenate([[0], np.cumsum(sizes)])
        return cls(frozen(region, np.int32), frozen(start, np.int64), frozen(states, np.int32))
