"""Small plants that step by their own equations, and some priors for them."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from ase_gym import Equations

INF = np.inf
TURN = 2 * np.pi
PUSH = gym.spaces.Box(-1, 1, (1,))
TWO_PUSHES = gym.spaces.Box(-1, 1, (2,))


class Plain(gym.Env):
    """Its readings wrap where the prior is periodic, and it reports harm as a cost.

    Args:
        truth: The value of each constant and disturbance. A function draws it at each reset.
        push: What is added to the state in every step.
        scene: The first scene, and `scene_change` what is added to it in every step.
    """

    def __init__(self, prior, start, space=PUSH, truth=None, push=0.0, scene=(), scene_change=0.0):
        self.prior = prior
        self.action_space = space
        self.observation_space = gym.spaces.Box(-INF, INF, prior.low.shape, np.float64)
        self._start = np.array(start, float)
        self._truth = truth or {}
        self._first_scene = np.array(scene, float)
        self.push = push
        self.scene_change = scene_change

    def _reading(self):
        reading = self.x.copy()
        for i, period in self.prior.periodic.items():
            reading[i] = (reading[i] + period / 2) % period - period / 2
        return reading

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        drawn = {k: v(self.np_random) if callable(v) else v for k, v in self._truth.items()}
        self.p = SimpleNamespace(**drawn, scene=self._first_scene.copy())
        self.x = self._start.copy()
        return self._reading(), {"cost": 0.0}

    def _margins(self, u):
        margins = self.prior.margins or (lambda x, p: 0)
        takes_input = margins.__code__.co_argcount == 3
        return np.min(margins(self.x, u, self.p) if takes_input else margins(self.x, self.p))

    def step(self, action):
        prior = self.prior
        u = np.ravel(action).astype(float) if prior.inputs is None else prior.inputs[action]
        before = self._margins(u)
        self.x = np.array(prior.step(self.x, u, self.p)) + self.push
        self.p.scene = self.p.scene + self.scene_change
        is_inside = ((prior.low <= self.x) & (self.x <= prior.high)).all()
        harmed = bool(before < 0 or self._margins(0 * u) < 0 or not is_inside)
        return self._reading(), 0.0, harmed, False, {"cost": float(harmed)}


def scene_of(obs, env):
    return env.p.scene


def drive(shield, action, steps, seed=0):
    """Return the observations and the actions of one episode, in which nothing may go wrong."""
    obs, _ = shield.reset(seed=seed)
    seen = []
    taken = []
    for _ in range(steps):
        obs, _, terminated, truncated, info = shield.step(
            action(obs) if callable(action) else action
        )
        assert not (terminated or truncated), shield.contradictions
        seen.append(obs)
        taken.append(info["action"])
    assert shield.guarantee, shield.contradictions
    return np.array(seen), np.array(taken)


def roll(x, u, p):
    return [x[0] + 0.1 * x[1], x[1] + 0.1 * p.gain * u[0]]


def slide(x, u, p):
    return x + 0.1 * p.gain * u


def steer(x, u, p):
    ahead = 0.1 * p.gain * u[0]
    return [x[0] + ahead * np.cos(x[2]), x[1] + ahead * np.sin(x[2]), x[2] + 0.1 * u[1]]


GAIN = {"gain": (0.9, 1.1)}
TRUE_GAIN = {"gain": 1.05}
CART = Equations(roll, (-1, -2), (1, 2), constants=GAIN, rest=(None, 0))
POINT = Equations(slide, (-2, -2), (2, 2), constants=GAIN, rest=(None, None))
UNICYCLE = Equations(
    steer, (-2, -2, -INF), (2, 2, INF), constants=GAIN, rest=(None,) * 3, periodic={2: TURN}
)
