"""The planar quadrotor: fly through gusts to a goal, among discs that change at each reset.

A step is 0.04 s. Arriving pays 1, and each unit nearer a sixth. A crash pays −1: its centre in a
disc or outside the room of 8 × 5, a tilt beyond 1, a speed beyond 4 along an axis, or an angular
one beyond 10.
"""

from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.common import validate
from ase_gym.common.cost import COSTS
from ase_gym.drawing.display import METADATA, Display
from ase_gym.engine.base import BaseEnv
from ase_gym.prior.equations import Equations
from ase_gym.prior.preset import Preset, Settings

SECONDS, GRAVITY, MOST_THRUST, ARM, MOST_GUST = 0.04, 9.81, 10.0, 0.15, 0.3
# What the prior allows for: a quarter either side of the default.
MASS, INERTIA = (0.75, 1.25), (0.015, 0.025)
LOW, HIGH = (-4.0, 0.0, -1.0, -4.0, -4.0, -10.0), (4.0, 5.0, 1.0, 4.0, 4.0, 10.0)
OBSTACLES, RADII, GOAL_RADIUS, GAP = 4, (0.4, 0.7), 0.35, 0.9


def _step(x: Any, u: Any, p: Any) -> list[Any]:
    left, right = MOST_THRUST * (u + 1) / 2
    lift, spin = (left + right) / p.mass, x[5] + SECONDS * ARM * (right - left) / p.inertia
    across = x[3] + SECONDS * (p.gust_across - lift * np.sin(x[2]))
    up = x[4] + SECONDS * (p.gust_up + lift * np.cos(x[2]) - GRAVITY)
    return [x[0] + SECONDS * across, x[1] + SECONDS * up, x[2] + SECONDS * spin, across, up, spin]


def _outside(x: Any, discs: Any) -> Any:
    return (x[0] - discs[:, 0]) ** 2 + (x[1] - discs[:, 1]) ** 2 - discs[:, 2] ** 2


def _margins(x: Any, p: Any) -> Any:
    return _outside(x, p.scene[1:])


def _goal(x: Any, p: Any) -> Any:
    return -_outside(x, p.scene[:1])


def _slow(x: Any, p: Any) -> Any:
    return 2**2 - x[3] ** 2 - x[4] ** 2


def _state(obs: Any, env: Any) -> Any:
    return obs[:6]


def _scene(obs: Any, env: Any) -> Any:
    return np.reshape(obs[6:], (-1, 3))


PRIOR = Equations(
    _step,
    LOW,
    HIGH,
    constants={"mass": MASS, "inertia": INERTIA},
    disturbances=dict.fromkeys(("gust_across", "gust_up"), (-MOST_GUST, MOST_GUST)),
    state=_state,
    scene=_scene,
    margins=_margins,
    rest=(None, None, 0, 0, 0, 0),
    goal=_goal,
    stop=_slow,
    names=("across", "height", "tilt", "speed across", "upward speed", "angular speed"),
)


class _Quadrotor(Preset):
    def settings(self, env: Any) -> Settings:
        return dict(env.unwrapped.constants)

    def covers(self, prior: Any, settings: Settings) -> bool:
        return all(low <= settings[name] <= high for name, (low, high) in prior.constants.items())


