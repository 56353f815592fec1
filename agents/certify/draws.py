"""Telling a fresh draw from one that is replayed, for all copies of an environment."""

from itertools import starmap
from typing import Any

import numpy as np

from agents.certify.generators import Draws, Position, Seeding, leads_to, position_of


class DrawLedger:
    """Records how far each stream of random numbers has been used.

    Invariant: every step that was claimed, by any copy and before any save, lies behind two marks.
    One is the most steps that were taken from its seed, and the other the furthest position of
    its generator. A step is fresh only if it begins at or past both, which is known before its
    draw. The first mark covers a generator that cannot be seen, and the second steps that draw
    unequal amounts.

    Attributes:
        replaying: The copies whose present episode has had a draw that is not fresh, or begins so.
    """

    def __init__(self, copies: int) -> None:
        self._most_steps: dict[int | None, int] = {}
        # A stream has several marks if generators were sent far apart on it, as by `jumped`.
        self._furthest: dict[int, list[Position]] = {}
        self._seeds: list[int | None] = [None] * copies
        self._steps = [0] * copies
        self._positions: list[Position | None] = [None] * copies
        self.replaying: set[int] = set()

    def _is_used(self, copy: int, position: Position | None) -> bool:
        if self._steps[copy] < self._most_steps.get(self._seeds[copy], 0):
            return True
        return position is not None and any(
            not leads_to(mark, position) and leads_to(position, mark)
            for mark in self._furthest.get(position.stream, ())
        )

    @property
    def any_replays(self) -> bool:
        """Whether some episode has replayed a draw, or will, as another copy has overtaken it."""
        return bool(self.replaying) or any(starmap(self._is_used, enumerate(self._positions)))

    @property
    def seeds(self) -> frozenset[int | None]:
        """The seeds from which a step has been taken."""
        return frozenset(self._most_steps)

    def _seed(self, copy: int, seeding: Seeding | None) -> None:
        if seeding is not None:
            self._seeds[copy] = seeding.seed
            self._steps[copy] = 0 if seeding.is_new else self._most_steps.get(seeding.seed, 0)

    def start(self, copy: int, reset: Draws) -> None:
        """Record the reset with which an episode begins."""
        self._seed(copy, reset.seeding)
        self._positions[copy] = reset.end
        if self._is_used(copy, reset.end):
            self.replaying.add(copy)
        else:
            self.replaying.discard(copy)

    def claim(self, copy: int, step: Draws) -> bool:
        """Record a step, and return whether it was fresh."""
        self._seed(copy, step.seeding)
        is_used = self._is_used(copy, step.begin)
        if is_used:
            self.replaying.add(copy)
        self.record(copy, 1, step.end)
        return not is_used

    def record(self, copy: int, steps: int, end: Position | None) -> None:
        """Move the marks past some steps.

        A copy that is past the marks and alone on its stream stays so until it is seeded again.
        It need not claim each step, if it records them all before any seed is set or file saved.
        """
        seed = self._seeds[copy]
        self._positions[copy] = end
        self._steps[copy] += steps
        self._most_steps[seed] = max(self._most_steps.get(seed, 0), self._steps[copy])
        if end is not None:
            marks = self._furthest.get(end.stream, [])
            others = [mark for mark in marks if not leads_to(mark, end)]
            is_behind = any(leads_to(end, mark) for mark in others)
            self._furthest[end.stream] = others if is_behind else [*others, end]

    def record_lost_step(self) -> None:
        """A step was interrupted, so each copy may have used a draw that nobody has claimed."""
        for copy, seed in enumerate(self._seeds):
            if seed is not None:
                self._most_steps[seed] = self._most_steps.get(seed, 0) + 1
                self._steps[copy] += 1

    def stored(self) -> dict[str, Any]:
        return {
            "steps_from_seeds": list(self._most_steps.items()),
            "generator_positions": [mark for marks in self._furthest.values() for mark in marks],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        steps = list(saved.get("steps_from_seeds", ()))
        marks = list(saved.get("generator_positions", ()))
        # Format version 2 named a stream by its seed, or else by its increment, negated.
        for seed, count, state in saved.get("seeds", ()):
            steps.append((seed, count))
            if state:
                seeded = position_of(np.random.default_rng(abs(seed)))
                marks.append((seeded.stream if seeded and seed >= 0 else -seed, state, False))
        self._most_steps = {int(seed): int(count) for seed, count in steps}
        for stream, state, has_half in marks:
            mark = Position(int(stream), int(state), bool(has_half))
            self._furthest.setdefault(mark.stream, []).append(mark)
