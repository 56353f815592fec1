"""Counting samples, for the pair that was tried and for each class that it teaches.

A class's successors are numbered in the order of their discovery; that number is their *slot*.
"""

from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints, Mask, inner, kernel

# Δ is summed in whole units, so that the sum does not depend on the order of the samples.
DELTA_UNIT = 2.0**-24


class Tally(NamedTuple):
    """Counts over P pairs, G classes and K slots."""

    own: Ints  # (P, K) what each pair has shown itself
    counts: Ints  # (G, K) what the class's estimate rests on
    samples: Ints  # (G,) the sum of those
    delta_units: Ints  # (G,) the sum of their Δ
    most_samples: Ints  # (G,) pooled: `samples`; otherwise the most of any one source
    source: Ints  # (G,) if not pooled, the best source
    source_width: Floats  # (G,) and its width plus Δ

    @classmethod
    def empty(cls, n_pairs: int, n_classes: int, n_slots: int) -> "Tally":
        own, counts = (np.zeros((n, n_slots), np.int64) for n in (n_pairs, n_classes))
        samples, delta_units, most, source = np.zeros((4, n_classes), np.int64)
        return cls(own, counts, samples, delta_units, most, source, np.full(n_classes, np.inf))

    def mean_delta(self) -> Floats:
        return np.asarray(self.delta_units * DELTA_UNIT / np.maximum(self.samples, 1))


class Links(NamedTuple):
    """Who teaches whom. A teacher's L links are `start[teacher]:stop[teacher]`, itself first."""

    start: Ints  # (G,) -1 until the class's links are needed
    stop: Ints  # (G,)
    learner: Ints  # (L,)
    via: Ints  # (L,) the learner's pair to which Δ is claimed
    delta: Floats  # (L,)
    slot: Ints  # (L, K) the learner's slot for each of the teacher's, or -1


@kernel
def _pair_off(links: Links, teachers: Mask, learners: Mask, limit: float, found: Mask) -> None:
    for teacher in range(len(teachers)):
        if teachers[teacher]:
            for link in range(links.start[teacher], links.stop[teacher]):
                if learners[links.learner[link]] and links.delta[link] < limit:
                    found[0, teacher] = found[1, links.learner[link]] = True


def teaching(links: Links, teachers: Mask, learners: Mask, limit: float) -> tuple[Mask, Mask]:
    """Return those of `teachers` and of `learners` that a link with Δ < `limit` joins."""
    _pair_off(links, teachers, learners, limit, found := np.zeros((2, len(teachers)), bool))
    return found[0], found[1]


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
            learner, slot = links.learner[link], links.slot[link, slots[i]]
            if slot >= 0:
                tally.counts[learner, slot] += times[i]
                tally.samples[learner] += times[i]
                tally.most_samples[learner] += times[i]
                tally.delta_units[learner] += times[i] * int(
                    np.ceil(links.delta[link] / DELTA_UNIT)
                )


@kernel
def transfer(tally: Tally, links: Links, teachers: Ints, pairs: Ints, scale: float) -> None:
    """Algorithm 6: a class takes the counts of the source whose width plus Δ is least."""
    for i in range(len(pairs)):
        own, n = tally.own[pairs[i]], _total(tally.own, pairs[i])
        for link in range(links.start[teachers[i]], links.stop[teachers[i]]):
            learner, width = links.learner[link], scale / np.sqrt(n) + links.delta[link]
            tally.most_samples[learner] = max(tally.most_samples[learner], n)
            if (width, pairs[i]) >= (tally.source_width[learner], tally.source[learner]):
                continue
            tally.source[learner], tally.source_width[learner] = pairs[i], width
            for slot in range(len(own)):
                tally.counts[learner, slot] = 0
            for slot in range(len(own)):
                if links.slot[link, slot] >= 0:
                    tally.counts[learner, links.slot[link, slot]] += own[slot]
            tally.samples[learner] = _total(tally.counts, learner)
            units = int(np.ceil(links.delta[link] / DELTA_UNIT))
            tally.delta_units[learner] = tally.samples[learner] * units
