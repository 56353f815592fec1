"""Analogies: which pairs behave alike (Δ), and how their successors correspond (α).

A pair is stored as one number, `state * n_actions + action`. Analogies are directed: Δ bounds
the L1 distance between the source's successors, carried over by α, and the target's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ase_gym.common import validate
from ase_gym.common.arrays import Buckets, Floats, Ints, Mask, frozen

UNRELATED = 2.0

Alpha = Callable[[int, int, int, int, int], int | None]
Delta = Callable[[int, int, int, int], float]
Key = Callable[[int, int], Hashable] | ArrayLike


class Sharing:
    """Pairs sorted into classes with Δ = 0 throughout, and the links between classes.

    `label[pair]` is the pair's class, or -1 if the pair is not `live`. A live pair without a
    class in `labels` gets one to itself. `composes` says that, if the claims are true, α between
    two members agrees with α by way of any third. That needs a proof, so no user's α has it.
    """

    def __init__(self, labels: Ints, live: Mask, composes: bool = False) -> None:
        self.composes = composes
        labels = np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels)
        names, numbers = np.unique(labels[live], return_inverse=True)
        self.n_classes = len(names)
        self.label: Ints = np.full(len(labels), -1)
        self.label[live] = numbers
        self.members = Buckets(self.label, self.n_classes)

    def links(self, teacher: int) -> tuple[Ints, Floats]:
        """Return one pair of each other class that has Δ < 2 from `teacher`, and that Δ."""
        return np.empty(0, np.int64), np.empty(0)


class Analogy(ABC):
    """The base class of `Translation`, `Classes`, `Functions` and `NoAnalogy`.

    An analogy says which state-action pairs behave alike. Its methods take arrays of pairs, in
    which a pair is the number `state * n_actions + action`.

    Args:
        n_states: The number of states.
        n_actions: The number of actions.
    """

    def __init__(self, n_states: int, n_actions: int) -> None:
        self.n_states, self.n_actions = validate.sizes(n_states, n_actions)

    @abstractmethod
    def distances(self, sources: Ints, targets: Ints) -> Floats:
        """Return Δ from each source pair to its target pair.

        Args:
            sources: The pairs from which something is learned.
            targets: The pairs to which that is carried over.
        """

    @abstractmethod
    def carry(self, sources: Ints, successors: Ints, targets: Ints) -> Ints:
        """Return α, the successor of each target that corresponds to one of its source.

        Args:
            sources: The pairs from which something is learned.
            successors: A successor of each source.
            targets: The pairs to which that is carried over.

        Returns:
            A state for each target, or -1 where there is none.
        """

    @abstractmethod
    def sharing(self, live: Mask, chained: bool) -> Sharing:
        """Sort the live pairs into classes. If `chained`, a chain of Δ = 0 may join two pairs."""

    @abstractmethod
    def signature(self) -> list[ArrayLike]:
        """Return numbers that tell this analogy from others. Saved agents store their hash."""


def number_keys(name: str, key: Key, shape: tuple[int, int]) -> tuple[Ints, dict[Hashable, int]]:
    """Return a number for each pair's key (-1 for none), and the number of each key."""
    if not callable(key):
        given = validate.table(name, key, shape, np.int64).ravel()
        names = np.unique(given[given >= 0])
        labels = np.where(given < 0, -1, np.searchsorted(names, given))
        return frozen(labels, np.int64), {k: number for number, k in enumerate(names.tolist())}
    numbers: dict[Hashable, int] = {}
    flat = []
    for state, action in np.ndindex(shape):
        found = key(state, action)
        flat.append(-1 if found is None else numbers.setdefault(found, len(numbers)))
    return frozen(flat, np.int64), numbers


def _call_alpha(
    analogy: Analogy, alpha: Alpha, sources: Ints, successors: Ints, targets: Ints
) -> Ints:
    """Carry each successor by a user's function, and check what it returns."""
    carried = []
    rows = zip(sources.tolist(), successors.tolist(), targets.tolist(), strict=True)
    for source, successor, target in rows:
        state, action = divmod(source, analogy.n_actions)
        other_state, other_action = divmod(target, analogy.n_actions)
        arguments = (state, action, successor, other_state, other_action)
        image = successor if source == target else alpha(*arguments)
        if image is None:
            carried.append(-1)
        else:
            carried.append(validate.index(f"alpha{arguments}", image, analogy.n_states))
    return np.array(carried, dtype=np.int64)


