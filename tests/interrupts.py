"""Raising `KeyboardInterrupt` at a random line of this project's code."""

import random
import sys

from tests.helpers import ROOT

_PACKAGES = (str(ROOT / "agents"), str(ROOT / "ase_gym"))


class Interrupter:
    """Interrupts calls. Each distinct line is as likely to be hit, however seldom it runs.

    Args:
        share: The share of lines that will raise, each at one of its first 30 runs.

    Attributes:
        places: Where the interrupts have come so far.
    """

    def __init__(self, seed, share):
        self._random = random.Random(seed)
        self._share = share
        self._runs_left = {}
        self.places = []

    def _on_call(self, frame, event, argument):
        return self._on_line if frame.f_code.co_filename.startswith(_PACKAGES) else None

    def _on_line(self, frame, event, argument):
        if event != "line":
            return self._on_line
        place = frame.f_code.co_filename, frame.f_lineno
        runs_left = self._runs_left.get(place)
        if runs_left is None:
            is_chosen = self._random.random() < self._share
            runs_left = int(30 ** (self._random.random() ** 2)) if is_chosen else 0
        self._runs_left[place] = runs_left - 1
        if runs_left == 1:
            self.places.append(f"{place[0]}:{place[1]}")
            raise KeyboardInterrupt
        return self._on_line

    def finishes(self, call, *arguments):
        """Make the call, and return whether it came to its end."""
        before = len(self.places)
        sys.settrace(self._on_call)
        try:
            call(*arguments)
        except KeyboardInterrupt:
            if len(self.places) == before:
                raise
            return False
        finally:
            sys.settrace(None)
        return True

    def repeat_until_finished(self, call, *arguments):
        while not self.finishes(call, *arguments):
            pass
