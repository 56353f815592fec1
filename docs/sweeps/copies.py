"""The figures for many copies, and for learners. Name some of sharing and dqn, or none.

It needs the sb3 extra.
"""

import itertools
import sys

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import ConvertCallback

from agents import Shield, VectorShield
from agents.sb3 import StoreTakenAction

GRID = "ase_gym:UnsafeGridWorld-v0"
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
    for figure in (sharing, dqn):
        if figure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            figure()
