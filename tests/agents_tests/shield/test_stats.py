"""`stats`, against what the learner itself can count."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

from agents import Shield, VectorShield
from ase_gym import presets
from tests.rule_worlds import Ledge

WORLDS = {
    "table": (lambda: gym.make("ase_gym:UnsafeGridWorld-v0", max_episode_steps=40), {}),
    "practice": (lambda: gym.make("ase_gym:UnsafeGridWorld-v0"), {"practice": True}),
    "stops": (lambda: gym.wrappers.TimeLimit(Ledge(), 30), {"prior": Ledge.RULES}),
    "risk": (lambda: gym.make("ase_gym:NarrowBridge-v0"), {"risk": 0.5}),
    "equations": (lambda: gym.make("CartPole-v1"), {"prior": presets.cart_pole_on_track}),
}
FLAGS = {
    "replaced": "replaced",
    "practised": "practising",
    "stops": "stopped",
    "violations": "cost",
}


def shielded(world, kind):
    make, settings = WORLDS[world]
    if kind == "one":
        return Shield(make(), **settings)
    if kind == "vector":
        copies = gym.vector.SyncVectorEnv([make] * 3, autoreset_mode="SameStep")
        return VectorShield(copies, **settings)
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from agents.sb3 import VecShield

    return VecShield(vec_env.DummyVecEnv([make] * 3), **settings)


def steps_of(shield, kind, rng):
    """Yield whether each copy's step ended its episode, and its info."""
    if kind == "one":
        *_, terminated, truncated, info = shield.step(rng.integers(shield.action_space.n))
        yield terminated or truncated, info
        _ = (terminated or truncated) and shield.reset()
    elif kind == "sb3":
        yield from zip(*shield.step(rng.integers(shield.action_space.n, size=3))[2:], strict=True)
    else:
        *_, terminated, truncated, info = shield.step(rng.integers(shield.action_space.nvec))
        for copy, ended in enumerate(terminated | truncated):
            told = info["final_info"] if ended else info
            yield ended, {key: told[key][copy] for key in FLAGS.values() if key in told}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["one", "vector", "sb3"])
@pytest.mark.parametrize("world", WORLDS)
def test_the_totals_are_what_the_learner_saw(world, kind, tmp_path):
    shield, rng, seen = shielded(world, kind), np.random.default_rng(0), Counter()
    before = shield.stats
    _ = (shield.seed(0), shield.reset()) if kind == "sb3" else shield.reset(seed=0)
    for _ in range(600):
        for ended, info in steps_of(shield, kind, rng):
            seen.update({name: int(info.get(key, 0)) for name, key in FLAGS.items()})
            seen.update(steps=1, episodes=int(ended))
    stats = shield.stats
    assert {name: stats[name] for name in seen} == seen and seen["replaced"]
    assert stats["guaranteed"] and 0 <= before["certified"] < stats["certified"] <= 1
    shield.save(tmp_path / "shield.npz")
    make, settings = WORLDS[world]
    loaded = Shield.load(tmp_path / "shield.npz", make(), settings.get("prior")).stats
    assert {name: loaded[name] for name in seen} == seen


def test_a_withdrawal_shows():
    shield = Shield(env := gym.make("CartPole-v1"), prior=presets.cart_pole)
    env.unwrapped.theta_threshold_radians = 0.1
    assert (shield.stats["guaranteed"], shield.stats["contradictions"]) == (0, 1)
