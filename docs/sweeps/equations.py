"""The figures for `Equations`. Name some of adversary, nearest, suggest, ppo and pictures.

Run it from a clone as `python -m docs.sweeps.equations`, with the `dev` extra.
"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from agents import Shield
from ase_gym import presets
from tests import equation_systems as systems
from tests.rule_worlds import log_of

STEPS, CORNERS, PPO_STEPS = 100_000, 4, 50_000
IMAGES = Path(__file__).parent.parent / "images"


def adversary():
    """Each run has its constants at another corner of their ranges, and noise at its bounds."""
    for name, (make, policy, nearness) in systems.HAZARDS.items():
        totals, nearest = {"falls": 0, "stops": 0}, []
        for seed in range(CORNERS):
            shield = Shield(env := make(seed), prior=systems.prior_for(env))
            counts, seen = systems.fly(shield, policy(), STEPS // CORNERS, seed)
            assert shield.guarantee, shield.contradictions
            totals = {key: totals[key] + counts[key] for key in totals}
            nearest.append(nearness(seen))
        print(name, totals, "least near of the runs:", np.min(nearest, axis=0).round(3), flush=True)
    shield = Shield(env := systems.acrobot(), prior=systems.ACROBOT)
    shield.learn(log_of(env, systems.ACROBOT, 20, seed=99))
    counts, seen = systems.fly(shield, systems.pumping, STEPS // 10)
    highest = systems.height(np.arctan2(seen[:, [1, 3]], seen[:, [0, 2]]).T).max()
    print("Acrobot", dict(counts), f"highest {highest:.3f}", shield.guarantee)


def nearest():
    for seed in range(CORNERS):
        ours, on_grid = systems.distances_of_replacements(seed, steps=2_000).T
        ratios = f"{ours.mean() / on_grid.mean():.3f}, mean ratio {(ours / on_grid).mean():.3f}"
        print(f"nearest: {len(ours)} replacements, ratio of the means {ratios}", flush=True)


def suggest():
    for seed in range(CORNERS):
        counts, _ = systems.fly(
            Shield(systems.planar(seed)), lambda s, *_: s.suggest(), 10_000, seed
        )
        print("suggest", dict(counts), flush=True)


class Tally(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rows = []

    def step(self, action):
        result = *_, lost, _, info = self.env.step(action)
        self.rows.append((lost, info.get("stopped", 0), info.get("replaced", 0)))
        return result


def ppo():
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import PPO
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    settings = {"plain": 0, "mask": 0, "penalty 0.1": 0.1, "penalty 1": 1, "bare": None}
    for name, penalty in settings.items():
        for seed in range(3):
            env = gym.make("CartPole-v1")
            if penalty is not None:
                env = Shield(env, prior=presets.cart_pole_on_track(env), penalty=penalty)
            algorithm = MaskablePPO if name == "mask" else PPO
            model = algorithm("MlpPolicy", tally := Tally(env), seed=seed).learn(PPO_STEPS)
            lost, stops, replaced = np.array(tally.rows[:PPO_STEPS], float).T
            (alone := Monitor(gym.make("CartPole-v1"))).reset(seed=1_000 + seed)
            earned = evaluate_policy(model, alone, 20)[0]
            shares = replaced.reshape(5, -1).mean(axis=1).round(3)
            print(f"{name}, seed {seed}: lost {lost.sum():.0f}, stops {stops.sum():.0f}", end=", ")
            print(f"replaced by fifths {shares}, return with no shield {earned:.0f}", flush=True)


def pictures():
    from PIL import Image

    shield, frames = Shield(gym.make("PlanarQuadrotor-v0", render_mode="rgb_array")), []
    systems.fly(shield, systems.at_random, 60)
    shield.reset(seed=3)
    while not any(shield.step(shield.suggest())[2:4]):
        frames.append(Image.fromarray(shield.render()).quantize(32))
        if len(frames) == 45:
            shield.picture().savefig(IMAGES / "tube.png", dpi=80)
    first, *rest = frames[::2]
    first.save(IMAGES / "quadrotor.gif", save_all=True, append_images=rest, duration=80, loop=0)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("adversary", "nearest", "suggest", "ppo", "pictures"):
        globals()[part]()
