"""Ctrl-C at any line, under each prior and each shield. `ASE_EXAMPLES` says how many runs."""

import json
import random
import warnings
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from agents import RepeatedSeed, Shield, VectorShield
from agents.certify import logs
from agents.shield import core
from ase_gym import SafeEnv
from tests.examples import EXAMPLES
from tests.helpers import GRID, RIVER, make
from tests.interrupts import Interrupter
from tests.setups.loops import LOOPS
from tests.setups.setup import Setup
from tests.setups.trial import Run, fresh_log, given_prior
from tests.setups.worlds import WORLDS, Recorded

# An interrupt in a generator that Python is cleaning up cannot be raised, and is only reported.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


class River(Recorded, SafeEnv):
    """Under a `Prior` whose analogy carries each outcome to many pairs."""

    limit = 30

    def __init__(self, copy):
        super().__init__(make(layout=RIVER).world)

    def logged_state(self):
        return self.state

    def hazard(self, action):
        return float(not self.truth.safe_set[self.state, action])


NAMES = [*WORLDS, "River"]


@pytest.fixture(autouse=True)
def river(monkeypatch):
    monkeypatch.setitem(WORLDS, "River", River)


def knowledge(shield, path):
    """Return what a shield's file says about the world."""
    shield.save(path)
    with np.load(path) as file:
        header = json.loads(str(file["header"]))
        names = {"transitions", "safe", "entries", "bounds", "samples", "log_marks"} & set(file)
        arrays = {name: file[name].tolist() for name in names}
    return arrays, [header.get(name) for name in ("kinds", "samples", "steps", "contradictions")]


class InterruptedRun(Run):
    """A user who presses Ctrl-C now and then, and each time resets and goes on."""

    def __init__(self, setup, share, path):
        super().__init__(setup, shielded=True)
        self.interrupter = Interrupter(setup.seed, share)
        self.shield = self.loop.shield
        self._path = path
        self._random = random.Random(setup.seed)

    def _expected_after(self, rows):
        with closing(Run(self.setup._replace(workers="none"), shielded=True)) as undisturbed:
            undisturbed.loop.shield.learn(rows)
            return knowledge(undisturbed.loop.shield, self._path)

    def learn_a_log(self):
        records = fresh_log(self.setup)[:60]
        self.judge.see_samples(records)
        rows = [record.row for record in records]
        before = knowledge(self.shield, self._path)
        after = self._expected_after(rows)
        while not self.interrupter.finishes(self.shield.learn, rows):
            now = knowledge(self.shield, self._path)
            if now == after:
                break
            assert now == before
        assert knowledge(self.shield, self._path) == after

    def _check_file(self):
        self.interrupter.repeat_until_finished(self.shield.save, self._path)
        world = self.world(0)
        env = gym.wrappers.TimeLimit(world, world.limit)
        assert not Shield.load(self._path, env, given_prior(self.setup.world)).contradictions

    def _ask(self):
        """No question ends an episode."""
        self.shield.suggest()
        states = self.shield.current_state
        state = states if self.loop.copies == 1 else states[0]
        self.shield.explain(state, self._space.sample())
        assert self.shield.stats["contradictions"] == 0

    def go_on(self, steps):
        interrupter = self.interrupter
        interrupter.repeat_until_finished(self.loop.reset)
        for _ in range(steps):
            claimed = self.shield.guarantee
            actions = [self._space.sample() for _ in range(self.loop.copies)]
            finished = interrupter.finishes(self.loop.step, actions)
            if not finished and self._random.random() < 0.3:
                self._check_file()
            if not finished:
                interrupter.repeat_until_finished(self.loop.reset)
            elif self._random.random() < 0.05:
                interrupter.finishes(self._ask)
            records = self.loop.call("new_records")
            self.judge.see_step(claimed, [record for some in records for record in some])
            self.own_rows[0] += [record.row for record in records[0]]
        self._check_file()


