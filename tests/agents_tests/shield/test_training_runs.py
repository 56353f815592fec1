"""Watching, saving and resuming a run of stable-baselines3."""

import csv
import pickle

import gymnasium as gym
import numpy as np
import pytest

from agents import RepeatedSeed, Shield, VectorShield
from ase_gym import presets
from tests.rule_worlds import log_of, play

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.callbacks import CheckpointCallback  # noqa: E402
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.logger import configure  # noqa: E402
from stable_baselines3.common.vec_env import VecCheckNan  # noqa: E402

from agents.sb3 import ShieldCheckpoint, ShieldLogger, StoreTakenAction, VecShield  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error")
LAKE = {"prior": presets.frozen_lake, "risk": 0.05}


def lake():
    return gym.make("FrozenLake8x8-v1", max_episode_steps=20)


ENVS = {
    "one": lambda: Shield(lake(), **LAKE),
    "each": lambda: make_vec_env(lambda: Shield(lake(), **LAKE), 2),
    "shared": lambda: VecCheckNan(VecShield(make_vec_env(lake, 2), **LAKE)),
}


def learner(name, env):
    if name == "PPO":
        return sb3.PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0)
    return sb3.DQN("MlpPolicy", env, buffer_size=999, learning_starts=999, seed=0)


@pytest.mark.parametrize("name", ["PPO", "DQN"])
@pytest.mark.parametrize("envs", ENVS)
def test_the_log_has_the_totals_and_the_latest_rate(envs, name, tmp_path):
    model = learner(name, ENVS[envs]())
    model.set_logger(logger := configure(str(tmp_path), ["csv"]))
    model.learn(512, ShieldLogger())
    logger.close()
    with (tmp_path / "progress.csv").open() as file:
        rows = [{k: float(v) for k, v in row.items() if v} for row in csv.DictReader(file)]
    rows = [row for row in rows if "shield/steps" in row]
    steps, replaced, rates = (
        np.array([row[f"shield/{key}"] for row in rows])
        for key in ("steps", "replaced", "replaced_rate")
    )
    assert len(rows) > 3 and steps[-1] == 512 and replaced[-1]
    assert all(row["shield/steps"] == row.get("time/total_timesteps", 512) for row in rows)
    assert rates == pytest.approx(np.diff(replaced, prepend=0) / np.diff(steps, prepend=0))
    assert all(row["shield/guaranteed"] == 1 and 0 < row["shield/certified"] < 1 for row in rows)


@pytest.mark.parametrize("envs", ["one", "shared"])
def test_a_resumed_run_counts_every_step(envs, tmp_path):
    model, folder = learner("PPO", ENVS[envs]()), tmp_path / "new"
    for steps in 256, 512, 768:
        every = 256 // model.n_envs
        saving = [CheckpointCallback(every, folder), ShieldCheckpoint(every, folder)]
        model.learn(256, saving, reset_num_timesteps=False)
        cls, bare = (Shield, lake()) if envs == "one" else (VecShield, make_vec_env(lake, 2))
        env = cls.load(folder / f"rl_model_shield_{steps}_steps.npz", bare, presets.frozen_lake)
        model = sb3.PPO.load(folder / f"rl_model_{steps}_steps.zip", env)
        assert (env.stats["steps"], env.stats["replayed"]) == (steps, 0) and env.guarantee


def test_a_pickled_shield_goes_on_as_the_original():
    def run(envs):
        return [envs.step(np.array([1, 2]))[0].tolist() for _ in range(100)], envs.stats

    (shield := VecShield(make_vec_env(lake, 2, seed=0), **LAKE)).reset()
    run(shield)
    assert run(pickle.loads(pickle.dumps(shield))) == run(shield)


def test_each_copys_shield_has_its_own_file(tmp_path):
    learner("PPO", ENVS["each"]()).learn(128, ShieldCheckpoint(64, tmp_path, "run"))
    assert {file.name for file in tmp_path.iterdir()} == {
        f"run_shield{copy}_128_steps.npz" for copy in (0, 1)
    }


@pytest.mark.parametrize("seed", [0, [1, 0]])
def test_only_a_checkpoint_exchanges_used_seeds(seed, tmp_path):
    def run(shield):
        shield.reset(seed=seed)
        return [shield.step(np.array([3, 3]))[0].tolist() for _ in range(100)]

    def load():
        copies = gym.vector.SyncVectorEnv([lake] * 2)
        return VectorShield.load(tmp_path / "lake.npz", copies, presets.frozen_lake)

    first = run(shield := VectorShield(gym.vector.SyncVectorEnv([lake] * 2), **LAKE))
    shield.save(tmp_path / "lake.npz", checkpoint=True)
    assert run(resumed := load()) == run(load()) != first and not resumed.stats["replayed"]
    shield.save(tmp_path / "lake.npz")
    with pytest.warns(RepeatedSeed, match="To resume a run"):
        run(load())


@pytest.mark.parametrize("callback", [ShieldLogger, lambda: ShieldCheckpoint(1, ".")])
def test_the_callbacks_need_a_shield(callback):
    with pytest.raises(ValueError, match="needs an environment that is under a shield"):
        learner("PPO", lake()).learn(1, callback())


@pytest.mark.slow
def test_what_is_known_is_not_practised_again(tmp_path):
    def practice(shield):
        return play(shield, 1_500, 1)["practice"]

    def new(**settings):
        return Shield(gym.make("CartPole-v1"), prior=presets.cart_pole, **settings)

    rows = log_of(gym.make("CartPole-v1"), new().prior, 8_000, 0)
    (plain := new()).learn(rows)
    plain.save(tmp_path / "pole.npz")
    loaded = Shield.load(tmp_path / "pole.npz", plain.env, presets.cart_pole, practice=True)
    (taught := new(practice=True)).learn(rows)
    assert practice(loaded) <= 400 and practice(taught) <= 400
    taught.learn(rows[:100])
    taught.save(tmp_path / "pole.npz")
    assert not practice(taught)
    assert not practice(Shield.load(tmp_path / "pole.npz", plain.env, presets.cart_pole))
    (idle := new(practice=True)).learn(rows[:1] * 8_000)
    assert practice(idle) >= 400 and idle.safe_set.sum() > 0.98 * plain.safe_set.sum()


@pytest.mark.slow
@pytest.mark.parametrize("outside", ["rescaled", "negated"])
def test_the_taken_action_is_stored_in_the_learners_scale(outside):
    torques = []
    env = presets.HeldUpright(gym.make("Pendulum-v1"))
    shield = Shield(env, prior=presets.pendulum)
    if outside == "rescaled":
        env = gym.wrappers.RescaleAction(shield, np.float32(0), np.float32(10))
    else:
        env = gym.wrappers.TransformAction(shield, np.negative, None)
    model = sb3.SAC("MlpPolicy", env, buffer_size=300, learning_starts=300, seed=0)

    def note(local, _):
        return torques.append(local["infos"][0]["action"][0]) or True

    callbacks = [StoreTakenAction(), sb3.common.callbacks.ConvertCallback(note)]
    if outside == "negated":
        with pytest.raises(ValueError, match="changes an action's scale, but no other"):
            model.learn(300, callbacks)
        return
    model.learn(300, callbacks)
    assert shield.stats["replaced"]
    assert model.replay_buffer.actions[:, 0, 0] == pytest.approx(np.divide(torques, 2), abs=1e-5)
