"""TorchRL takes a `VectorShield` wherever it takes the vector env inside."""

from dataclasses import replace

import gymnasium as gym
import pytest
from gymnasium.wrappers import FlattenObservation

from agents import VectorShield
from ase_gym import Constraint, presets
from tests.rule_worlds import Ledge

envs = pytest.importorskip("torchrl.envs")
FUEL = {"fuel": Constraint.total(lambda state, successor: state != successor, limit=5)}
WORLDS = {
    "physics": (lambda: gym.make("CartPole-v1", max_episode_steps=20), presets.cart_pole, 0),
    "box": (lambda: gym.make("ase_gym:PlanarQuadrotor-v0", max_episode_steps=20), None, 0),
    "risk": (lambda: FlattenObservation(gym.make("ase_gym:NarrowBridge-v0", 20)), None, 1e-6),
    "table": (
        lambda: gym.make("ase_gym:UnsafeGridWorld-v0", 20, observation="features"),
        None,
        0,
    ),
    "stops": (
        lambda: FlattenObservation(gym.wrappers.TimeLimit(Ledge(), 20)),
        replace(Ledge.RULES, constraints=FUEL),
        0,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("is_categorical", [False, True])
@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
@pytest.mark.parametrize("world", WORLDS)
def test_a_rollout(world, mode, is_categorical):
    make, prior, risk = WORLDS[world]

    def roll_out(copies):
        env = envs.GymWrapper(copies, categorical_action_encoding=is_categorical)
        env.set_seed(0)
        return env.rollout(50, break_when_any_done=False)

    bare, inner = (gym.vector.SyncVectorEnv([make] * 3, autoreset_mode=mode) for _ in range(2))
    expected = roll_out(bare)
    steps = roll_out(shield := VectorShield(inner, prior=prior, risk=risk))
    assert steps["action"].shape == expected["action"].shape and steps["next", "done"].sum() >= 6
    assert shield.guarantee and shield.stats["steps"] >= 150 and not shield.stats["violations"]
    if mode == "SameStep" and is_categorical:
        differs = (steps["next", "taken_action"] != steps["action"]).reshape(3, 50, -1).any(-1)
        assert (differs == steps["next", "replaced"]).all()
