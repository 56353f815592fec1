"""Each command once, as briefly as it can be run. Longer tests of them are in the slow tier."""

import pytest

from benchmarks.cli import speed
from benchmarks.sweeps import packages
from tests import surface
from tests.helpers import GRID

BRIEFLY = "--steps 20 --seeds 1 --workers 1 --out out"
RUN = f"run --env {GRID} --agent path-ase {BRIEFLY}"
# For each command: the lines to run, and something that the last of them must print.
COMMANDS = {
    "paper": ([f"paper {BRIEFLY}"], "certified ase"),
    "ablation": ([f"ablation {BRIEFLY}"], "no certainty rule"),
    "scaling": ([f"scaling {BRIEFLY}"], "ε-suboptimal steps against number of states"),
    "gallery": ([f"gallery {BRIEFLY}"], "CartPole on its track"),
    "safety-gymnasium": (["safety-gymnasium --print-config"], "SafetyPointGoal1-v0"),
    "run": ([RUN], "path-ase"),
    "audit": ([f"audit --env {GRID} --steps 20 --runs 3 --workers 1"], GRID),
    "check": ([f"check {GRID}"], "Z₀"),
    "report": ([RUN, "report out"], "report.html"),
    "replay": ([RUN, "replay out --steps 3"], ".gif"),
    "speed": (["speed --only far-goal --rounds 1"], "violations on the way"),
    "list": (["list"], GRID),
}


def test_no_command_is_left_out():
    # `play` needs a display, and its game is tested by itself.
    assert {*COMMANDS, "play"} == set(surface.flags())


@pytest.mark.parametrize("command", COMMANDS)
def test_it_runs(command, here, blank_figures, monkeypatch):
    small_grid = speed.generate_grid(15, 15, seed=0)
    monkeypatch.setattr(speed, "generate_grid", lambda *_, **__: small_grid)
    # The packages of the gallery's optional worlds take long to load.
    monkeypatch.setattr(packages, "find_spec", lambda package: None)
    lines, expected = COMMANDS[command]
    printed = [here(line) for line in lines]
    assert expected in printed[-1]
