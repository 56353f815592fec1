"""What we read of other libraries that they do not promise. Each test fails when its part goes."""

import ast
import re

import gymnasium as gym
import numpy as np
import pytest

from agents.shield import statistics
from ase_gym.common import compiled
from ase_gym.common.wrapper_stack import time_limit
from tests.helpers import ROOT
from tests.point_robots import task

TESTED = {
    *("_max_episode_steps", "_stats_key", "_add_info", "_seeds", "_options", "_get_indices"),
    *("_cache", "_cache_file", "_impl", "_init_setup_model", "_init_jnt_sensors"),
}
# These are ours, or are the documented members of a named tuple.
NOT_FOREIGN = {"_fields", "_make", "_replace", "_asdict", "_layers"}


def lake():
    return gym.make("FrozenLake-v1")


def private_names_read(source):
    """Yield the private names that are read from other objects, or past the linter."""
    for node in ast.walk(ast.parse(source)):
        is_lookup = isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr")
        if is_lookup and isinstance(node.args[1], ast.Constant):
            yield from re.findall(r"^_[a-z]\w*", node.args[1].value)
    for line in source.splitlines():
        if "noqa: SLF001" in line:
            yield from re.findall(r"(?<!self)\.(_[a-z]\w*)", line)


def test_no_other_private_name_is_read():
    sources = [
        path for top in ("ase_gym", "agents", "benchmarks") for path in (ROOT / top).rglob("*.py")
    ]
    found = {name for path in sources for name in private_names_read(path.read_text("utf-8"))}
    assert "_max_episode_steps" in found
    assert found - NOT_FOREIGN <= TESTED


def test_the_limit_of_a_time_limit():
    assert time_limit(gym.wrappers.TimeLimit(lake().unwrapped, 7)) == 7


def test_the_key_of_episode_statistics():
    single = gym.wrappers.RecordEpisodeStatistics(lake(), stats_key="mine")
    many = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec("CartPole-v1"), stats_key="all")
    assert statistics.keys_of([single, many]) == ["mine", "all"]


def test_the_counters_of_episode_statistics():
    single = gym.wrappers.RecordEpisodeStatistics(lake())
    single.reset(seed=0)
    single.step(0)
    assert single.episode_lengths == 1
    many = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec("CartPole-v1", 2))
    many.reset(seed=0)
    assert all(np.shape(getattr(many, name)) == (2,) for name in statistics._BY_COPY)


def test_how_a_vector_env_gathers_infos():
    infos = gym.make_vec("FrozenLake-v1", 2, "sync")._add_info({}, {"length": 3}, 1)
    assert infos["length"].tolist() == [0, 3] and infos["_length"].tolist() == [False, True]


def test_where_sb3_keeps_seeds_and_options_for_the_next_reset():
    envs = pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv([lake] * 2)
    envs.seed(5)
    envs.set_options({"level": 1})
    assert envs._seeds == [5, 6] and envs._options == [{"level": 1}] * 2
    assert list(envs._get_indices(None)) == [0, 1] and list(envs._get_indices(1)) == [1]


def test_the_counters_of_sb3s_monitor():
    monitor = pytest.importorskip("stable_baselines3.common.monitor").Monitor(lake())
    monitor.reset(seed=0)
    monitor.step(0)
    assert (monitor.rewards, monitor.total_steps, monitor.needs_reset) == ([0], 1, False)
    assert monitor.info_keywords == ()


def test_the_argument_by_which_sb3_puts_off_building_a_model():
    model = pytest.importorskip("stable_baselines3").PPO(
        "MlpPolicy", lake(), _init_setup_model=False
    )
    assert not hasattr(model, "policy")


def test_numba_asks_our_cache_for_its_kernels(monkeypatch):
    asked = []
    load = compiled.KernelCache.load_overload
    monkeypatch.setattr(
        compiled.KernelCache,
        "load_overload",
        lambda *arguments: asked.append(arguments) or load(*arguments),
    )
    assert compiled.kernel(double)(2) == 4 and asked


def double(number):
    return 2 * number


@pytest.mark.safety_gymnasium
def test_the_list_of_a_robots_sensors():
    assert task("CarGoal0").unwrapped.task.agent.sensor_info.ballquat_names == ["ballquat_rear"]
