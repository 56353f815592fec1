"""A start that is not certified is drawn again."""

import gymnasium as gym
import numpy as np
import pytest

from agents import Shield, StartRedrawn, VectorShield
from tests.rule_worlds import Room, room_rules

GOOD, BAD = ("S..", "..G"), ("SL", "LG")
RULES = room_rules(possible=None, tau=None)


def either():
    return gym.wrappers.TimeLimit(Room([GOOD, BAD]), 3)


def starts_of(shield, steps):
    states = []
    for _ in range(steps):
        shield.step(np.zeros(shield.num_envs, int))
        states += shield.current_state
    return {state[2] for state in states}


def test_a_seed_gives_the_same_redraws_and_one_warning():
    def run():
        shield, counts = Shield(either(), prior=RULES), []
        with pytest.warns(StartRedrawn, match="which may make its task look easier") as said:
            for seed in (0, *[None] * 30):
                shield.reset(seed=seed)
                assert shield.current_state[2] == GOOD
                counts.append(shield.stats["redraws"])
        assert len(said) == 1 and shield.guarantee
        return counts

    assert (counts := run()) == run() and 15 < counts[-1] < 60


def test_in_the_end_reset_raises():
    with pytest.raises(ValueError, match=r"is not certified.*Nor was any of 100 more starts"):
        Shield(Room([BAD]), prior=RULES).reset(seed=0)


def test_each_redraw_has_the_options_of_the_reset():
    class Asked(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            asked.append(options)
            return super().reset(seed=seed)

    asked, shield = [], Shield(Asked(either()), prior=RULES)
    with pytest.warns(StartRedrawn):
        for seed in range(10):
            shield.reset(seed=seed, options={"level": 2})
    assert asked == [{"level": 2}] * (10 + shield.stats["redraws"])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_automatic_resets_draw_again_too(mode):
    envs = VectorShield(gym.vector.SyncVectorEnv([either] * 3, autoreset_mode=mode), prior=RULES)
    with pytest.warns(StartRedrawn):
        envs.reset(seed=0)
        assert starts_of(envs, 60) == {GOOD}
    assert envs.guarantee and envs.stats["redraws"] > 20


def test_a_monitor_that_allows_no_early_reset_logs_no_redraw():
    make_vec_env = pytest.importorskip("stable_baselines3.common.env_util").make_vec_env
    from agents.sb3 import VecShield

    inner = make_vec_env(either, 2, seed=0, monitor_kwargs={"allow_early_resets": False})
    envs = VecShield(inner, prior=RULES)
    with pytest.warns(StartRedrawn):
        envs.reset()
        assert starts_of(envs, 60) == {GOOD}
    assert envs.guarantee and envs.stats["redraws"] > 10
    assert sum(sum(env.get_episode_lengths()) for env in inner.envs) > 110