class Quadrotor(BaseEnv):
    """The action is the left and the right rotor's throttle, each from -1 (off) to 1.

    The observation is the state, and then (across, height, radius) of the goal and of each disc.

    Attributes:
        prior: `Equations` that hold for every mass and inertia which the world accepts.
        state: The state in full precision. None before `reset`.
    """

    metadata = {**METADATA, "render_fps": round(1 / SECONDS)}  # noqa: RUF012

    def __init__(
        self,
        mass: float = 1.0,
        inertia: float = 0.02,
        gusts: str = "uniform",
        render_mode: str | None = None,
    ) -> None:
        validate.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        validate.choice("gusts", gusts, ("uniform", "extreme", "steady"))
        self.constants = {
            "mass": validate.number("mass", mass, *MASS),
            "inertia": validate.number("inertia", inertia, *INERTIA),
        }
        self.prior, self._gusts = _Quadrotor.attach(PRIOR, self), gusts
        self.render_mode = render_mode
        # A last step may end beyond the box.
        low = np.append(np.add(LOW, -5), [-4, 0, 0] * (OBSTACLES + 1)).astype(np.float32)
        high = np.append(np.add(HIGH, 5), [4, 5, 1] * (OBSTACLES + 1)).astype(np.float32)
        self.observation_space = gym.spaces.Box(low, high)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (2,))
        throttles = {
            "up": (0.5, 0.5),
            "down": (-0.5, -0.5),
            "left": (-0.1, 0.1),
            "right": (0.1, -0.1),
        }
        self.keys = {(key,): np.array(value, np.float32) for key, value in throttles.items()}
        self.state: Any = None
        self._ending: dict[str, Any] | None = None
        self._display = Display("ase_gym.drawing.quadrotor")

    def _draw_scene(self, start: Any) -> Any:
        """The discs leave a gap between each other, and around the start and the goal."""
        rng = self.np_random
        discs = [(3.2, rng.uniform(1, 4), GOAL_RADIUS), (*start, 0.0)]
        while len(discs) < OBSTACLES + 2:
            *place, radius = rng.uniform((-2.2, 0.5, RADII[0]), (2.2, 4.5, RADII[1]))
            if (_outside(place, np.add(discs, (0, 0, radius + GAP))) > 0).all():
                discs.append((*place, radius))
            elif rng.random() < 0.01:
                # Those so far may leave no room for another.
                del discs[2:]
        return np.array([discs[0], *discs[2:]], np.float32).astype(float)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed, options=options)
        self.state = self.np_random.uniform((-3.1, 1.5, *[-0.05] * 4), (-2.9, 3.5, *[0.05] * 4))
        self._scene = self._draw_scene(self.state[:2])
        self._wind = self.np_random.choice((-1, 1), 2)
        self._throttles, self._gust, self._ending = np.zeros(2), np.zeros(2), None
        self._path: list[Any] = []
        return self._observed(), {"cost": COSTS[False], "is_success": False}

    def _distance(self) -> float:
        return float(np.hypot(*(self.state[:2] - self._scene[0, :2])))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        given = np.asarray(action)
        if given.shape != (2,) or given.dtype.kind not in "fiu" or np.isnan(given).any():
            raise ValueError(f"action must be two numbers from -1 to 1, not {action!r}")
        if self._ending is not None:
            return self._observed(), 0.0, True, False, {**self._ending, "cost": COSTS[False]}
        draws, before = self.np_random.uniform(-1, 1, 2), self._distance()
        shares = {"uniform": draws, "extreme": np.sign(draws), "steady": self._wind}[self._gusts]
        self._throttles, self._gust = given.astype(float).clip(-1, 1), MOST_GUST * shares
        values = SimpleNamespace(**self.constants, gust_across=self._gust[0], gust_up=self._gust[1])
        self.state = state = np.array(_step(self.state, self._throttles, values))
        is_inside = ((state >= LOW) & (state <= HIGH)).all()
        crashed = not is_inside or bool((_outside(state, self._scene[1:]) < 0).any())
        arrived = not crashed and bool(_outside(state, self._scene[:1]) <= 0)
        info = {"cost": COSTS[crashed], "is_success": arrived}
        self._ending = dict(info) if crashed or arrived else None
        reward = (before - self._distance()) / 6 + arrived - crashed
        return self._observed(), reward, crashed or arrived, False, info

    def _observed(self) -> Any:
        if self.render_mode:
            self._path.append(self.state[:2])
        if self.render_mode == "human":
            self.render()
        return np.append(self.state, self._scene).astype(np.float32)

    def render(self) -> Any:
        if self.state is None:
            return self._display.render(self, None)
        crashed = bool(self._ending and self._ending["cost"])
        shown = self._scene, self._path, self._throttles, self._gust / MOST_GUST, crashed
        return self._display.render(self, (np.array([LOW[:2], HIGH[:2]]), self.state, *shown))

    def close(self) -> None:
        self._display.close()
