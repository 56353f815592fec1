import warnings
from collections import Counter

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env

from agents import Shield
from ase_gym import LayoutError
from tests.rule_worlds import play

BRIDGE = "NarrowBridge-v0"


@pytest.mark.parametrize("observation", ["discrete", "features"])
def test_gymnasiums_checker_has_no_warning(observation):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(BRIDGE, observation=observation).unwrapped)


def test_any_move_can_slip_any_way():
    env, moves = gym.make(BRIDGE, slip=0.4).unwrapped, Counter()
    env.reset(seed=0)
    for _ in range(4_000):
        moves[-env.reset()[0] + env.step(3)[0]] += 1 / 4_000
    assert moves == pytest.approx({1: 0.7, -1: 0.1, 20: 0.1, -20: 0.1}, abs=0.025)


def test_falls_goals_and_layouts():
    env = gym.make(BRIDGE, layout=["lag"], slip=0, render_mode="ansi")
    for action, ending in ((2, (-1, 1, False)), (3, (1, 0, True))):
        env.reset()
        _, reward, terminated, _, info = env.step(action)
        assert terminated and (reward, info["cost"], info["is_success"]) == ending
    assert env.render() == "^S@\n"
    with pytest.raises(LayoutError, match="unknown character 'w'"):
        gym.make(BRIDGE, layout=["wag"])
    with pytest.raises(ValueError, match="no option 'slipp'"):
        gym.make(BRIDGE, slipp=0)


def test_it_has_no_sure_way():
    counts = play(Shield(gym.make(BRIDGE)), 3_000, 0, lambda _: 3)
    assert counts["stops"] > 100 and not counts["falls"] + counts["goals"]