def try_interrupts(world, shield, seed, path):
    """Return the places of the interrupts."""
    draw = random.Random(seed)
    setup = Setup(
        world,
        shield,
        each=draw.choice([(), ("RecordEpisodeStatistics",), ("NormalizeReward",)]),
        mode=draw.choice(["NextStep", "SameStep", "Disabled"]),
        workers="pipes" if draw.random() < 0.1 else "none",
        seeding=draw.choice(["new", "new", "same"]),
        practice=draw.random() < 0.3,
        seed=seed,
    )
    with warnings.catch_warnings(), closing(InterruptedRun(setup, 0.03, path)) as run:
        warnings.simplefilter("ignore", RepeatedSeed)
        try:
            if draw.random() < 0.5:
                run.learn_a_log()
            run.go_on((240 if run.world.is_random else 90) // run.loop.copies)
            run.end()
            assert not run.shield.contradictions
            assert run.shield.guarantee or (run.world.risk and setup.seeding == "same")
        except Exception as error:
            error.add_note(f"{setup}, interrupted at {run.interrupter.places[-3:]}")
            raise
    return run.interrupter.places


@pytest.mark.parametrize("shield", LOOPS)
@pytest.mark.parametrize("world", ["River", "Gap", "Tank", "Track"])
def test_a_run_goes_on_safely_after_interrupts(world, shield, tmp_path):
    assert try_interrupts(world, shield, 0, tmp_path / "shield.npz")


@pytest.mark.slow
@pytest.mark.parametrize("shield", LOOPS)
@pytest.mark.parametrize("world", NAMES)
def test_many_runs_go_on_safely_after_interrupts(world, shield, tmp_path):
    places = set()
    for seed in range(1, 1 + EXAMPLES // 15):
        places.update(try_interrupts(world, shield, seed, tmp_path / "shield.npz"))
    assert len(places) > 10


FAULTS = {
    "nothing is rebuilt": (core.ShieldCore, "recover"),
    "a log is not taken back": (logs.Logs, "undo_unfinished"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_catches_a_fault_whose_fix_is_taken_out(fault, monkeypatch, tmp_path):
    monkeypatch.setattr(*FAULTS[fault], lambda self: None)
    with pytest.raises((AssertionError, ValueError)):
        for seed in range(20):
            try_interrupts("River", "Shield", seed, tmp_path / "shield.npz")


@pytest.mark.parametrize("seed", range(3))
def test_our_own_vector_env_goes_on_safely_after_interrupts(seed):
    shield = VectorShield(gym.make_vec(GRID, 8, layout=RIVER))
    truly_safe = make(layout=RIVER).truth.safe_set
    interrupter = Interrupter(seed, 0.05)
    shield.action_space.seed(seed)
    interrupter.repeat_until_finished(lambda: shield.reset(seed=seed))
    for _ in range(600):
        if not interrupter.finishes(shield.step, shield.action_space.sample()):
            interrupter.repeat_until_finished(shield.reset)
    assert len(interrupter.places) > 5
    assert shield.guarantee and not shield.stats["violations"]
    assert (shield.safe_set & ~truly_safe).sum() == 0
    assert shield.safe_set.sum() > shield.prior.initial_safe_set.sum()


class Fragile(gym.Wrapper):
    """It is interrupted once, just after its environment has had the call that `breaks` names."""

    breaks = None

    def _maybe_interrupt(self, name):
        if self.breaks == name:
            self.breaks = None
            raise KeyboardInterrupt

    def reset(self, **arguments):
        result = self.env.reset(**arguments)
        self.seed_given = arguments["seed"]
        self._maybe_interrupt("reset")
        return result

    def step(self, action):
        result = self.env.step(action)
        self._maybe_interrupt("step")
        return result


def test_an_interrupted_step_needs_a_reset_and_a_refused_one_does_not():
    shield = Shield(Fragile(make(layout=RIVER)))
    shield.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        shield.step(99)
    shield.step(0)
    shield.env.breaks = "step"
    with pytest.raises(KeyboardInterrupt):
        shield.step(0)
    with pytest.raises(gym.error.ResetNeeded):
        shield.step(0)
    shield.reset()
    shield.step(0)
    assert shield.guarantee and shield.stats["steps"] == 2


def test_the_seed_of_an_interrupted_reset_is_used_by_the_next():
    shield = Shield(Fragile(make(layout=RIVER)))
    shield.env.breaks = "reset"
    with pytest.raises(KeyboardInterrupt):
        shield.reset(seed=7)
    shield.reset()
    assert shield.env.seed_given == 7
    shield.reset()
    assert shield.env.seed_given is None
