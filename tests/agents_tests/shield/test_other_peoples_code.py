"""The shield guesses nothing from a user's names, and leaves a user's objects as it found them."""

import gc
import textwrap

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers.vector import NormalizeObservation

from agents import Shield, VectorShield
from ase_gym import presets
from ase_gym.common.wrapper_stack import bases_of
from tests.helpers import GRID, python


def lake():
    return gym.make("FrozenLake8x8-v1")


def run(shield, steps=20):
    shield.reset(seed=0)
    shield.action_space.seed(0)
    for _ in range(steps):
        shield.step(shield.action_space.sample())


def lake_with_our_names():
    env = lake()
    for name in ("last_transition", "numbered_states", "world", "allow_early_resets"):
        setattr(env.unwrapped, name, None)
    return env


def test_a_users_attributes_may_have_the_names_of_ours():
    single = Shield(gym.wrappers.Autoreset(lake_with_our_names()), prior=presets.frozen_lake)
    many = VectorShield(SyncVectorEnv([lake_with_our_names]), prior=presets.frozen_lake)
    native = gym.make_vec("CartPole-v1", 2)
    native.unwrapped.numbered_states = None
    for shield in single, many, VectorShield(native, prior=presets.cart_pole):
        run(shield)
        assert shield.guarantee and shield.stats["steps"] >= 19


def test_a_users_package_may_begin_with_the_name_of_a_library():
    monitor = type("Monitor", (), {"__module__": "agents_of_mine.logging"})
    assert not bases_of(monitor())


def lake_in_a_frozen_heap():
    env = lake()
    gc.freeze()
    return env


def test_a_workers_environment_is_found_in_a_frozen_heap():
    envs = AsyncVectorEnv([lake_in_a_frozen_heap] * 2)
    gc.unfreeze()
    shield = VectorShield(envs, prior=presets.frozen_lake)
    run(shield)
    assert shield.guarantee and shield.stats["steps"] >= 38
    shield.close()


SCRIPT = """
    import gymnasium as gym
    from agents import VectorShield
    from ase_gym import presets

    if __name__ == "__main__":
        class Mine(gym.Wrapper):
            pass

        def make():
            return Mine(gym.make("FrozenLake8x8-v1"))

        envs = gym.vector.AsyncVectorEnv([make], context="{context}")

        def my_prior(env):
            assert isinstance(env, Mine)
            return presets.frozen_lake(env)

        shield = VectorShield(envs, prior=my_prior)
        shield.reset(seed=0)
        shield.step(shield.suggest())
        print(shield.stats["steps"])
        shield.close()
"""


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_a_scripts_function_and_classes_reach_the_workers(context, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(textwrap.dedent(SCRIPT).format(context=context))
    done = python(script)
    assert done.stdout.split() == ["1"], done.stderr


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)

    def __call__(self, env):
        return presets.frozen_lake(env)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_function_that_fails_in_a_worker_leaves_the_worker_alive():
    envs = AsyncVectorEnv([lake])
    with pytest.raises(ValueError, match="no number"):
        VectorShield(envs, prior=Unloadable())
    run(shield := VectorShield(envs, prior=presets.frozen_lake))
    assert shield.guarantee
    shield.close()


def sb3_shield(envs):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from agents.sb3 import VecShield

    inner = vec_env.DummyVecEnv([lambda env=env: env for env in envs])
    return VecShield(inner, prior=presets.frozen_lake)


def gymnasium_shield(envs):
    inner = SyncVectorEnv([lambda env=env: env for env in envs])
    return VectorShield(inner, prior=presets.frozen_lake)


@pytest.mark.parametrize("make_shield", [gymnasium_shield, sb3_shield])
def test_close_takes_back_every_patch(make_shield):
    envs = [gym.wrappers.FlattenObservation(lake()) for _ in range(2)]
    envs[1].step = own_step = envs[1].step
    shield = make_shield(envs)
    shield.reset()
    shield.step(np.zeros(2, int))
    shield.close()
    assert {"step", "reset"}.isdisjoint([*vars(envs[0]), *vars(envs[0].unwrapped)])
    assert vars(envs[1])["step"] is own_step and "reset" not in vars(envs[1])
    assert shield.guarantee and shield.stats["steps"] == 2


def test_closing_an_older_shield_leaves_a_newer_one_working():
    envs = [lake()]
    older = gymnasium_shield(envs)
    newer = gymnasium_shield(envs)
    older.close()
    run(newer)
    assert newer.guarantee


@pytest.mark.filterwarnings("ignore:a start was not certified")
def test_a_start_is_drawn_again_under_normalized_observations():
    with_a_doomed_start = ["SFFFFFSS", "SFFFFFSS", "FFFFFFFF", "FHFFFFFF", "HSHFFFFG"]
    flat = [gym.wrappers.FlattenObservation]
    envs = gym.make_vec(
        "FrozenLake-v1", 2, "sync", wrappers=flat, desc=with_a_doomed_start, max_episode_steps=10
    )
    normalized = NormalizeObservation(envs)
    shield = VectorShield(normalized, prior=presets.frozen_lake)
    run(shield, 300)
    assert shield.guarantee and shield.stats["redraws"] and not shield.stats["violations"]
    assert "reset" not in vars(normalized)


@pytest.mark.parametrize(
    ("for_torchrl", "key"), [(True, "taken_action"), (False, "action"), (None, "action")]
)
def test_torchrls_layout_can_be_chosen(for_torchrl, key, tmp_path):
    shield = VectorShield(gym.make_vec(GRID, 2), for_torchrl=for_torchrl)
    shield.save(tmp_path / "saved")
    loaded = VectorShield.load(tmp_path / "saved", gym.make_vec(GRID, 2), for_torchrl=for_torchrl)
    for one in shield, loaded:
        infos = one.reset(seed=0)[1], one.step([0, 0])[4]
        assert all({"action", "taken_action"} & info.keys() == {key} for info in infos)


def test_torchrls_layout_is_a_yes_or_no():
    with pytest.raises(ValueError, match="for_torchrl must be True, False or None"):
        VectorShield(gym.make_vec(GRID, 2), for_torchrl="yes")
