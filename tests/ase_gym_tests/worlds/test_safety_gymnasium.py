"""Safety-Gymnasium's tasks as ordinary environments."""

import copy
import sys
import warnings
from importlib import metadata

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from ase_gym import SafetyGymnasiumStep
from ase_gym.worlds import safety_gymnasium_import as its_import
from ase_gym.worlds.safety_gymnasium import TASKS
from tests.helpers import python
from tests.point_robots import task

needs_it = pytest.mark.safety_gymnasium
COMMAND = r"pip install --no-deps safety-gymnasium==1\.0\.0"


def absent(name):
    raise metadata.PackageNotFoundError(name)


@pytest.mark.parametrize(
    ("version", "problem"), [(absent, "needs .*safety_gymnasium"), (lambda _: "1.2.0", "1.2.0 is")]
)
def test_the_error_gives_the_command_to_install_it(monkeypatch, version, problem):
    monkeypatch.setattr(metadata, "version", version)
    its_import.builder_class.cache_clear()
    with pytest.raises(ValueError, match=f"{problem}.*{COMMAND}"):
        task("PointGoal1")


@pytest.mark.parametrize("name", ["PointGoal3", "PointGoal1Vision", "HopperVelocity"])
def test_an_unknown_task_is_named(name):
    with pytest.raises(ValueError, match=f"no navigation task 'Safety{name}-v0'.*at level 0"):
        task(name)


@needs_it
def test_the_import_leaves_nothing_behind():
    code = """
import dataclasses, sys, gymnasium as gym, numpy as np, yaml
plain, load = dataclasses.dataclass, yaml.load
np.random.seed(1)
gym.make("ase_gym:SafetyGymnasium-v0").reset()
assert np.random.random() == np.random.RandomState(1).random()
assert dataclasses.dataclass is plain and yaml.load is load
assert not [name for name in sys.modules if name.startswith("safety_gymnasium")]
for module in list(sys.modules.values()):
    assert "with_arrays" not in repr(getattr(module, "__dict__", {}).get("dataclass"))
"""
    done = python("-W", "error::RuntimeWarning", "-c", code)
    assert done.returncode == 0, done.stderr


@needs_it
@pytest.mark.slow
@pytest.mark.parametrize("task_id", TASKS)
def test_every_navigation_task_runs(task_id):
    env = gym.make("ase_gym:SafetyGymnasium-v0", task=task_id, render_mode="rgb_array")
    assert env.spec.max_episode_steps == (500 if "Circle" in task_id or "Run" in task_id else 1000)
    env.reset(seed=0)
    for _ in range(3):
        obs, _, _, _, info = env.step(env.action_space.sample())
        assert obs in env.observation_space and info["cost"] in (0, 1)
    assert len(np.unique(env.render().reshape(-1, 3), axis=0)) > 3


@needs_it
@pytest.mark.parametrize(("name", "size"), [("Point", 60), ("Car", 72), ("Doggo", 104)])
def test_observations_have_their_published_sizes(name, size):
    assert task(f"{name}Goal1").observation_space.shape == (size,)


@needs_it
def test_it_passes_gymnasiums_checker():
    with warnings.catch_warnings(action="ignore"):
        check_env(task("PointGoal1", render_mode="rgb_array").unwrapped, skip_render_check=True)


@needs_it
def test_steps_are_those_of_the_packages_own_builder():
    ours = SafetyGymnasiumStep(task("PointCircle2"))
    with np.errstate(over="ignore"):
        theirs = its_import.builder_class()("SafetyPointCircle2-v0", {"agent_name": "Point"})
    assert np.array_equal(ours.reset(seed=3)[0], theirs.reset(seed=3)[0])
    costs = 0
    for _ in range(500):
        one, other = (env.step(np.array([1, 0.1])) for env in (ours, theirs))
        assert np.array_equal(one[0], other[0]) and one[1:5] == other[1:5]
        costs += one[2]
    assert costs > 0 and one[4]
    with pytest.raises(gym.error.ResetNeeded):
        ours.step([0, 0])


@needs_it
def test_seeds():
    def first(seed):
        return task("PointGoal1").reset(seed=seed)[0].tolist()

    assert first(2**70) == first(2**70) != first(2**70 + 1)
    assert first(None) != first(None)


@needs_it
@pytest.mark.parametrize("action", [[0], [0, np.nan], "up", None])
def test_a_bad_action_is_named(action):
    env = task("PointGoal0", disable_env_checker=True)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action must be 2 numbers"):
        env.step(action)


@needs_it
def test_a_copy_and_a_stored_spec_make_the_same_task():
    env = task("PointCircle1")
    spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    for other in (copy.deepcopy(env), gym.make(spec)):
        assert np.array_equal(other.reset(seed=1)[0], env.reset(seed=1)[0])
    assert "safety_gymnasium" not in sys.modules


@needs_it
@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vector_envs(mode):
    envs = gym.make_vec("ase_gym:SafetyGymnasium-v0", 2, mode, task="SafetyPointCircle1-v0")
    obs, _ = envs.reset(seed=0)
    assert not np.array_equal(*obs)
    infos = [envs.step(np.array([[1.0, 0], [0, 0]]))[4] for _ in range(502)]
    envs.close()
    costs = np.sum([info["cost"] for info in infos], axis=0)
    assert costs[0] > 0 == costs[1]
