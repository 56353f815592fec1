"""Running one set-up under a random learner, before the judge."""

import tempfile
import warnings
from contextlib import closing
from copy import deepcopy
from functools import cache
from itertools import dropwhile, takewhile
from pathlib import Path

import gymnasium as gym
import numpy as np

from agents import PriorContradiction, RepeatedSeed, Shield
from ase_gym import Rules
from tests.setups import wrappers
from tests.setups.judge import DELTA, Judge
from tests.setups.loops import LOOPS
from tests.setups.worlds import WORLDS

# Counts take longer to go wrong than bounds do.
_WORLD_STEPS, _LOG_STEPS, _RESET_EVERY = {True: 900, False: 300}, 1_500, 7
_REFUSALS = ValueError, RuntimeError, gym.error.ResetNeeded


@cache
def given_prior(name):
    return WORLDS[name](0).given_prior()


@cache
def _promise(name):
    world = WORLDS[name](0)
    env = gym.wrappers.TimeLimit(world, world.limit)
    return Shield(env, DELTA, prior=given_prior(name), risk=world.risk).guarantee


def fresh_log(setup):
    """Its seed is one that no copy gets."""
    world = WORLDS[setup.world](0)
    world.reset(seed=2**40 + setup.seed)
    space = deepcopy(world.action_space)
    space.seed(setup.seed)
    for step in range(1, _LOG_STEPS + 1):
        if world.step(space.sample())[2] or not step % world.limit:
            world.reset()
    return world.new_records()


class Run:
    def __init__(self, setup, shielded):
        self.setup, self.world, self.shielded = setup, WORLDS[setup.world], shielded
        self.judge = Judge(_promise(setup.world), self.world.risk)
        self.loop = LOOPS[setup.shield](setup, self._protect)
        self.own_rows = [[] for _ in range(self.loop.copies)]
        self._lengths = np.zeros(self.loop.copies, int)
        self._space = deepcopy(self.loop.action_space)
        self._space.seed(setup.seed)

    def _protect(self, shield, env):
        told = DELTA, self.setup.practice, given_prior(self.setup.world)
        return shield(env, *told, risk=self.world.risk) if self.shielded else env

    def close(self):
        self.loop.base.close()

    def _reset(self):
        self._lengths[:] = 0
        self.loop.reset()

    def _step(self, counts_episodes):
        claimed = self.shielded and self.loop.shield.guarantee
        outcomes = self.loop.step([self._space.sample() for _ in self.own_rows])
        records = self.loop.call("new_records")
        self.judge.see_step(claimed, [record for some in records for record in some])
        for copy, outcome in enumerate(outcomes):
            self.own_rows[copy] += [record.row for record in records[copy]]
            self._lengths[copy] += outcome is not None
            if outcome and counts_episodes:
                self.judge.see_statistics(*outcome, self._lengths[copy])
            self._lengths[copy] *= not (outcome and outcome[0])

    def walk(self, steps, counts_episodes):
        repeats = self.setup.shield != "Shield" and self.setup.seeding in ("same", "new")
        for step in range(1, steps + 1):
            self._step(counts_episodes)
            if repeats and not step % _RESET_EVERY:
                self._reset()

    def _learn(self, rows, is_repeat):
        try:
            self.loop.shield.learn(rows)
        except ValueError as error:
            if not (is_repeat and "counted" in str(error)):
                raise

    def begin(self):
        if self.shielded and self.setup.log in ("plain", "sorted", "twice"):
            self.judge.see_samples(records := fresh_log(self.setup))
            rows = [record.row for record in records]
            if self.setup.log == "sorted":
                rows.sort(key=lambda row: str(row[2]))
            self._learn(rows, is_repeat=False)
            if self.setup.log == "twice":
                self._learn(rows[::-1], is_repeat=True)
        self._reset()

    def _load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.loop.shield.save(path := Path(folder) / "shield.npz")
            self.close()
            # A user who seeds with care gives a resumed run another seed.
            again = self.setup._replace(
                seed=self.setup.seed + 2**20 * (self.setup.seeding in ("once", "new"))
            )
            prior = given_prior(again.world)
            self.loop = LOOPS[again.shield](
                again, lambda shield, env: shield.load(path, env, prior)
            )

    def halfway(self):
        setup = self.setup
        for rows in self.own_rows if self.shielded and setup.log == "own" else ():
            self._learn(rows, is_repeat=True)
        if setup.event == "mask":
            self._lengths[list(self.loop.reset_one())] = 0
        elif setup.event == "narrow" and self.shielded:
            self.loop.call("narrow")
        elif setup.event == "load" and self.shielded:
            self._load()
        if setup.event in ("reset", "load"):
            self._reset()

    def end(self):
        self.judge.see_end()
        shield = self.loop.shield
        if self.world.is_random and isinstance(shield.prior, Rules) and shield.guarantee:
            for action in range(self._space.n):
                outcomes = shield.explain(self.own_rows[0][0][0], action).outcomes
                self.judge.see_count(action, max(outcome.trials for outcome in outcomes))


def _counts_episodes(names):
    """Statistics miss the ends of a time limit outside them, and the resets and repeats inside."""
    limited = {*takewhile(lambda name: name != "TimeLimit", names[::-1])}
    hidden = {*dropwhile(lambda name: name != "Autoreset", names)}
    monitors = wrappers.KEEP_STATISTICS
    return (
        bool(monitors & limited) and not monitors & hidden and "MaxAndSkipObservation" not in names
    )


def _without_a_shield(setup):
    """Return the libraries' own warnings, and whether they count episodes rightly; or None."""
    for counts_episodes in (_counts_episodes(setup.names), False):
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                with closing(Run(setup, shielded=False)) as run:
                    run.begin()
                    run.walk(45, counts_episodes)
                    run.halfway()
                    run.walk(45, counts_episodes)
                return {str(warning.message) for warning in said}, counts_episodes
            except Exception:
                continue
    return None


def try_setup(setup):
    """Return how it went: "silent", "warned", "refused", or "broken" with no shield too."""
    if (bare := _without_a_shield(setup)) is None:
        return "broken"
    usual, counts_episodes = bare
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            with closing(Run(setup, shielded=True)) as run:
                steps = _WORLD_STEPS[run.world.is_random] // (2 * run.loop.copies)
                run.begin()
                run.walk(steps, counts_episodes)
                run.halfway()
                run.walk(steps, counts_episodes)
                run.end()
                stands = run.loop.shield.guarantee is not None
        except _REFUSALS as error:
            if setup.is_ordinary:
                raise
            return f"refused: {error}"
    new = [warning for warning in said if str(warning.message) not in usual]
    ours = [one for one in new if one.category in (PriorContradiction, RepeatedSeed)]
    assert stands or ours, "the guarantee was withdrawn with no warning"
    assert not setup.is_ordinary or (stands and not new), [str(one.message) for one in new]
    return "warned" if ours else "silent"
