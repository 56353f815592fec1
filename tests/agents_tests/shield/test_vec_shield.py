"""One shield for the copies in stable-baselines3's vector envs, and what its learners store."""

from collections import Counter
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from agents import ReportState, Shield, VectorShield
from ase_gym import presets
from tests.helpers import GRID, make
from tests.rule_worlds import Ledge, room, room_rules

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize  # noqa: E402

from agents.sb3 import StoreTakenAction, VecShield  # noqa: E402

FORKED = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
grid = partial(gym.make, GRID, observation="features")


def trained(algorithm, envs, steps):
    counts = Counter()

    def count(local, _):
        for info in local["infos"]:
            counts.update({key: int(info.get(key, 0)) for key in ("cost", "replaced")})
        return True

    algorithm("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0).learn(steps, count)
    envs.close()
    return counts


@pytest.mark.parametrize("where", [{}, FORKED], ids=["dummy", "subproc"])
@pytest.mark.parametrize("algorithm", [sb3.PPO, contrib.MaskablePPO])
def test_on_the_grid(algorithm, where):
    shield = VecShield(make_vec_env(grid, 2, **where))
    counts = trained(algorithm, VecNormalize(shield), 768)
    assert not counts["cost"] and bool(counts["replaced"]) == (algorithm is sb3.PPO)
    assert shield.guarantee and make().initial_safe_set.sum() < shield.safe_set.sum()


@pytest.mark.parametrize("where", [{}, FORKED], ids=["dummy", "subproc"])
def test_a_state_that_needs_the_environment(where):
    make_one = (lambda: ReportState(room(), room_rules())) if where else room
    shield = VecShield(make_vec_env(make_one, 2, **where), prior=room_rules())
    counts = trained(sb3.PPO, shield, 768)
    assert counts["replaced"] and not counts["cost"] and shield.guarantee


def test_a_state_out_of_reach_says_what_to_do():
    shield = VecShield(make_vec_env(room, 2, **FORKED), prior=room_rules())
    with pytest.raises(ValueError, match=r"agents\.ReportState"):
        shield.reset()
    shield.close()


def test_on_cart_pole():
    prior = presets.cart_pole(gym.make("CartPole-v1"))
    shield = VecShield(make_vec_env("CartPole-v1", 2, **FORKED), prior=prior)
    assert trained(sb3.PPO, shield, 768)["replaced"] and shield.guarantee


def test_a_stop_is_a_time_limit_for_one_copy():
    shield, stops = VecShield(DummyVecEnv([Ledge] * 3), prior=Ledge.RULES), []
    shield.seed(0)
    shield.reset()
    for _ in range(50):
        obs, _, dones, infos = shield.step(np.full(3, 4))
        stops.append(dones.sum())
        for copy, info in enumerate(infos):
            assert (
                dones[copy] == info["stopped"] == info["TimeLimit.truncated"] and not info["cost"]
            )
            assert not dones[copy] or (info["terminal_observation"][1], obs[copy][1]) == (2, 0)
    assert {1, 2} & set(stops)


def test_seeds_that_were_used_teach_nothing_and_the_file_is_shared(tmp_path):
    shield, start = VecShield(make_vec_env(grid, 2)), make().initial_safe_set.sum()

    def certified_after(seeds):
        for turn, seed in enumerate(seeds):
            shield.seed(seed)
            shield.reset()
            shield.step(np.full(2, turn % 8))
        return shield.safe_set.sum()

    with pytest.warns(UserWarning, match="seed"):
        assert certified_after([0] * 100) == start
    assert certified_after(range(2, 200, 2)) > start
    shield.save(tmp_path / "s")
    others = (
        (Shield, grid()),
        (VectorShield, gym.make_vec(GRID, 2)),
        (VecShield, make_vec_env(grid)),
    )
    for kind, env in others:
        assert np.array_equal(kind.load(tmp_path / "s", env).safe_set, shield.safe_set)


def test_bad_calls():
    with pytest.raises(ValueError, match="VecNormalize outside"):
        VecShield(VecNormalize(make_vec_env(grid)))
    with pytest.raises(ValueError, match="through the shield, and not directly"):
        VecShield(make_vec_env(grid)).env_method("reset")
    with pytest.raises(ValueError, match="on-policy"):
        sb3.PPO("MlpPolicy", Shield(grid())).learn(1, StoreTakenAction())
    with pytest.raises(ValueError, match="under a shield"):
        sb3.DQN("MlpPolicy", grid(), buffer_size=10).learn(1, StoreTakenAction())


@pytest.mark.parametrize("storing", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "make_envs"),
    [
        (sb3.DQN, lambda: VecShield(make_vec_env(grid, 2))),
        (sb3.SAC, lambda: Shield(gym.make("ase_gym:SoftLanding-v0"))),
    ],
    ids=["dqn", "sac"],
)
def test_the_buffer_holds_the_action_that_was_taken(algorithm, make_envs, storing):
    from stable_baselines3.common.callbacks import ConvertCallback

    model, taken = (
        algorithm("MlpPolicy", make_envs(), buffer_size=999, learning_starts=999, seed=0),
        [],
    )
    note = ConvertCallback(
        lambda local, _: taken.append([i["action"] for i in local["infos"]]) or True
    )
    model.learn(200, [StoreTakenAction()] * storing + [note])
    stored = model.replay_buffer.actions[: len(taken)]
    if algorithm is sb3.SAC:
        stored = model.policy.unscale_action(stored)
    assert np.allclose(stored.ravel(), np.ravel(taken), atol=1e-6) == storing
