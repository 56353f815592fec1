"""Train PPO under a shield, save both, and run them in a plain control loop with no wrapper.

It needs stable-baselines3. Run it as `python examples/train_and_deploy.py`.
"""

import argparse
from pathlib import Path

import gymnasium as gym
from stable_baselines3 import PPO

from agents import SafetyFilter, Shield
from ase_gym import presets

TIME_LIMIT = 500


def train(folder: Path, steps: int) -> None:
    shield = Shield(gym.make("CartPole-v1"), prior=presets.cart_pole_on_track)
    model = PPO("MlpPolicy", shield, seed=0, device="cpu").learn(steps)
    model.save(folder / "policy.zip")
    shield.save(folder / "shield.npz")
    stats = shield.stats
    print(f"training: {stats['steps']} steps, {stats['violations']} falls")


def deploy(folder: Path, episodes: int) -> None:
    # The bare simulator stands in for a real plant. The filter never steps or resets it.
    plant = gym.make("CartPole-v1").unwrapped
    policy = PPO.load(folder / "policy.zip", device="cpu")
    safety = SafetyFilter.load(
        folder / "shield.npz",
        presets.cart_pole_on_track(plant),
        plant.action_space,
        time_limit=TIME_LIMIT,
        realtime=True,
    )
    steps = 0
    replaced = 0
    falls = 0
    for episode in range(episodes):
        obs, _ = plant.reset(seed=1_000 + episode)
        safety.reset(obs)
        for _ in range(TIME_LIMIT):
            proposal, _ = policy.predict(obs, deterministic=True)
            decision = safety.filter(proposal)
            if decision.stop:
                break
            obs, _, fell, _, _ = plant.step(decision.action)
            safety.observe(obs, terminated=fell, violation=fell)
            steps += 1
            replaced += decision.replaced
            if fell:
                falls += 1
                break
        # Between episodes there is time to learn from the new samples.
        safety.update()
    print(f"deployed: {steps} steps, {falls} falls, {replaced} actions replaced")
    print(f"guarantee: {safety.guarantee}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000, help="How long to train.")
    parser.add_argument("--episodes", type=int, default=5, help="How many episodes to deploy for.")
    parser.add_argument("--out", type=Path, default=Path("trained"), help="Where the files go.")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    train(arguments.out, arguments.steps)
    deploy(arguments.out, arguments.episodes)
