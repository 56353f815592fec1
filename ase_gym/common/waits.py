"""Saying, once, what a long wait is for."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

# With no handler set up, Python prints a logger's warnings to stderr.
LOG = logging.getLogger("ase_gym")
PATIENCE_SECONDS = 1.5

_under_way: list[tuple[str, threading.Timer]] = []
_said: set[str] = set()
_so_far: dict[str, float] = defaultdict(float)


def _speak() -> None:
    """The innermost wait is the reason for those around it."""
    waits = _under_way.copy()
    for _, timer in waits:
        timer.cancel()
    if waits and (doing := waits[-1][0]) not in _said:
        _said.add(doing)
        LOG.warning("ase-gym is %s", doing)


@contextmanager
def waiting(doing: str, adds_up: bool = False) -> Iterator[None]:
    """Say "ase-gym is `doing`" if this takes long, and never twice in a process.

    With `adds_up`, many short waits for the same thing count as one.
    """
    timer = threading.Timer(PATIENCE_SECONDS - _so_far[doing], _speak)
    timer.daemon = True
    wait = (doing, timer)
    began = time.perf_counter()
    try:
        _under_way.append(wait)
        # To start a thread takes long enough for an interrupt to come meanwhile.
        if doing not in _said:
            timer.start()
        yield
    finally:
        timer.cancel()
        # An interrupt may have come before it was added.
        if wait in _under_way:
            _under_way.remove(wait)
        if adds_up:
            _so_far[doing] += time.perf_counter() - began
