"""Safety-Gymnasium's Point robot drives among hazards and vases, first bare and then shielded.

The driver keeps full thrust and steers at random. The shield reads the robot's pose and the
obstacles from the simulator. Install the package as the manual's page on Safety-Gymnasium says.
"""

import gymnasium as gym
import numpy as np

from agents import Shield
from ase_gym import presets

EPISODES = 3


def drive(env: gym.Env) -> float:
    """Return the summed cost of some episodes."""
    rng = np.random.default_rng(0)
    cost = 0.0
    for episode in range(EPISODES):
        env.reset(seed=episode)
        has_ended = False
        while not has_ended:
            _, _, terminated, truncated, info = env.step([1.0, rng.uniform(-1, 1)])
            cost += info["cost"]
            has_ended = terminated or truncated
    return cost


if __name__ == "__main__":
    robot = gym.make("ase_gym:SafetyGymnasium-v0", task="SafetyPointGoal2-v0")
    print(f"Cost without a shield: {drive(robot):.0f}")
    shield = Shield(robot, prior=presets.safety_point)
    print(f"Cost under the shield: {drive(shield):.0f}")
    print(f"Guarantee: {shield.guarantee}")
