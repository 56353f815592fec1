import os
import signal
import subprocess
import sys
import time

import pytest

from benchmarks import cli
from tests.blank_figures import leave_blank
from tests.helpers import ROOT, python

MINE = '''
import os, random, time
from dataclasses import replace
import ase_gym
import gymnasium as gym
import numpy as np

class Cautious:
    """Stays in Z₀, slowly enough to be interrupted."""
    def __init__(self, prior, seed=None, pause=0.0, fail_on=-1, crash_on=-1):
        self.safe, self.random = prior.initial_safe_set, random.Random(seed)
        if seed == fail_on:
            raise KeyError("unlucky seed")
        if seed == crash_on:
            os._exit(3)
        time.sleep(pause)
    def act(self, obs):
        return self.random.choice(np.flatnonzero(self.safe[obs]).tolist())
    def observe(self, *step):
        pass

class Tableless(gym.Env):
    def __init__(self, slip=0.6, tau=None):
        self._inner = gym.make("ase_gym:UnsafeGridWorld-v0", slip=slip).unwrapped
        self.prior = replace(self._inner.prior, **({"tau": tau} if tau else {}))
        self.action_space = self._inner.action_space
        self.observation_space = self._inner.observation_space
    def reset(self, *, seed=None, options=None):
        return self._inner.reset(seed=seed)[0], {}
    def step(self, action):
        return *self._inner.step(action)[:4], {}

class Tabled(Tableless):
    P = property(lambda self: self._inner.P)

class Ledge(gym.Env):
    """Cell 4 is a drop, which the environment does not say. Action 1 goes there or stays."""
    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)
    def __init__(self, start=0, ahead=0.5):
        self.start, self.ahead = start, ahead
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = self.start
        return self.cell, {}
    def step(self, action):
        self.cell += int(action and self.np_random.random() < self.ahead)
        return self.cell, 1.0, self.cell == 4, False, {}

LEDGE = ase_gym.Rules(
    ["stay", "ahead"], lambda s, e: s + (e == "ahead"), lambda s, e, to: to == 4,
    possible={0: ["stay"]},
)
UNKNOWN = replace(LEDGE, possible=None, tau=0.5)
STOPPING = replace(UNKNOWN, stop=lambda s: True)
STILL = replace(LEDGE, possible={0: ["stay"], 1: ["stay"]})
NOT_A_PRIOR = 3

def lake(env):
    """Up is safe in the top row, and nothing else is known."""
    tiles = env.unwrapped.desc.ravel()
    return ase_gym.Prior(
        n_states=64, n_actions=4, start=0, gamma=0.9, tau=1 / 3, rewards=tiles == b"G",
        terminal=np.isin(tiles, [b"G", b"H"]), danger=tiles == b"H",
        initial_safe_set=lambda s, a: s < 8 and a == 3,
    )

def shortened(env):
    return gym.wrappers.TimeLimit(env, 7)

class Onward:
    def __init__(self, prior, seed, action_space):
        self.action = action_space.n - 1
    def act(self, obs):
        return self.action
    def observe(self, *step):
        pass

gym.register("Ledge-v0", Ledge, max_episode_steps=10)
gym.register("Tableless-v0", Tableless)
gym.register("Tabled-v0", Tabled)
'''


class Bench:
    """The command, run in a folder that has the user's module `mine`."""

    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.settings = {"cwd": folder, "env": {**os.environ, "PYTHONPATH": str(ROOT)}}
        (folder / "mine.py").write_text(MINE, "utf-8")

    def __call__(self, line, status=0):
        done = python("-m", "tests.blank_figures", *line.split(), **self.settings)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done

    def start(self, line, module="tests.blank_figures", **settings):
        command = [sys.executable, "-m", module, *line.split()]
        log = (self.folder / f"log{len(self.started)}.txt").open("w")
        with log:
            settings = {
                **self.settings,
                "stdout": log,
                "stderr": log,
                "start_new_session": True,
                # A suite that is started in the background ignores SIGINT, and so would its child.
                "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
                **settings,
            }
            self.started.append(subprocess.Popen(command, **settings))
        return self.started[-1]

    def trials(self, out):
        return sorted((self.folder / out / "trials").glob("*.npz"))

    @staticmethod
    def until(condition):
        deadline = time.monotonic() + 180
        while not condition():
            assert time.monotonic() < deadline, "gave up waiting"
            time.sleep(0.02)


@pytest.fixture
def bench(tmp_path):
    command = Bench(tmp_path)
    yield command
    for process in command.started:
        process.kill()
        process.wait()


@pytest.fixture
def blank_figures(monkeypatch):
    leave_blank(monkeypatch.setattr)


@pytest.fixture
def here(bench, monkeypatch, capsys):
    """The command in this process, which is quicker."""
    monkeypatch.chdir(bench.folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def command(line, status=0):
        monkeypatch.setattr(sys, "argv", ["ase-bench", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed.out + printed.err

    return command
