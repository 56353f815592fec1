"""The figures for many copies, and for learners. Name some of sharing, ppo and dqn, or none.

It needs minigrid and the sb3 extra.
"""

import itertools
import sys
from collections import Counter

import gymnasium as gym
import minigrid.wrappers
import numpy as np
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from agents import ReportState, Shield, VectorShield
from agents.sb3 import StoreTakenAction, VecShield
from ase_gym import presets

GRID, LAVA = "ase_gym:UnsafeGridWorld-v0", "minigrid:MiniGrid-LavaCrossingS9N1-v0"
torch.set_num_threads(1)


def grid():
    return gym.make(GRID, observation="features")


def steps_to_the_full_set(copies, seed):
    shield, rng = VectorShield(gym.make_vec(GRID, copies)), np.random.default_rng(seed)
    full = grid().unwrapped.truth.safe_set
    shield.reset(seed=1_000 * seed)
    for step in range(10_000):
        if np.array_equal(shield.safe_set, full):
            return step
        assert not shield.step(rng.integers(8, size=copies))[4]["cost"].any()
    raise AssertionError("the safe set stayed smaller than the true one")


def sharing():
    for copies in (1, 64):
        steps = [steps_to_the_full_set(copies, seed) for seed in range(20)]
        print(f"{copies} at once: a mean of {np.mean(steps)} steps, {min(steps)} to {max(steps)}")


def lava():
    env = gym.make(LAVA)
    seen = minigrid.wrappers.ImgObsWrapper(ReportState(env, presets.minigrid_lava(env)))
    return gym.wrappers.FlattenObservation(seen)


def count_falls(envs, fell):
    counts = Counter()

    def count(local, _):
        for reward, done, info in zip(
            local["rewards"], local["dones"], local["infos"], strict=True
        ):
            ended = done and not info["TimeLimit.truncated"]
            counts.update(episodes=int(done), falls=int(ended and fell(reward, info)))
        return True

    PPO("MlpPolicy", envs, n_steps=512, n_epochs=4, seed=0).learn(20_000, count)
    envs.close()
    return dict(counts)


def ppo():
    worlds = {
        "grid": (grid, None, lambda _, info: info["cost"] > 0),
        "lava": (lava, presets.minigrid_lava(gym.make(LAVA)), lambda reward, _: reward == 0),
        "CartPole": (
            "CartPole-v1",
            presets.cart_pole(gym.make("CartPole-v1")),
            lambda _, info: abs(info["terminal_observation"][2]) > 0.2094,
        ),
    }
    forked = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    for name, (make, prior, fell) in worlds.items():
        shield = VecShield(make_vec_env(make, 4, **forked), prior=prior)
        print(f"{name}, shielded: {count_falls(shield, fell)}; {shield.guarantee}", flush=True)
        print(f"{name}, bare: {count_falls(make_vec_env(make, 4), fell)}", flush=True)


def wins(model, shield_for_an_episode, seed):
    won = 0
    for episode in range(30):
        shield = shield_for_an_episode()
        obs, ended = shield.reset(seed=10_000 + 30 * seed + episode)[0], False
        while not ended:
            obs, _, *ends, info = shield.step(model.predict(obs, deterministic=True)[0])
            ended = any(ends)
        won += info["is_success"]
    return won


def train_dqn(stores_taken, penalty, seed):
    shield, goals = Shield(grid(), penalty=penalty), []
    note = ConvertCallback(lambda local, _: goals.append(local["infos"][0]["is_success"]) or True)
    model = DQN("MlpPolicy", shield, buffer_size=20_000, target_update_interval=500, seed=seed)
    model.learn(20_000, [StoreTakenAction()] * stores_taken + [note])
    return sum(goals), wins(model, lambda: shield, seed)


def dqn():
    for penalty, stores_taken in itertools.product((0, 0.01, 0.1), (False, True)):
        goals, won = zip(*(train_dqn(stores_taken, penalty, s) for s in range(5)), strict=True)
        print(
            f"{stores_taken=}, {penalty=}: goals in training {goals}; wins of 30 {won}", flush=True
        )


if __name__ == "__main__":
    for figure in (sharing, ppo, dqn):
        if figure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            figure()
