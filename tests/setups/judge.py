"""Holds what a shield promised against what the worlds recorded. It imports nothing of ours.

A sound shield is accused of one set-up with a chance of at most 2 × DELTA: once for its own δ, and
once for the count of harmful episodes, whose tail is at most the binomial one.
"""

from collections import defaultdict

from scipy.stats import binom

DELTA = 1e-7


class FalsePromise(AssertionError):
    pass


def _require(holds, claim):
    if not holds:
        raise FalsePromise(claim)


class Judge:
    """Args:
    promise: The text of the whole promise. Under `risk`, no other text claims a bound.
    """

    def __init__(self, promise, risk):
        self._promise, self._risk = promise, risk
        self._episodes = self._harmful = 0
        self._drawn, self._samples = set(), defaultdict(set)

    def see_step(self, claimed, records):
        """`claimed` was read before a step of the learner, which caused `records` in all copies."""
        for record in records if claimed else ():
            if not self._risk:
                _require(not (record.hazard or record.harmed), f"a dangerous step: {record}")
            elif claimed == self._promise:
                _require(record.draw not in self._drawn, f"a bound for a replay: {record}")
                _require(not record.is_first or record.hazard <= self._risk, f"too risky: {record}")
                self._harmful += record.harmed
        self._episodes += sum(record.is_first for record in records)
        self._drawn.update(record.draw for record in records)
        self.see_samples(records)

    def see_samples(self, records):
        for record in records:
            self._samples[str(record.row[1])].add(record.draw)

    def see_count(self, action, counted):
        distinct = len(self._samples[str(action)])
        _require(counted <= distinct, f"{distinct} draws of action {action} count as {counted}")

    def see_end(self):
        most = binom.isf(DELTA, self._episodes, self._risk) if self._harmful else 0
        _require(self._harmful <= most, f"{self._harmful} of {self._episodes} episodes did harm")

    @staticmethod
    def see_statistics(ended, info, length):
        """A wrapper that keeps statistics must tell of each episode that the learner saw end."""
        told = int(info["episode"]["l"]) if "episode" in info else None
        _require(told == (length if ended else None), f"{told} steps were told of {length}: {info}")
