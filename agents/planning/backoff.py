"""Giving up, for a while, on what an episode is too short for. It has no bearing on safety."""

from dataclasses import dataclass

from ase_gym.common.compiled import Mask

# So many fruitless tries in a row may be mere chance.
_FREE_TRIES = 3


@dataclass
class Backoff:
    """Counts fruitless tries, and keeps what they set aside. Times are the agent's step counts.

    The k-th try too many earns a rest of k² times its length. So ever less time goes to what
    cannot be done, and what is only hard is still tried again.
    """

    teachers: Mask  # (P,) safe pairs that were too hard to get to for practice
    late: Mask  # (P,) pairs that lie beyond the end of an episode
    episode_began: int = 0
    try_began: int = 0
    failures: int = 0
    rest_ends: int = 0  # 0 if nothing is set aside

    def succeed(self, now: int) -> None:
        self.try_began, self.failures = now, 0

    def fail(self, now: int, teachers: Mask | None = None, late: Mask | None = None) -> bool:
        """Count a fruitless try at `teachers`, or at what is `late`. Return whether to give up."""
        length, self.try_began = now - self.try_began, now
        self.failures += 1
        if self.failures <= _FREE_TRIES:
            return False
        self.teachers = self.teachers if teachers is None else self.teachers | teachers
        self.late = self.late if late is None else self.late | late
        self.rest_ends = now + (self.failures - _FREE_TRIES) ** 2 * length
        return True

    def expire(self, now: int) -> bool:
        """Return whether a rest has just ended."""
        if not 0 < self.rest_ends <= now:
            return False
        self.teachers, self.late = self.teachers & False, self.late & False
        self.try_began, self.rest_ends = now, 0
        return True
