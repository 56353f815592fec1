"""The proof in docs/proof-prior.md, in sets and loops. It shares no code with `agents`."""

import math
from collections import Counter

import numpy as np


class PlainProof:
    """Says what may be certified from some raw samples."""

    def __init__(self, prior, delta):
        self.prior, self.least = prior, prior.tau * (1 - 1e-6)
        self.pairs = [
            pair for pair in np.ndindex(prior.danger.shape) if not prior.terminal[pair[0]]
        ]
        numbers = np.array([prior.pair(*pair) for pair in self.pairs])
        self.claims = {}
        for source, number in zip(self.pairs, numbers, strict=True):
            deltas = prior.analogy.distances(np.full(len(numbers), number), numbers)
            self.claims[source] = {
                target: d for target, d in zip(self.pairs, deltas, strict=True) if d < self.least
            }
        self.classes = {pair: self._chained_to(pair) for pair in self.pairs}
        n_classes = len(set(self.classes.values()))
        self.needed = 1
        while n_classes / self.least * (1 - self.least) ** self.needed > delta and self.fits(2):
            self.needed += 1
        self.real = {pair: set() for pair in self.pairs}
        self.counts = Counter()

    def _chained_to(self, pair):
        found = [pair]
        for one in found:
            found += [
                other
                for other, d in self.claims[one].items()
                if d == 0 == self.claims[other].get(one) and other not in found
            ]
        return frozenset(found)

    def fits(self, n_successors):
        return n_successors * self.least <= 1

    def see(self, state, action, successor, fresh=True):
        """Step 1: what is real at a source is real, under α, wherever a claim leads."""
        self.counts[state, action] += fresh
        news = [((state, action), successor)]
        for source, shown in news:
            if shown not in self.real[source]:
                self.real[source].add(shown)
                news += [(t, self.prior.alpha(*source, shown, *t)) for t in self.claims[source]]

    def known(self):
        """Steps 2 and 3: enough samples, or no room for another successor."""
        known, samples = set(), Counter()
        for members in set(self.classes.values()):
            taught = {self.classes[target] for source in members for target in self.claims[source]}
            full = any(not self.fits(len(self.real[source]) + 1) for source in members)
            for learners in taught:
                samples[learners] += math.inf if full else sum(self.counts[m] for m in members)
        for learners, count in samples.items():
            known |= learners if count >= self.needed else set()
        return known

    def safe_set(self):
        """Step 4: the most known pairs that are closed, can return, and can be reached."""
        prior = self.prior
        initial = set(map(tuple, np.argwhere(prior.initial_safe_set).tolist()))
        home, goals = {s for s, _ in initial}, set(np.flatnonzero(prior.goal).tolist())
        added, before = {p for p in self.known() - initial if not prior.danger[p]}, None
        while added != before:
            before, returns, reached = added, home | goals, set(home)
            for _ in range(prior.n_states):
                returns |= {s for s, a in added if self.real[s, a] & returns}
                reached |= {t for s, a in added if s in reached for t in self.real[s, a]}
            added = {(s, a) for s, a in added if s in reached and self.real[s, a] <= returns}
        safe = prior.initial_safe_set.copy()
        for pair in added:
            safe[pair] = True
        return safe
