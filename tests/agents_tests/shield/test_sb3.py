import warnings

import gymnasium as gym
import numpy as np
import pytest

from agents import Shield
from tests.helpers import GRID, IDS

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")
from stable_baselines3.common.env_checker import check_env  # noqa: E402
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.vec_env import SubprocVecEnv  # noqa: E402


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("observation", ["discrete", "features"])
@pytest.mark.parametrize("wrap", [lambda env: env, Shield], ids=["bare", "shielded"])
def test_sb3s_checker_has_no_warning(env_id, observation, wrap):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(wrap(gym.make(env_id, observation=observation)), skip_render_check=False)
    assert not caught


@pytest.mark.parametrize("env_id", IDS)
def test_make_vec_env(env_id):
    envs = make_vec_env(f"ase_gym:{env_id}", 2, seed=0)
    envs.reset()
    assert envs.step(np.zeros(2, int))[3][0]["cost"] == 0 and envs.render().ndim == 3


def train(algorithm, envs, steps, **options):
    infos = []
    model = algorithm("MlpPolicy", envs, seed=0, device="cpu", **options)
    before = [weights.clone() for weights in model.policy.parameters()]
    model.learn(steps, callback=lambda local, _: infos.extend(local["infos"]) or True)
    assert any(
        (old != new).any() for old, new in zip(before, model.policy.parameters(), strict=True)
    )
    envs.close()
    return {
        key: sum(info.get(key, 0) for info in infos) for key in ("cost", "is_success", "replaced")
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (sb3.PPO, {"n_steps": 256, "n_epochs": 2}),
        (sb3.DQN, {"exploration_fraction": 1.0}),
        (contrib.MaskablePPO, {"n_steps": 256, "n_epochs": 2}),
    ],
)
def test_shielded_training_has_no_violation(algorithm, options):
    envs = make_vec_env(GRID, 2, wrapper_class=Shield, env_kwargs={"observation": "features"})
    totals = train(algorithm, envs, 3_000, **options)
    assert totals["cost"] == 0 and totals["is_success"] > 0
    assert (totals["replaced"] == 0) == (algorithm is contrib.MaskablePPO)


def test_bare_training_has_violations():
    assert train(sb3.PPO, make_vec_env(GRID, 2), 512, n_steps=256, n_epochs=1)["cost"] > 10


@pytest.mark.slow
def test_in_spawned_workers():
    spawned = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "spawn"}}
    envs = make_vec_env(f"ase_gym:{GRID}", 2, wrapper_class=Shield, **spawned)
    assert train(contrib.MaskablePPO, envs, 256, n_steps=128, n_epochs=1)["cost"] == 0
