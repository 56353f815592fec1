"""Random smooth dynamics in one to three dimensions, with true `Physics`."""

import gymnasium as gym
import numpy as np

from ase_gym import Physics


class Smooth(gym.Env):
    """The change is A·z + B·sin(C·z) + the action's push + noise at its bounds, for z = (x, u)."""

    def __init__(self, seed, size=None, continuous=None):
        rng = np.random.default_rng(seed)
        n = self.size = size or int(rng.integers(1, 4))
        self.continuous = rng.random() < 0.5 if continuous is None else continuous
        width = n + self.continuous
        self.linear = rng.uniform(-0.06, 0.06, (n, width)) - 0.25 * np.eye(n, width)
        self.linear[0, 0], self.linear[0, n:] = 0.1, 0.25
        self.waves, self.pace = rng.uniform(-0.02, 0.02, (n, width)), rng.uniform(1, 3, width)
        self.pushes = np.outer([-0.2, 0, 0.2], np.eye(n)[0]) * (not self.continuous)
        self.noise = rng.choice([0, 0.01], n)
        self.scale, self.shift = 10.0 ** rng.integers(-2, 3, n), rng.choice([0, 3], n)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (n,))
        self.action_space = (
            gym.spaces.Box(-1, 1, (1,)) if self.continuous else gym.spaces.Discrete(3)
        )
        self.low, self.high = self.outer(-np.ones(n)), self.outer(np.ones(n))
        self.rock = self.outer(np.array([[0.6] + [-0.2] * (n - 1), [0.7] + [0.2] * (n - 1)]))

    def outer(self, x):
        """From the unit box to the user's units."""
        return (x + self.shift) * self.scale

    def change(self, state, action):
        z = np.append(state / self.scale - self.shift, action if self.continuous else [])
        push = 0 if self.continuous else self.pushes[action]
        return (self.linear @ z + self.waves @ np.sin(self.pace * z) + push) * self.scale

    def physics(self, **changes):
        n, doubt = self.size, abs(self.waves * self.pace)
        units = self.scale[:, None] / np.append(self.scale, [1] * self.continuous)
        slopes = np.stack([self.linear - doubt, self.linear + doubt], axis=2) * units[..., None]
        middle, rough = self.outer(np.zeros(n)), 0.03 * self.scale
        actions = [np.zeros(1)] if self.continuous else range(3)
        told = {
            "slopes": slopes[:, :n],
            "action_slopes": slopes[:, n:] if self.continuous else None,
            "anchors": [
                (middle, a, self.change(middle, a) - rough, self.change(middle, a) + rough)
                for a in actions
            ],
            "noise": self.noise * self.scale,
            "obstacles": [self.rock],
            "cells": (200, 40, 20)[n - 1],
        }
        return Physics(self.low, self.high, **{**told, **changes})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.outer(self.np_random.uniform(-0.05, 0.05, self.size))
        return self.x.astype(np.float32), {}

    def step(self, action):
        gust = self.np_random.choice([-1, 1], self.size) * self.noise * self.scale
        self.x = self.x + self.change(self.x, action) + gust
        outside = (self.x < self.low).any() or (self.x > self.high).any()
        hurt = bool(outside or ((self.rock[0] <= self.x) & (self.x <= self.rock[1])).all())
        return self.x.astype(np.float32), 0.0, hurt, False, {"cost": float(hurt)}


def push_about(shield, steps, seed=None):
    """Hold one action for a while, to get to the edges. Return the infos."""
    rng, infos = np.random.default_rng(steps), []
    shield.reset(seed=seed)
    shield.action_space.seed(steps)
    for step in range(steps):
        if not step or rng.random() < 0.1:
            action = shield.action_space.sample()
        *_, terminated, truncated, info = shield.step(action)
        infos.append({**info, "terminated": terminated})
        if terminated or truncated:
            shield.reset()
    return infos
