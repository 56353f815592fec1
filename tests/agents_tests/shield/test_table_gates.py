"""The batched gates decide as the plain ones do."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st

from agents import VectorShield
from agents.certify.history import StepHistory
from agents.shield.vector import base
from agents.shield.vector.gates import GateBatch
from agents.shield.vector.table_gates import TableGates
from ase_gym import SafeEnv
from tests.helpers import SEEDS, random_env

COPIES = 4


def _pair(seed, mode, is_false):
    world = random_env(seed, orphans=0.2).world
    if is_false:
        world = replace(world, model=random_env(seed).world.model._replace(
            successors=np.roll(world.model.successors, 1, axis=1)
        ))  # fmt: skip

    def shield():
        make_one = [lambda: gym.wrappers.TimeLimit(SafeEnv(world), 9)]
        return VectorShield(SyncVectorEnv(make_one * COPIES, autoreset_mode=mode), penalty=0.5)

    batched = shield()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(base, "TableGates", GateBatch)
        patch.setattr(base, "TableHistory", StepHistory)
        plain = shield()
    assert (type(batched._gates), type(plain._gates)) == (TableGates, GateBatch)
    return batched, plain


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::agents.PriorContradiction", "ignore::agents.RepeatedSeed")
@settings(max_examples=25)
@given(SEEDS, st.sampled_from(AutoresetMode), st.booleans(), st.sampled_from([0, [0, 0, 1, 2]]))
def test_on_random_runs(seed, mode, is_false, seeds):
    """They draw replacements differently, so the plain gates are asked for the same ones."""
    (batched, plain), rng = _pair(seed, mode, is_false), np.random.default_rng(seed)
    batched.reset(seed=seeds), plain.reset(seed=seeds)
    resetting = np.zeros(COPIES, bool)
    for _ in range(150):
        masks, asked = plain.action_masks(), rng.integers(3, size=COPIES)
        assert np.array_equal(batched.action_masks(), masks) and batched.mode == plain.mode
        obs, rewards, terminated, truncated, info = batched.step(asked)
        same_obs, same_rewards, *same_ends, same_info = plain.step(info["action"])
        refused = ~masks[np.arange(COPIES), asked] & ~resetting
        assert not same_info["replaced"].any() and np.array_equal(info["replaced"], refused)
        assert np.array_equal(obs, same_obs) and np.array_equal([terminated, truncated], same_ends)
        assert np.allclose(rewards, same_rewards - 0.5 * refused)
        for key in ("action_mask", "rescuing", "practising", "stopped"):
            assert np.array_equal(info[key], same_info[key]), key
        assert batched.guarantee == plain.guarantee
        resetting = (terminated | truncated) & (mode is AutoresetMode.NEXT_STEP)
        if mode is AutoresetMode.DISABLED and (ended := terminated | truncated).any():
            for shield in (batched, plain):
                shield.reset(options={"reset_mask": ended.copy()})
    assert np.array_equal(batched.safe_set, plain.safe_set)
    assert np.array_equal(batched._core.history.totals(), plain._core.history.totals())
    assert [batched.explain(0, a).samples for a in range(3)] == [
        plain.explain(0, a).samples for a in range(3)
    ]
