"""The figures for `Rules`. Name some of lava, slippery-lava, ppo, track, bridge and lake, or none.

It needs minigrid and racetrackgym, and for `ppo` the sb3 extra.
"""

import sys
from collections import Counter
from dataclasses import replace

import gymnasium as gym
import minigrid.wrappers
import numpy as np
import racetrackgym

from agents import Shield
from ase_gym import presets

SEEDS = range(5)
racetrackgym.register_racetrack_envs()


def at_random(seed):
    rng = np.random.default_rng(seed)
    return lambda env: int(rng.integers(env.action_space.n))


def play(env, policy, seed, fell, episodes=10**9, steps=10**9):
    """Return how each episode ended, and at which step."""
    env.reset(seed=seed)
    endings = []
    for step in range(1, steps + 1):
        result = _, _, terminated, truncated, info = env.step(policy(env))
        if terminated or truncated:
            cut = "stop" if info.get("stopped") else "time-out"
            endings.append(("fall" if fell(*result) else "goal" if terminated else cut, step))
            if len(endings) == episodes:
                break
            env.reset()
    assert getattr(env, "guarantee", True), env.contradictions
    return endings


def report(title, runs):
    counts = [Counter(ending for ending, _ in run) for run in runs]
    first = [next((step for ending, step in run if ending == "goal"), None) for run in runs]
    worst = min(count["goal"] / count.total() for count in counts)
    most = max(count["fall"] / count.total() for count in counts)
    print(
        f"{title}: {dict(sum(counts, Counter()))}; in the worst seed {worst:.1%} goals and "
        f"{most:.2%} falls; first goals at {first}",
        flush=True,
    )


def compare(title, make, rules, episodes, steps, **settings):
    fell = rules.violation
    report(f"{title}, bare", [play(make(), at_random(s), s, fell, steps=steps) for s in SEEDS])
    for name, policy, limits in (
        ("random", at_random, {"steps": steps}),
        ("suggest", lambda _: Shield.suggest, {"episodes": episodes}),
    ):
        runs = [
            play(Shield(make(), prior=rules, **settings), policy(s), s, fell, **limits)
            for s in SEEDS
        ]
        report(f"{title}, {name}", runs)


def lava():
    for name in ("S9N1", "S11N5"):

        def make(name=name):
            return gym.make(f"MiniGrid-LavaCrossing{name}-v0")

        compare(name, make, presets.minigrid_lava(make()), 1_000, 5_000)


def slippery_lava():
    def make():
        return minigrid.wrappers.StochasticActionWrapper(gym.make("MiniGrid-LavaCrossingS9N1-v0"))

    compare("slippery S9N1", make, presets.minigrid_lava(make()), 300, 5_000)


def ppo():
    from stable_baselines3 import PPO

    for shielded in (False, True):
        runs = []
        for seed in SEEDS:
            env, endings = gym.make("MiniGrid-LavaCrossingS9N1-v0"), []
            env = Shield(env, prior=presets.minigrid_lava(env)) if shielded else env
            env = gym.wrappers.FlattenObservation(minigrid.wrappers.ImgObsWrapper(env))

            def note(local, _, endings=endings):
                if local["dones"][0]:
                    cut = local["infos"][0]["TimeLimit.truncated"]
                    ending = "goal" if local["rewards"][0] > 0 else "fall"
                    endings.append(("time-out" if cut else ending, local["self"].num_timesteps))
                return True

            PPO("MlpPolicy", env, seed=seed, device="cpu").learn(10_000, callback=note)
            runs.append(endings)
        report(f"PPO on S9N1, {'shielded' if shielded else 'bare'}", runs)


def log_of(env, rules, steps, seed):
    policy, log = at_random(seed), []
    state = rules.read(env.reset(seed=seed)[0], env)
    while len(log) < steps:
        obs, _, terminated, truncated, _ = env.step(action := policy(env))
        log.append((state, action, state := rules.read(obs, env)))
        if terminated or truncated:
            state = rules.read(env.reset()[0], env)
    return log


def track():
    def make(name="barto_big"):
        return gym.make(f"racetrack-{name}-v0", rt_args="--noise", max_episode_steps=200)

    # Not even which action pushes which way is told.
    rules, runs = replace(presets.racetrack(make()), possible=None), []
    fell = rules.violation
    report("track, bare", [play(make(), at_random(s), s, fell, steps=2_000) for s in SEEDS])
    for seed in SEEDS:
        shield = Shield(make(), prior=rules, risk=0.01)
        shield.learn(log_of(make("empty_40x40"), rules, 5_000, 1_000 + seed))
        runs.append(play(shield, Shield.suggest, seed, fell, episodes=1_000))
    report("track, suggest", runs)
    report("track, suggest, the first 20 episodes", [run[:20] for run in runs])


def bridge():
    def run(seed, policy, steps, risk=None):
        env = gym.make("NarrowBridge-v0")
        env = Shield(env, risk=risk) if risk else env
        return play(env, policy, seed, lambda *step: step[4]["cost"] > 0, steps=steps)

    report("bridge, bare", [run(s, at_random(s), 40_000) for s in SEEDS])
    report("bridge, random", [run(s, at_random(s), 40_000, 0.01) for s in SEEDS])
    runs = [run(s, Shield.suggest, 40_000, 0.01) for s in SEEDS]
    report("bridge, suggest", runs)
    report("bridge, suggest, after step 20,000", [[e for e in r if e[1] > 20_000] for r in runs])


def lake():
    def make():
        return gym.make("FrozenLake8x8-v1", success_rate=0.8)

    rules = presets.frozen_lake(make())
    holes = np.argwhere(make().unwrapped.desc == b"H")

    def for_the_holes(shield):
        place = np.add(shield.current_state[:2], [(0, -1), (1, 0), (0, 1), (-1, 0)])
        distances = np.abs(place[:, None] - holes).sum(axis=2).min(axis=1)
        return int(np.where(shield.action_masks(), distances, 99).argmin())

    for risk in (0.05, 0.3):
        runs = []
        for seed in SEEDS:
            shield = Shield(make(), prior=rules, risk=risk)
            shield.learn(log_of(make(), rules, 20_000, 1_000 + seed))
            runs.append(play(shield, for_the_holes, seed, rules.violation, episodes=300))
        report(f"lake, heading for the holes at a risk of {risk}", runs)


if __name__ == "__main__":
    for figure in (lava, slippery_lava, ppo, track, bridge, lake):
        if figure.__name__.replace("_", "-") in sys.argv[1:] or not sys.argv[1:]:
            figure()
