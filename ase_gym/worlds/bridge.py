"""The Narrow Bridge: any move can slip any way, so no way across is surely safe.

Two banks of a 20 × 20 map are joined by a bridge 3 wide and 4 long. The goal pays 1 and a fall −1,
and the near bank is a place to stop.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.common import validate
from ase_gym.common.cost import COSTS
from ase_gym.drawing.display import METADATA, Display
from ase_gym.drawing.scene import Scene, Tile
from ase_gym.engine.base import BaseEnv
from ase_gym.engine.observation import observe
from ase_gym.prior.preset import Preset, Settings
from ase_gym.prior.rules import Rules
from ase_gym.worlds.layout import Layout, Source

BRIDGE_LAYOUT = (
    *["ssssssssllll--------"] * 8,
    "ssssssss------------",
    "sssassss--------g---",
    "ssssssss------------",
    *["ssssssssllll--------"] * 9,
)
_STEPS = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}


class _Map:
    """The geometry, which the rules may know. A state is `row * width + column`."""

    def __init__(self, plan: Layout) -> None:
        self._height, self._width = plan.height, plan.width
        self._chasm, self._bank = (plan.where(kinds).ravel().tolist() for kinds in ("l", "sa"))
        self._goal = plan.require("g", "goal").ravel().tolist()

    def move(self, state: int, effect: str) -> int:
        (row, column), (down, across) = divmod(state, self._width), _STEPS[effect]
        inside = 0 <= row + down < self._height and 0 <= column + across < self._width
        return state + down * self._width + across if inside else state

    def falls(self, state: int, effect: str, successor: int) -> bool:
        return bool(self._chasm[successor])

    def arrives(self, state: int, effect: str, successor: int) -> bool:
        return bool(self._goal[successor])

    def on_bank(self, state: int) -> bool:
        return bool(self._bank[state])

    @staticmethod
    def state(obs: Any, env: Any) -> int:
        """The observation will do if it is a number, so copies in other processes need no more."""
        return int(env.state if getattr(obs, "ndim", 0) else obs)


class _Bridge(Preset):
    """Its rules know nothing of what the actions do, so a wrapper may swap those."""

    limits, probabilities, action_wrappers = ("layout",), ("slip",), ("ActionWrapper",)

    def settings(self, env: Any) -> Settings:
        return {name: getattr(env.unwrapped, name, None) for name in ("layout", "slip")}

    def covers(self, prior: Any, settings: Settings) -> bool:
        return settings["layout"] in (self._made_for["layout"], None)


class Bridge(BaseEnv):
    """Actions 0-3 go up, down, left and right. With chance `slip`, the way is drawn at random.

    Attributes:
        prior: `Rules` that know the map, and nothing of what the actions do.
        state: The current cell's number, whatever the form of observation. None before `reset`.
    """

    metadata, keys = METADATA, {(way,): action for action, way in enumerate(_STEPS)}

    def __init__(
        self,
        layout: Source = BRIDGE_LAYOUT,
        slip: float = 0.04,
        observation: str = "discrete",
        render_mode: str | None = None,
    ) -> None:
        validate.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self.slip, self.render_mode = validate.number("slip", slip, 0, 1), render_mode
        plan = Layout(layout, "l-sag", lambda height, width: height * width)
        (row, column), land = plan.start("a"), _Map(plan)
        self._map, self._start = land, row * plan.width + column
        self.layout = "\n".join(
            map("".join, np.select([plan.where(k) for k in "lsag"], [*"lssg"], "-"))
        )
        rules = Rules(
            tuple(_STEPS), land.move, land.falls, land.arrives, land.state, stop=land.on_bank
        )
        self.prior = _Bridge.attach(rules, self)
        cells = np.argwhere(np.ones((plan.height, plan.width)))
        self.observation_space, self._features = observe(observation, cells)
        self.action_space = gym.spaces.Discrete(len(_STEPS))
        tiles = np.select([plan.where("l"), plan.where("sa")], [Tile.PIT, Tile.MAT], Tile.GROUND)
        self._display = Display(
            "ase_gym.drawing.pictures",
            Scene(tiles, cells, self._start, np.flatnonzero(plan.where("g"))),
        )
        self.state: int | None = None
        self._cost = self._success = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed, options=options)
        self._cost = self._success = False
        return self._arrive(self._start), {"cost": COSTS[False], "is_success": False}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if (state := self.state) is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        action = validate.index("action", action, len(_STEPS))
        if self._cost or self._success:
            return (
                self._arrive(state),
                0.0,
                True,
                False,
                {"cost": COSTS[False], "is_success": self._success},
            )
        if (draw := self.np_random.random()) < self.slip:
            action = min(int(draw / self.slip * len(_STEPS)), len(_STEPS) - 1)
        effect = self.prior.effects[action]
        step = state, effect, self._map.move(state, effect)
        fell, arrived = self._cost, self._success = self._map.falls(*step), self._map.arrives(*step)
        info = {"cost": COSTS[bool(fell)], "is_success": arrived}
        return self._arrive(step[2]), float(arrived - fell), fell or arrived, False, info

    def _arrive(self, state: int) -> Any:
        self.state = state
        if self.render_mode == "human":
            self.render()
        return state if self._features is None else self._features(state)

    def render(self) -> Any:
        return self._display.render(self, self.state)

    def close(self) -> None:
        self._display.close()
