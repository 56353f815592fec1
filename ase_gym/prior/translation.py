"""The analogy of worlds whose rules are the same wherever one stands."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ase_gym.common import validate
from ase_gym.common.arrays import Buckets, Floats, Ints, Mask
from ase_gym.common.lattice import Lattice
from ase_gym.prior.analogy import UNRELATED, Analogy, Key, Sharing, number_keys


def _stop_labels(stopped: Key, shape: tuple[int, int]) -> Ints:
    """Number the labels: -1 for a pair that moves freely, and a label of its own for each True."""
    if callable(stopped):

        def label(state: int, action: int) -> Hashable:
            given = stopped(state, action)
            if isinstance(given, bool | np.bool_):
                return object() if given else None
            return given

        return number_keys("stopped", label, shape)[0]
    if np.asarray(stopped).dtype == bool:
        flags = validate.table("stopped", stopped, shape, bool).ravel()
        return np.where(flags, np.arange(flags.size), -1)
    return number_keys("stopped", stopped, shape)[0]


class _Claims(NamedTuple):
    """Which pairs a `Translation` calls alike.

    Attributes:
        key: The number of each pair's key.
        stop: The number of each pair's label in `stopped`, or -1 if it moves freely.
        related: Δ from each key to the keys that it resembles.
    """

    lattice: Lattice
    n_actions: int
    key: Ints
    stop: Ints
    radius: int | None
    related: dict[int, dict[int, float]]

    def points(self, pairs: Ints) -> Ints:
        return self.lattice.points.take(pairs // self.n_actions, axis=0)

    def at_any_range(self, sources: Ints, targets: Ints) -> Floats:
        """Return Δ as it would be with no radius."""
        deltas = np.full(len(sources), UNRELATED)
        source_keys = self.key[sources]
        target_keys = self.key[targets]
        for key in set(source_keys.tolist()):
            for other, delta in self.related.get(key, {}).items():
                deltas[(source_keys == key) & (target_keys == other)] = delta
        stop = self.stop[sources]
        deltas[(stop >= 0) & (stop != self.stop[targets])] = UNRELATED
        return deltas


class Translation(Analogy):
    """An analogy in which pairs with the same key change the coordinates by the same offsets.

    Args:
        coordinates: A row of integers for each state.
        n_actions: The number of actions.
        key: A function `key(state, action)`, or an integer array of the shape (S, A). A key of None
            or -1 matches nothing. By default the key is the action.
        stopped: It is given like `key`, and is True for each pair whose move may be cut short by an
            edge or a wall. Such a pair learns from the pairs that move freely, and teaches none.
            With a label in place of True, it teaches the pairs that have that label. At an edge,
            each coordinate stops by itself. A move that would end on a wall, or on no state, goes
            nowhere.
        walls: A bool for each state.
        radius: Nothing is claimed about pairs that are further apart than this in any coordinate.
        between: A dict `{(key, other_key): delta}` that gives Δ between two different keys, in both
            directions.

    Raises:
        ValueError: If an argument is malformed, or two states have the same coordinates.
    """

    def __init__(
        self,
        coordinates: ArrayLike,
        n_actions: int,
        key: Key | None = None,
        *,
        stopped: Key | None = None,
        walls: ArrayLike | None = None,
        radius: int | None = None,
        between: Mapping[tuple[Hashable, Hashable], float] | None = None,
    ) -> None:
        self._lattice = Lattice(coordinates)
        super().__init__(len(self._lattice.points), n_actions)
        shape = (self.n_states, self.n_actions)
        actions = np.broadcast_to(np.arange(n_actions), shape)
        self._key, numbers = number_keys("key", actions if key is None else key, shape)
        self._stop = _stop_labels(np.zeros(shape, bool) if stopped is None else stopped, shape)
        self._walls = validate.table(
            "walls", np.zeros(shape[0]) if walls is None else walls, shape[:1], bool
        )
        self._radius = None if radius is None else validate.count("radius", radius)
        self._related: dict[int, dict[int, float]] = {n: {n: 0.0} for n in numbers.values()}
        for (first, second), delta in (between or {}).items():
            for name in (first, second):
                if name not in numbers:
                    raise ValueError(f"between names the key {name!r}, which no pair has")
            if first == second:
                raise ValueError(f"between needs two different keys, not {first!r} twice")
            delta = validate.number(f"between[{first!r}, {second!r}]", delta, 0, UNRELATED)
            self._related[numbers[first]][numbers[second]] = delta
            self._related[numbers[second]][numbers[first]] = delta
        self._claims = _Claims(
            self._lattice, self.n_actions, self._key, self._stop, self._radius, self._related
        )

    def _points(self, pairs: Ints) -> Ints:
        return self._claims.points(pairs)

    def distances(self, sources: Ints, targets: Ints) -> Floats:
        deltas = self._claims.at_any_range(sources, targets)
        if self._radius is not None:
            apart = np.abs(self._points(sources) - self._points(targets)).max(axis=1)
            deltas[apart > self._radius] = UNRELATED
        deltas[sources == targets] = 0.0
        return deltas

    def carry(self, sources: Ints, successors: Ints, targets: Ints) -> Ints:
        lattice = self._lattice
        points = self._points(targets) + lattice.points.take(successors, 0) - self._points(sources)
        (stopped,) = (self._stop[targets] >= 0).nonzero()
        if len(stopped):
            points[stopped] = np.minimum(np.maximum(points[stopped], lattice.low), lattice.high)
        states = lattice.find(points)
        states[self._walls[states]] = -1
        blocked = stopped[states[stopped] < 0]
        states[blocked] = targets[blocked] // self.n_actions
        return states

    def sharing(self, live: Mask, chained: bool) -> Sharing:
        # A chain has no claim between its ends, so it needs an α that is known to compose.
        composes = type(self).carry is Translation.carry
        return _Neighbourhoods(self._claims, live, chained and composes, composes)

    def signature(self) -> list[ArrayLike]:
        between = sorted((a, b, d) for a, row in self._related.items() for b, d in row.items())
        radius = self._radius or 0
        return [self._lattice.points, self._key, self._stop, self._walls, radius, between]


class _Neighbourhoods(Sharing):
    """Classes of a `Translation`: equal key and stop label, and connected within the radius."""

    def __init__(self, claims: _Claims, live: Mask, chained: bool, composes: bool) -> None:
        self._claims = claims
        self._whole = chained or claims.radius is None
        keys = np.where(live, claims.key, -1)
        self._by_key = Buckets(keys, max(claims.related, default=0) + 1)
        stops = claims.stop.clip(-1) + 1
        labels = np.where(keys < 0, -1, keys * (stops.max() + 1) + stops)
        if claims.radius is not None:
            labels = self._chains(labels) if chained else np.full(len(live), -1)
        super().__init__(labels, live, composes)

    def _dilate(self, pairs: Ints, size: int) -> Mask:
        """Mark a box of this size around each pair, on the lattice."""
        from scipy import ndimage

        lattice = self._claims.lattice
        occupied = np.zeros(lattice.shape, bool)
        occupied[lattice.cells(self._claims.points(pairs))] = True
        return np.asarray(ndimage.maximum_filter(occupied, size=size, mode="constant"))

    def _chains(self, labels: Ints) -> Ints:
        """Split each label into the parts that steps within the radius connect."""
        from scipy import ndimage

        lattice = self._claims.lattice
        radius = self._claims.radius or 0
        names, numbers = np.unique(labels, return_inverse=True)
        buckets = Buckets(numbers, len(names))
        chains = np.full(len(labels), -1)
        n_chains = 0
        for number in np.flatnonzero(names >= 0).tolist():
            pairs = buckets[number]
            if len(pairs) == 1:
                continue
            # Boxes as wide as the radius touch exactly when their pairs are within it.
            parts, n_parts = ndimage.label(
                self._dilate(pairs, radius), np.ones((3,) * len(lattice.shape))
            )
            chains[pairs] = n_chains + parts[lattice.cells(self._claims.points(pairs))]
            n_chains += n_parts
        return chains

    def links(self, teacher: int) -> tuple[Ints, Floats]:
        claims = self._claims
        members = self.members[teacher]
        related = claims.related.get(int(claims.key[members[0]]), {})
        if self._whole and len(related) == 1 and claims.stop[members[0]] >= 0:
            # All that a stopped pair resembles is already in its class.
            return super().links(teacher)
        targets = self._by_key.gather(np.array(list(related), dtype=np.int64))
        targets = targets[self.label[targets] != teacher]
        if not len(targets):
            return targets, np.zeros(0)
        if claims.radius is not None:
            points = claims.points(targets)
            if len(members) == 1:
                near = np.abs(points - claims.points(members)).max(axis=1) <= claims.radius
            else:
                near = self._dilate(members, 2 * claims.radius + 1)[claims.lattice.cells(points)]
            targets = targets[near]
        _, first_of_each_class = np.unique(self.label[targets], return_index=True)
        targets = targets[first_of_each_class]
        deltas = claims.at_any_range(np.full(len(targets), members[0]), targets)
        return targets[deltas < UNRELATED], deltas[deltas < UNRELATED]