class Classes(Analogy):
    """An analogy in which the pairs of a class have the same probabilities, so that Δ is 0.

    Args:
        n_states: The number of states.
        n_actions: The number of actions.
        key: `key(state, action)` names the class of a pair. A pair whose key is None is in no
            class.
        alpha: `alpha(s, a, s_next, s2, a2)` must match the successors of two pairs one to one.
            Without it, the pairs of a class lead to the very same states.
    """

    def __init__(self, n_states: int, n_actions: int, key: Key, alpha: Alpha | None = None) -> None:
        super().__init__(n_states, n_actions)
        self._labels, _ = number_keys("key", key, (n_states, n_actions))
        self._alpha = alpha

    def distances(self, sources: Ints, targets: Ints) -> Floats:
        labels = self._labels[sources]
        alike = (labels == self._labels[targets]) & (labels >= 0)
        return np.where(alike | (sources == targets), 0.0, UNRELATED)

    def carry(self, sources: Ints, successors: Ints, targets: Ints) -> Ints:
        if self._alpha is None:
            return successors
        return _call_alpha(self, self._alpha, sources, successors, targets)

    def sharing(self, live: Mask, chained: bool) -> Sharing:
        composes = self._alpha is None and type(self).carry is Classes.carry
        return Sharing(self._labels, live, composes)

    def signature(self) -> list[ArrayLike]:
        return [self._labels, self._alpha is None]


class NoAnalogy(Classes):
    """The analogy in which each pair resembles only itself.

    Nothing outside the initial safe set can then be certified.

    Args:
        n_states: The number of states.
        n_actions: The number of actions.
    """

    def __init__(self, n_states: int, n_actions: int) -> None:
        super().__init__(n_states, n_actions, np.full(validate.sizes(n_states, n_actions)[0], -1))


class Functions(Analogy):
    """Any analogy, given as the two functions α and Δ.

    Each pair that can teach calls `delta` once for every other pair. That suits worlds of up to a
    few thousand pairs.

    Args:
        n_states: The number of states.
        n_actions: The number of actions.
        alpha: `alpha(s, a, s_next, s2, a2)` returns the successor of the pair `(s2, a2)` that
            corresponds to the successor `s_next` of `(s, a)`, or None.
        delta: `delta(s, a, s2, a2)` bounds the L1 distance between the probabilities of the two
            pairs, from 0 to 2.
    """

    def __init__(self, n_states: int, n_actions: int, alpha: Alpha, delta: Delta) -> None:
        super().__init__(n_states, n_actions)
        for name, function in (("alpha", alpha), ("delta", delta)):
            if not callable(function):
                raise ValueError(f"{name} must be a function, not {function!r}")
        self._alpha = alpha
        self._delta = delta

    def _distance(self, source: int, target: int) -> float:
        at = (*divmod(source, self.n_actions), *divmod(target, self.n_actions))
        value: Any = 0.0 if source == target else self._delta(*at)
        if type(value) in (int, float) and 0 <= value <= UNRELATED:
            return float(value)
        return validate.number(f"delta{at}", value, 0, UNRELATED)

    def distances(self, sources: Ints, targets: Ints) -> Floats:
        return np.fromiter(map(self._distance, sources.tolist(), targets.tolist()), float)

    def carry(self, sources: Ints, successors: Ints, targets: Ints) -> Ints:
        return _call_alpha(self, self._alpha, sources, successors, targets)

    def sharing(self, live: Mask, chained: bool) -> Sharing:
        return _Pairwise(self, live)

    def signature(self) -> list[ArrayLike]:
        # Code cannot be compared, so probe what it claims.
        n_pairs = self.n_states * self.n_actions
        probes = np.unique(np.linspace(0, n_pairs - 1, 200).astype(np.int64))
        return [self.distances(np.repeat(probes, len(probes)), np.tile(probes, len(probes)))]


class _Pairwise(Sharing):
    """A class for each pair, linked by asking Δ about all the others."""

    def __init__(self, analogy: Analogy, live: Mask) -> None:
        super().__init__(np.full(len(live), -1), live)
        self._analogy = analogy
        self._live = np.flatnonzero(live)

    def links(self, teacher: int) -> tuple[Ints, Floats]:
        source = self._live[teacher]
        targets = self._live[self._live != source]
        deltas = self._analogy.distances(np.full(len(targets), source), targets)
        related = deltas < UNRELATED
        return targets[related], deltas[related]
