"""Where a random generator stands, and following one through an environment's resets."""

import hashlib
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

# Gymnasium's generator is PCG64, whose state goes to state · multiplier + stream at each draw.
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_STATES = 2**128
# No run draws 2⁴⁸ times, so states that lie further apart have nothing to do with each other.
_MOST_DRAW_BITS = 48


class Position(NamedTuple):
    """Where a generator stands.

    Attributes:
        stream: The sequence that it is on. Each seed gives another.
        has_half: Whether half of the latest draw is left over for the next small integer.
    """

    stream: int
    state: int
    has_half: bool


def position_of(generator: Any) -> Position | None:
    """Return None for any generator but Gymnasium's kind."""
    bits = getattr(generator, "bit_generator", None)
    if type(bits) is not np.random.PCG64:
        return None
    state = bits.state
    return Position(state["state"]["inc"], state["state"]["state"], bool(state["has_uint32"]))


def leads_to(start: Position, end: Position) -> bool:
    """Whether some draws, or none, take a generator from `start` to `end` on the same stream.

    A jump of 2ᵏ draws flips bit k of the state and none below. So, from the lowest bit up, a jump
    is made if and only if that bit is wrong, and the low k bits are right after k turns.
    """
    if start.state == end.state:
        return start.has_half or not end.has_half
    state = start.state
    multiplier = _MULTIPLIER
    increment = start.stream
    for bit in range(_MOST_DRAW_BITS):
        if (state ^ end.state) >> bit & 1:
            state = (state * multiplier + increment) % _STATES
            if state == end.state:
                return True
        increment = increment * (multiplier + 1) % _STATES
        multiplier = multiplier**2 % _STATES
    return False


def name_of(value: Any) -> int:
    """Return a name for a stream that has no seed. It is negative, as no seed is."""
    return -int(hashlib.sha256(repr(value).encode()).hexdigest()[:30], 16)


class Seeding(NamedTuple):
    """A generator's seed. Unless it `is_new`, it was set an unknown number of steps ago."""

    seed: int
    is_new: bool


class Draws(NamedTuple):
    """What one reset or step drew, from `begin` up to `end`, and any seed that it was given."""

    begin: Position | None
    end: Position | None
    seeding: Seeding | None = None


class GeneratorWatch:
    """Follows an unwrapped environment's generator, and so sees a seed that any wrapper sets."""

    def __init__(self, world: Any, attribute: str | None) -> None:
        self._world = world
        self.current = partial(attrgetter(attribute or "np_random"), world)
        self.generator = self.current()
        self._is_named = False

    def _seed(self) -> int:
        if self.generator is self._world.np_random and self._world.np_random_seed != -1:
            return int(self._world.np_random_seed)
        bits = getattr(self.generator, "bit_generator", None)
        return name_of(getattr(bits, "state", id(self)))

    def since(self, begin: Position | None, given_seed: int | None = None) -> Draws:
        """Call after each reset and step, with where the generator stood before a step."""
        seeding = None
        now = self.current()
        if now is not self.generator:
            self.generator = now
            begin = None
            seeding = Seeding(self._seed(), True)
        elif given_seed is not None:
            # The seed has gone to a generator that we cannot see.
            seeding = Seeding(int(given_seed), True)
        elif not self._is_named:
            seeding = Seeding(self._seed(), False)
        self._is_named = True
        return Draws(begin, position_of(now), seeding)
