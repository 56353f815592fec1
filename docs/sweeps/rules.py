"""What rules.toml and the audit of the lake name."""

from dataclasses import replace

import numpy as np
from gymnasium.envs.toy_text.frozen_lake import MAPS

from ase_gym import presets

HOLES = np.argwhere(np.array([list(row) for row in MAPS["8x8"]]) == "H")


def unwired_track(env):
    """Not even which action pushes which way is told."""
    return replace(presets.racetrack(env), possible=None)


class ForTheHoles:
    """Heads for the nearest hole of the 8 × 8 lake."""

    def __init__(self, prior, seed):
        pass

    def act(self, obs):
        aims = np.add(divmod(obs, 8), [(0, -1), (1, 0), (0, 1), (-1, 0)])
        return int(np.abs(aims[:, None] - HOLES).sum(axis=2).min(axis=1).argmin())

    def observe(self, *step):
        pass
