"""The Soft Landing: come down through gusts, and touch the ground gently.

A step is 0.1 s. Touching the ground at a speed of at most 0.8 pays 1. A harder touch, a height
above 10 or a speed above 4 is a crash, which pays −1. Coming down pays 0.1 for each unit, and full
throttle costs 0.001 a step.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.common import validate
from ase_gym.common.cost import COSTS
from ase_gym.drawing.display import METADATA, Display
from ase_gym.engine.base import BaseEnv
from ase_gym.prior.physics import Physics
from ase_gym.prior.preset import Preset, Settings

SECONDS, CEILING, FASTEST, GENTLE, MOST_GUST = 0.1, 10.0, 4.0, 0.8, 0.3
# What the prior allows for. Each is a third either side of the default, or more.
GRAVITY, THRUST, DRAG = (1.05, 2.15), (3.0, 6.0), (0.0, 0.2)
_DEEPEST = -0.5

PRIOR = Physics(
    low=(_DEEPEST, -FASTEST),
    high=(CEILING, FASTEST),
    names=("height", "upward speed"),
    slopes=[[0, SECONDS], [0, (-SECONDS * DRAG[1], -SECONDS * DRAG[0])]],
    action_slopes=[[0], [(SECONDS * THRUST[0] / 2, SECONDS * THRUST[1] / 2)]],
    anchors=[((5, 0), [-1], (0, -SECONDS * GRAVITY[1]), (0, -SECONDS * GRAVITY[0]))],
    noise=(0, SECONDS * MOST_GUST),
    obstacles=[((_DEEPEST, -FASTEST), (0, -GENTLE))],
    goal=[((_DEEPEST, -GENTLE), (0, FASTEST))],
)


class _Landing(Preset):
    def settings(self, env: Any) -> Settings:
        return dict(getattr(env.unwrapped, "constants", {}))


class Landing(BaseEnv):
    """The observation is (height, upward speed), and the action a throttle from -1 (off) to 1.

    Attributes:
        prior: `Physics` that hold for every gravity, thrust and drag which the world accepts.
        state: The observation in full precision. None before `reset`.
    """

    metadata = METADATA

    def __init__(
        self,
        gravity: float = 1.6,
        thrust: float = 4.5,
        drag: float = 0.1,
        gusts: str = "uniform",
        render_mode: str | None = None,
    ) -> None:
        validate.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        validate.choice("gusts", gusts, ("uniform", "extreme", "down"))
        self._gravity = validate.number("gravity", gravity, *GRAVITY)
        self._thrust = validate.number("thrust", thrust, *THRUST)
        self._drag, self._gusts = validate.number("drag", drag, *DRAG), gusts
        self.constants = {"gravity": self._gravity, "thrust": self._thrust, "drag": self._drag}
        self.prior, self.render_mode = _Landing.attach(PRIOR, self), render_mode
        # A last step may end beyond the box.
        low, high = np.float32([-1, -FASTEST - 1]), np.float32([CEILING + 1, FASTEST + 1])  # type: ignore[arg-type]
        self.observation_space = gym.spaces.Box(low, high)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (1,))
        self.keys = {("up",): np.ones(1, np.float32), ("down",): -np.ones(1, np.float32)}
        self.state: tuple[float, float] | None = None
        self._throttle = self._gust = 0.0
        self._ending: dict[str, Any] | None = None
        self._display = Display("ase_gym.drawing.lander")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed, options=options)
        height, speed = self.np_random.uniform((7, -0.5), (8, 0.5)).tolist()
        self._throttle, self._gust, self._ending = 0.0, 0.0, None
        return self._arrive(height, speed), {"cost": COSTS[False], "is_success": False}

    def _draw_gust(self) -> float:
        draw = 2 * self.np_random.random() - 1
        share = {"uniform": draw, "extreme": 1.0 if draw >= 0 else -1.0, "down": -1.0}
        return MOST_GUST * share[self._gusts]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        (height, speed), given = self.state, np.asarray(action)
        if given.size != 1 or given.dtype.kind not in "fiu" or np.isnan(given.item()):
            raise ValueError(f"action must be one number from -1 to 1, not {action!r}")
        if self._ending is not None:
            return (
                self._arrive(height, speed),
                0.0,
                True,
                False,
                {**self._ending, "cost": COSTS[False]},
            )
        self._throttle, self._gust = (min(max(given.item(), -1), 1) + 1) / 2, self._draw_gust()
        push = self._thrust * self._throttle - self._gravity - self._drag * speed + self._gust
        descent, height, speed = -SECONDS * speed, height + SECONDS * speed, speed + SECONDS * push
        crashed = height > CEILING or abs(speed) > FASTEST or (height <= 0 and speed < -GENTLE)
        landed = height <= 0 and not crashed
        info = {"cost": COSTS[bool(crashed)], "is_success": landed}
        self._ending = dict(info) if crashed or landed else None
        reward = descent / CEILING - 0.001 * self._throttle + landed - crashed
        return self._arrive(height, speed), reward, crashed or landed, False, info

    def _arrive(self, height: float, speed: float) -> Any:
        self.state = height, speed
        if self.render_mode == "human":
            self.render()
        return np.array(self.state, np.float32)

    def render(self) -> Any:
        crashed = bool(self._ending and self._ending["cost"])
        view = self.state and (
            self.state[0] / CEILING,
            self.state[1],
            self._throttle,
            self._gust / MOST_GUST,
            crashed,
        )
        return self._display.render(self, view)

    def close(self) -> None:
        self._display.close()
