"""The reach: for each state, a coarse superset of where one step can end."""

import itertools
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ase_gym.common import limits, validate
from ase_gym.common.arrays import Buckets, Ints, frozen
from ase_gym.common.lattice import Lattice, as_points

# Past either of these, a tree finds the neighbours more quickly than trying each offset does.
_MOST_OFFSETS = 400
_MOST_LOOKUPS = 15_000_000


def _require(entries: float) -> None:
    limits.require("the reach", entries, "entries", limits.REACH_ENTRIES)


def _by_offsets(places: Ints, radius: int) -> tuple[Ints, Ints]:
    """Return each pair of places within the radius, in order. This way needs no SciPy."""
    lattice = Lattice(places)
    offsets = itertools.product(range(-radius, radius + 1), repeat=places.shape[1])
    around = np.stack([lattice.find(places + offset) for offset in offsets], axis=1)
    return np.nonzero(around >= 0)[0], around[around >= 0]


def _by_tree(places: Ints, radius: int, residents: Ints) -> tuple[Ints, Ints]:
    """Return the same pairs, at a cost that grows only with the places and their neighbours."""
    from scipy.spatial import KDTree

    tree = KDTree(as_points(places))
    every = np.arange(len(places))
    within = min(radius, 2**62)
    entries = 0
    # They are counted a block at a time, so that a reach past the limit is refused early.
    for block in np.array_split(places, len(places) // 1024 + 1):
        weights = None, residents.astype(float)
        entries += KDTree(block).count_neighbors(tree, within, np.inf, weights)
        _require(entries)
    lower, upper = tree.query_pairs(within, np.inf, output_type="ndarray").T
    size = len(places)
    codes = np.concatenate([lower * size + upper, upper * size + lower, every * (size + 1)])
    codes.sort()
    return np.divmod(codes, size)


@dataclass(frozen=True, eq=False)
class Reach:
    """For each state, the states in which a step from it can end at most.

    Build one with `within` or `of`. States that have the same reach share its storage.

    Args:
        region: For each state, the number of its set.
        start: Set i is `states[start[i]:start[i + 1]]`.
        states: The members of all sets, one set after another.
    """

    region: Ints
    start: Ints
    states: Ints

    def __getitem__(self, state: int) -> Ints:
        region = self.region[state]
        return self.states[self.start[region] : self.start[region + 1]]

    @classmethod
    def within(cls, coordinates: ArrayLike, radius: int) -> "Reach":
        """Return the reach in which a step changes no coordinate by more than a radius.

        Args:
            coordinates: A row of integers for each state. States may share a row, so leave out the
                columns that can change freely.
            radius: The largest change in a step.
        """
        radius = validate.count("radius", radius, least=0)
        points = np.asarray(coordinates)
        places, region = np.unique(points.reshape(len(points), -1), axis=0, return_inverse=True)
        region = region.ravel()
        residents = Buckets(region, len(places))
        n_offsets = (2 * radius + 1) ** places.shape[1]
        few = n_offsets <= _MOST_OFFSETS and n_offsets * len(places) <= _MOST_LOOKUPS
        sources, targets = (
            _by_offsets(places, radius) if few else _by_tree(places, radius, residents.sizes)
        )
        sizes = np.bincount(sources, residents.sizes[targets], len(places)).astype(np.int64)
        _require(int(sizes.sum()))
        return cls._pack(region, sizes, residents.gather(targets))

    @classmethod
    def of(cls, sets: Iterable[Iterable[int]]) -> "Reach":
        """Return a reach that is listed in full.

        Args:
            sets: For each state in turn, the states in which a step from it can end.
        """
        rows = []
        entries = 0
        for some in sets:
            listed = some if isinstance(some, Collection) else list(some)
            entries += max(len(listed), 1)
            _require(entries)
            rows.append(listed)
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
