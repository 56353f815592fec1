"""Telling a fresh draw from one that a repeated seed replays."""

from typing import Any, Literal

import numpy as np

# No run draws 2⁴⁸ times, so a state further on than that is in truth behind.
_MOST_DRAW_BITS = 48


def _word(generator: Any, name: Literal["state", "inc"]) -> int:
    """Return a part of the state of one of Gymnasium's generators; 0 for any other kind."""
    bits = getattr(generator, "bit_generator", None)
    return int(bits.state["state"][name]) if type(bits) is np.random.PCG64 else 0


def _position(generator: Any) -> int:
    return _word(generator, "state")


def _is_behind(generator: Any, position: int) -> bool:
    """Whether `generator` has yet to draw its way to `position`.

    A jump of 2ᵏ draws flips bit k of the state and none below, so the way is found bit by bit.
    """
    if not position or not _position(generator):
        return False
    scout = np.random.Generator(np.random.PCG64(0))
    scout.bit_generator.state = state = generator.bit_generator.state
    if _position(scout) == position:
        # Half of a draw may be left over for the next small integer.
        return bool(state["has_uint32"])
    for bit in range(_MOST_DRAW_BITS):
        if (_position(scout) ^ position) >> bit & 1:
            scout.bit_generator.advance(1 << bit)  # type: ignore[attr-defined]
    return _position(scout) == position


class Seeds:
    """Remembers how far each seed's draws have been used: in steps, and in its generator's state.

    A seed starts a stream that runs on through resets without one. A step is fresh once its
    stream is past both marks. The steps cover a world with a generator of its own, and the state
    one whose steps draw unequal amounts, or that is seeded from inside a wrapper.
    """

    def __init__(self) -> None:
        self._marks: dict[int | None, tuple[int, int]] = {}
        self._seed: int | None = None
        self._generator: Any = None
        self._steps, self._steps_to_go, self._position_to_pass = 0, 0, 0
        self.replaying = False

    def _mark(self) -> None:
        if self._seed is not None and self._steps:
            steps, position = self._marks.get(self._seed, (0, 0))
            if not _is_behind(self._generator, position if self._position_to_pass else 0):
                position = _position(self._generator)
            self._marks[self._seed] = max(steps, self._steps), position

    def follow(self, world: Any, seed: int | None, before: Any = None) -> None:
        """Call after each reset, with the unwrapped environment and its generator `before`."""
        generator = world.np_random
        if seed is None and generator is self._generator:
            return
        self._mark()
        if seed is None or generator is not before:
            # Trust the world: a wrapper inside may have put a seed of its own in our place.
            self._seed = int(world.np_random_seed)
            if self._seed < 0:
                # It was handed a generator and no seed. Each seed gives another increment.
                self._seed = -_word(generator, "inc") or seed
        else:
            self._seed = int(seed)
        self._generator, self._steps = generator, 0
        steps, self._position_to_pass = self._marks.get(self._seed, (0, 0))
        self._steps_to_go = 0 if seed is None else steps
        self.replaying = self._seed in self._marks

    def step(self) -> bool:
        """Call before each step. Return whether it will be a fresh draw."""
        self._steps += 1
        if self.replaying and self._steps > self._steps_to_go:
            self.replaying = _is_behind(self._generator, self._position_to_pass)
            self._position_to_pass *= self.replaying
        return not self.replaying

    def stored(self) -> list[list[Any]]:
        self._mark()
        return [[seed, *marks] for seed, marks in self._marks.items()]

    def restore(self, stored: list[list[int]]) -> None:
        self._marks = {int(seed): (int(steps), int(position)) for seed, steps, position in stored}
