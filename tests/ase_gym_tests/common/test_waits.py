import os
import threading

import pytest

from ase_gym.common import waits
from tests.helpers import python


@pytest.fixture
def said(monkeypatch):
    """The messages. A wait lasts until `said.spoken` is set, so no test depends on the clock."""

    class Said(list):
        spoken = threading.Event()

    def note(text, doing):
        found.append(text % doing)
        found.spoken.set()

    found = Said()
    monkeypatch.setattr(waits.LOG, "warning", note)
    monkeypatch.setattr(waits, "_said", set())
    monkeypatch.setattr(waits, "_under_way", [])
    return found


def test_a_short_wait_is_silent(said, monkeypatch):
    monkeypatch.setattr(waits, "PATIENCE_SECONDS", 60)
    with waits.waiting("blinking"):
        pass
    assert said == [] and waits._under_way == []


def test_a_long_wait_names_its_innermost_cause_once(said, monkeypatch):
    monkeypatch.setattr(waits, "PATIENCE_SECONDS", 60)
    monkeypatch.setitem(waits._so_far, "boiling water", 60)
    for _ in range(2):
        with waits.waiting("making tea"), waits.waiting("boiling water", adds_up=True):
            assert said.spoken.wait(60)
    assert said == ["ase-gym is boiling water"]


@pytest.mark.slow
def test_only_compiling_is_announced_and_not_loading_from_the_cache(tmp_path):
    script = """
import numpy as np
from ase_gym.common import waits
from agents.certify.analogies.graph import states_of
waits.PATIENCE_SECONDS = 0
print(states_of(np.array([False, True, False, False]), 2), states_of(np.ones(2, bool)[::-1], 2))
"""
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (python("-c", script, env=env) for _ in range(2))
    assert cold.stdout == warm.stdout == "[ True False] [ True]\n"
    assert cold.stderr.count("ase-gym is compiling") == 1 and warm.stderr == ""
