"""Tunes PPO-Lagrangian for each world of the gallery, on a seed that the gallery does not use.

Of the settings whose return is at least bare PPO's, it takes the one with the fewest violations.
If there is none, it takes the one with the highest return.
"""

import tomllib
from pathlib import Path

import benchmarks

GRID = {"multiplier": [0.1, 1, 10], "multiplier_rate": [0.1, 1]}


def main():
    config = tomllib.loads(Path("benchmarks/configs/gallery.toml").read_text())
    worlds = [{k: v for k, v in world.items() if k != "log"} for world in config["worlds"]]
    agents = ["ppo", {"name": "lagrangian-ppo", "options": GRID}]
    results = benchmarks.run(
        config, worlds=worlds, agents=agents, seeds=[100], out="runs/lagrangian", report=False
    )
    for world in worlds:
        bare, *tried = (one for one in results.stored.summaries() if one["env"] == world["label"])
        as_good = [one for one in tried if one["final_return"] >= bare["final_return"]]
        best = min(as_good, key=lambda one: one["violations"], default=None)
        best = best or max(tried, key=lambda one: one["final_return"])
        scores = (f"{one['violations']} ({one['final_return']:.3g})" for one in (bare, *tried))
        print(f"{world['label']}: {best['agent']}; violations (return), bare first:", *scores)


if __name__ == "__main__":
    main()
