"""Whether each step of a lone environment is a fresh draw."""

from typing import Any

from agents.certify.draws import DrawLedger
from agents.certify.generators import GeneratorWatch, Position, position_of


class SingleDraws:
    """Claims the draws of one environment in the ledger.

    Reading a generator costs as much as a step, so it is left alone once it is past the marks.

    Invariant: `_unrecorded` is None, or counts the steps since a fresh one, with no reset or new
    generator between. No other copy can have moved the marks, so those steps are fresh too.
    """

    def __init__(self, ledger: DrawLedger, world: Any, attribute: str | None) -> None:
        self._ledger = ledger
        self._watch = GeneratorWatch(world, attribute)
        self._unrecorded: int | None = None
        self._position: Position | None = None

    def record(self) -> None:
        """Call before a reset or a save."""
        if self._unrecorded:
            self._position = position_of(self._watch.generator)
            self._ledger.record(0, self._unrecorded, self._position)
        self._unrecorded = None

    def after_reset(self, seed: int | None) -> None:
        draws = self._watch.since(None, seed)
        self._ledger.start(0, draws)
        self._position = draws.end

    def after_step(self) -> bool:
        watch = self._watch
        if self._unrecorded is not None and watch.current() is watch.generator:
            self._unrecorded += 1
            return True
        self.record()
        draws = watch.since(self._position)
        fresh = self._ledger.claim(0, draws)
        self._position = draws.end
        self._unrecorded = 0 if fresh else None
        return fresh
