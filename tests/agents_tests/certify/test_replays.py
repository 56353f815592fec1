"""Draws that some copy has had before never count, and their episode has no bound on risk."""

from contextlib import suppress
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from hypothesis import given
from hypothesis import strategies as st

from agents import RepeatedSeed, Shield, VectorShield
from agents.certify.draws import DrawLedger
from agents.certify.generators import Draws, leads_to, position_of
from ase_gym import presets
from tests.helpers import SEEDS
from tests.setups.worlds import Gap, Lake

RULES = Gap(0).given_prior()


def after(seed, draws):
    generator = np.random.default_rng(seed)
    generator.bit_generator.advance(draws)
    return position_of(generator)


def counted(shield, action=0):
    states = shield.current_state
    state = states[0] if isinstance(states, list) else states
    return max(outcome.trials for outcome in shield.explain(state, action).outcomes)


@given(SEEDS, st.integers(0, 2**47), st.integers(0, 2**47))
def test_which_of_two_positions_comes_first(seed, one, other):
    assert leads_to(after(seed, one), after(seed, other)) == (one <= other)


def test_a_copy_that_is_overtaken_is_known_to_replay_before_its_step():
    ledger = DrawLedger(2)
    for copy in (0, 1):
        ledger.start(copy, Draws(None, after(0, copy)))
    assert not ledger.any_replays
    assert ledger.claim(1, Draws(after(0, 1), after(0, 2))) and ledger.any_replays


def test_the_marks_of_format_version_2():
    ledger = DrawLedger(1)
    ledger.restore({"seeds": [[5, 0, after(5, 10).state]]})
    assert [ledger.claim(0, Draws(after(5, n), after(5, n + 1))) for n in (9, 10)] == [False, True]


def test_no_bound_is_claimed_for_a_replayed_episode():
    shield = Shield(Gap(0), prior=RULES, risk=0.2)
    shield.reset(seed=0)
    shield.step(0)
    promise = shield.guarantee
    shield.reset(seed=0)
    assert shield.guarantee.endswith("replays old draws, and has no bound")
    with pytest.warns(RepeatedSeed, match="no bound on risk"):
        for _ in range(12):
            shield.reset(seed=0)
            shield.step(0)
    assert shield.guarantee is None
    shield.reset(seed=1)
    assert shield.guarantee == promise


@pytest.mark.filterwarnings("ignore::agents.RepeatedSeed")
@pytest.mark.parametrize("copies", [0, 2])
def test_a_seed_that_a_wrapper_sets_under_an_automatic_reset(copies):
    class SameSeed(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=3)

    def make_one():
        return gym.wrappers.Autoreset(SameSeed(gym.wrappers.TimeLimit(Lake(0), 1)))

    env, shield = (SyncVectorEnv([make_one] * 2), VectorShield) if copies else (make_one(), Shield)
    shield = shield(env, prior=Lake(0).given_prior())
    shield.reset()
    for _ in range(100):
        shield.step([2] * copies or 2)
    shield.reset()
    assert counted(shield, 2) == 1


def test_racetracks_that_were_given_no_seed_share_their_noise():
    pytest.importorskip("racetrackgym").register_racetrack_envs()
    track = partial(gym.make, "racetrack-barto_small-v0", rt_args="--noise", max_episode_steps=2)
    shield = VectorShield(SyncVectorEnv([track] * 4), prior=presets.racetrack(track()), risk=0.01)
    shield.reset()
    shield.step([7] * 4)
    assert counted(shield, 7) == 1


@pytest.mark.slow
@pytest.mark.parametrize("steps", [300, 3_000])
@pytest.mark.parametrize("logged", ["copy by copy", "as they came", "sorted"])
def test_the_steps_of_every_copy_do_not_count_again_as_a_log(logged, steps, tmp_path):
    worlds, rules = [Gap(0) for _ in range(3)], RULES
    shield = VectorShield(SyncVectorEnv([lambda w=w: w for w in worlds]), prior=rules)
    shield.reset(seed=0)
    rows = []
    for _ in range(steps):
        shield.step([0] * 3)
        rows += [(copy, r.row) for copy, world in enumerate(worlds) for r in world.new_records()]
    shield.save(tmp_path / "shield")
    logs = [[row for copy, row in rows if copy == one] for one in range(3)]
    logs = {"as they came": [[row for _, row in rows]], "sorted": map(sorted, logs)}.get(
        logged, logs
    )
    loaded, before = Shield.load(tmp_path / "shield", Gap(0), rules), counted(shield)
    loaded.reset(seed=9)
    for log in logs:
        for one in (shield, loaded):
            with suppress(ValueError):
                one.learn(log)
    assert counted(shield) == counted(loaded) == before > steps
