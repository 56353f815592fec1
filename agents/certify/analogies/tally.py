"""Counting samples, for the pair that was tried and for each class that it teaches.

A class's successors are numbered in the order of their discovery; that number is their *slot*.
"""

from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints, Mask, inner, kernel

# Δ is summed in whole units, so that the sum does not depend on the order of the samples.
DELTA_UNIT = 2.0**-24


class Tally(NamedTuple):
    """The counts of P pairs and G classes, each with K slots.

    Attributes:
        own: (P, K) what each pair has shown itself.
        counts: (G, K) what the estimate of each class rests on.
        samples: (G,) the sum of those counts.
        delta_units: (G,) the sum of their Δ.
        most_samples: (G,) the same as `samples` if they are pooled, or else the most that any one
            source has.
        source: (G,) the best source, if samples are not pooled.
        source_width: (G,) the width of that source, plus its Δ.
    """

    own: Ints
    counts: Ints
    samples: Ints
    delta_units: Ints
    most_samples: Ints
    source: Ints
    source_width: Floats

    @classmethod
    def empty(cls, n_pairs: int, n_classes: int, n_slots: int) -> "Tally":
        return cls(
            own=np.zeros((n_pairs, n_slots), np.int64),
            counts=np.zeros((n_classes, n_slots), np.int64),
            samples=np.zeros(n_classes, np.int64),
            delta_units=np.zeros(n_classes, np.int64),
            most_samples=np.zeros(n_classes, np.int64),
            source=np.zeros(n_classes, np.int64),
            source_width=np.full(n_classes, np.inf),
        )

    def mean_delta(self) -> Floats:
        return np.asarray(self.delta_units * DELTA_UNIT / np.maximum(self.samples, 1))


class Links(NamedTuple):
    """Which class teaches which, as L links. A teacher's first link is to itself.

    Attributes:
        start: (G,) where each teacher's links begin. It is -1 until they are needed.
        stop: (G,) where they end.
        learner: (L,) the class that is taught.
        via: (L,) the learner's pair to which Δ is claimed.
        delta: (L,) that Δ.
        slot: (L, K) the learner's slot for each of the teacher's slots, or -1.
    """

    start: Ints
    stop: Ints
    learner: Ints
    via: Ints
    delta: Floats
    slot: Ints


@kernel
def _mark_linked(
    links: Links, teachers: Mask, learners: Mask, limit: float, teaches: Mask, is_taught: Mask
) -> None:
    for teacher in range(len(teachers)):
        if teachers[teacher]:
            for link in range(links.start[teacher], links.stop[teacher]):
                if learners[links.learner[link]] and links.delta[link] < limit:
                    teaches[teacher] = True
                    is_taught[links.learner[link]] = True


def teaching(links: Links, teachers: Mask, learners: Mask, limit: float) -> tuple[Mask, Mask]:
    """Return those of `teachers` and of `learners` that a link with Δ < `limit` joins."""
    teaches = np.zeros(len(teachers), bool)
    is_taught = np.zeros(len(teachers), bool)
    _mark_linked(links, teachers, learners, limit, teaches, is_taught)
    return teaches, is_taught


@kernel
def list_routine(
    table: Ints, numbers: Ints, pairs: Ints, successors: Ints, among: Mask, found: Ints
) -> int:
    """List the numbers of the samples that are routine, and take the others out of `among`.

    For each pair and slot, `table` has the successor, and `numbers` the transition's number if it
    is routine or else -1. Return how many numbers have been written to `found`.
    """
    size = 0
    for i in range(len(pairs)):
        pair = np.uint64(pairs[i])
        number = -1
        # The slot is a matter of chance, so an `if` would be mispredicted. A product does its work.
        for slot in range(table.shape[1]):
            matches = table[pair, slot] == successors[i]
            number = max(number, (numbers[pair, slot] + 1) * matches - 1)
        among[i] &= number >= 0
        found[size] = number
        size += among[i]
    return size


@inner
def _units(delta: float) -> int:
    return int(np.ceil(delta / DELTA_UNIT))


@inner
def _total(table: Ints, row: int) -> int:
    total = 0
    for slot in range(table.shape[1]):
        total += table[row, slot]
    return total


@kernel
def count_own(own: Ints, pairs: Ints, slots: Ints, times: Ints, cap: int) -> None:
    """Add samples to their own pairs, and lower `times` where the cap m cuts them off."""
    for i in range(len(pairs)):
        times[i] = min(times[i], cap - _total(own, pairs[i]))
        own[pairs[i], slots[i]] += times[i]


@kernel
def pool(tally: Tally, links: Links, teachers: Ints, slots: Ints, times: Ints) -> None:
    """Add each sample to every class that its class teaches."""
    for i in range(len(teachers)):
        for link in range(links.start[teachers[i]], links.stop[teachers[i]]):
            learner = links.learner[link]
            slot = links.slot[link, slots[i]]
            if slot >= 0:
                tally.counts[learner, slot] += times[i]
                tally.samples[learner] += times[i]
                tally.most_samples[learner] += times[i]
                tally.delta_units[learner] += times[i] * _units(links.delta[link])


@kernel
def transfer(tally: Tally, links: Links, teachers: Ints, pairs: Ints, scale: float) -> None:
    """Algorithm 6: a class takes the counts of the source whose width plus Δ is least."""
    for i in range(len(pairs)):
        own = tally.own[pairs[i]]
        n = _total(tally.own, pairs[i])
        for link in range(links.start[teachers[i]], links.stop[teachers[i]]):
            learner = links.learner[link]
            width = scale / np.sqrt(n) + links.delta[link]
            tally.most_samples[learner] = max(tally.most_samples[learner], n)
            # A tie goes to the lower pair, so that the order of the samples does not matter.
            if (width, pairs[i]) >= (tally.source_width[learner], tally.source[learner]):
                continue
            tally.source[learner] = pairs[i]
            tally.source_width[learner] = width
            for slot in range(len(own)):
                tally.counts[learner, slot] = 0
            for slot in range(len(own)):
                if links.slot[link, slot] >= 0:
                    tally.counts[learner, links.slot[link, slot]] += own[slot]
            tally.samples[learner] = _total(tally.counts, learner)
            tally.delta_units[learner] = tally.samples[learner] * _units(links.delta[link])
