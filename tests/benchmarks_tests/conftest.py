import os
import signal
import subprocess
import sys
import time

import pytest

from tests.helpers import ROOT, python

MINE = '''
import os, random, time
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
        from dataclasses import replace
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
        done = python("-m", "benchmarks", *line.split(), **self.settings)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done

    def start(self, line, module="benchmarks", **settings):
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
