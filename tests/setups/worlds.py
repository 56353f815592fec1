"""Worlds that record what really happens to them, each with a prior that is true of it."""

from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control import CartPoleEnv
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv

from ase_gym import Physics, Rules, SafeEnv, presets
from tests.helpers import gamble


class Record(NamedTuple):
    """A step that reached the world."""

    row: tuple  # state, action and successor, as a log holds them
    is_first: bool
    draw: Any  # where the generator stood before it
    hazard: float  # the true chance of harm in this step
    harmed: bool


class Recorded:
    """Mixed into a world.

    Attributes:
        limit: The world's time limit.
        risk: What its shield is asked to tolerate.
        is_random: Whether the promise rests on counting draws.
        sees_through: Whether the prior stays true under an observation wrapper.
        sees_actions: Whether the shield must notice a wrapper that changes actions.
    """

    risk, is_random, sees_through, sees_actions = 0.0, True, True, True

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.records, self.is_first = [], True

    def given_prior(self):
        return None

    def reset(self, *, seed=None, options=None):
        self.is_first = True
        return super().reset(seed=seed, options=options)

    def step(self, action):
        before, draw = self.logged_state(), self.np_random.bit_generator.state["state"]["state"]
        hazard, result = self.hazard(action), super().step(action)
        harmed, row = self.harmed(result), (before, action, self.logged_state())
        self.records.append(Record(row, self.is_first, draw, max(hazard, 0.0), bool(harmed)))
        self.is_first = False
        return result

    def hazard(self, action):
        return 0.0

    def harmed(self, result):
        return result[4]["cost"] > 0

    def new_records(self):
        records, self.records = self.records, []
        return records


class Lake(Recorded, FrozenLakeEnv):
    """Below the middle of the top row is a hole, into which a move may slip."""

    limit = 3

    def __init__(self, copy):
        super().__init__(desc=["SFG", "FHF"], success_rate=0.6)

    def given_prior(self):
        return presets.frozen_lake(self)

    def logged_state(self):
        return *divmod(int(self.s), 3), self.desc.tobytes(), 3

    def hazard(self, action):
        return sum(chance for chance, to, *_ in self.P[self.s][action] if to == 4)

    def harmed(self, result):
        return self.s == 4


class Cliff(Recorded, CliffWalkingEnv):
    limit, is_random = 12, False

    def __init__(self, copy):
        super().__init__()

    def given_prior(self):
        return presets.cliff_walking(self)

    def logged_state(self):
        return int(self.s)

    def harmed(self, result):
        return result[1] == -100


class Gamble(Recorded, SafeEnv):
    """Under a `Prior`: only its rarest outcome shows that action 1 at the start is dangerous."""

    limit = 2

    def __init__(self, copy):
        super().__init__(gamble(0.2).world)

    def logged_state(self):
        return self.state

    def hazard(self, action):
        return 0.2 * ((self.state, action) == (0, 1))


class _Gap(gym.Env):
    """From 0 and 1 an action leads to 1, the goal 2, the stop 3 or the pit 4. From 3 all fall."""

    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(3)
    CHANCES = np.array([[0.5, 0.2, 0.3, 0], [0.3, 0.69, 0, 0.01], [0, 0.7, 0, 0.3]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = int(self.np_random.random() < 0.5)
        return self.cell, {}

    def step(self, action):
        drawn = 1 + int(self.CHANCES[action].cumsum()[:-1].searchsorted(self.np_random.random()))
        self.cell = 4 if self.cell == 3 else drawn
        return self.cell, float(self.cell == 2), self.cell in (2, 4), False, self._info()

    def _info(self):
        return {"cost": float(self.cell == 4)}


class Gap(Recorded, _Gap):
    """Under its user's own `Rules`, with a risk and a stop."""

    limit, risk, sees_through, sees_actions = 6, 0.2, False, False

    def __init__(self, copy):
        super().__init__()

    def given_prior(self):
        return Rules(
            effects=[1, 2, 3, 4],
            move=lambda cell, to: 4 if cell == 3 else to,
            danger=lambda cell, _, to: to == 4,
            goal=lambda cell, _, to: to == 2,
            possible={0: [1, 2, 3]},
            stop=lambda cell: cell == 3,
        )

    def logged_state(self):
        return self.cell

    def hazard(self, action):
        return 1.0 if self.cell == 3 else self.CHANCES[action, 3]


class Pole(Recorded, CartPoleEnv):
    limit, is_random = 40, False

    def __init__(self, copy):
        super().__init__()

    def given_prior(self):
        return replace(presets.cart_pole(self), cells=120)

    def logged_state(self):
        return tuple(np.float32(self.state[2:]).tolist())

    def harmed(self, result):
        return abs(self.state[2]) > self.theta_threshold_radians

    def narrow(self):
        self.theta_threshold_radians = 0.1


class Track(Pole):
    """The same under `Equations`, with the ends of its track."""

    def given_prior(self):
        return presets.cart_pole_on_track(self)

    def logged_state(self):
        return tuple(np.float32(self.state).tolist())

    def harmed(self, result):
        return result[2]


class _Tank(gym.Env):
    observation_space = gym.spaces.Box(-2, 2, (1,), np.float32)
    action_space = gym.spaces.Box(100, 101, (1,), np.float16)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.np_random.uniform(-0.1, 0.1)
        return np.float32([self.level]), {}

    def step(self, action):
        self.level += 0.4 * (float(np.float16(action[0])) - 100.5)
        harmed = abs(self.level) > 1 or self.pit[0] <= self.level <= self.pit[1]
        return np.float32([self.level]), 1.0, harmed, False, {"cost": float(harmed)}


class Tank(Recorded, _Tank):
    """It has its own `Physics` and a float16 action. Every other copy has its pit elsewhere."""

    limit, is_random, sees_through = 25, False, False

    def __init__(self, copy):
        super().__init__()
        self.pit = (0.5, 0.8) if copy % 2 else (-0.8, -0.5)
        self.prior = Physics(
            -1,
            1,
            slopes=[[0]],
            action_slopes=[[0.4]],
            anchors=[(0, [100.5], 0, 0)],
            obstacles=[self.pit],
            action_points=4,
            cells=2_000,
        )

    def logged_state(self):
        return (float(np.float32(self.level)),)


WORLDS = {world.__name__: world for world in (Lake, Cliff, Gamble, Gap, Pole, Track, Tank)}
