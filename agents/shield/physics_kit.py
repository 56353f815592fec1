"""The shield's kit for `Physics`: continuous states, and a `Discrete` or `Box` action."""

from typing import Any

import gymnasium as gym
import numpy as np

from agents.certify.physics.certifier import PhysicsCertifier
from agents.common.options import Options
from agents.common.storage import Stored
from agents.shield import pictures
from agents.shield.actions import Choices, Levers
from agents.shield.kit import RECORDED, Guide, own_settings, resets_itself
from ase_gym.common.compiled import Mask
from ase_gym.prior.physics import Physics


class PhysicsKit:
    world = None

    def __init__(
        self, env: gym.Env[Any, Any], physics: Physics, options: Options, risk: float
    ) -> None:
        if risk:
            raise ValueError(
                f"risk={risk} needs Rules: Physics bounds no odds, and promises no dangerous step "
                "at all. Leave `risk` out"
            )
        self._env, self._physics, self._options = env.unwrapped, physics, options
        actions = physics.actions_in(env.action_space)
        self.actions = (
            Choices(actions) if isinstance(actions, range) else Levers(env.action_space, actions)
        )
        self.certifier = PhysicsCertifier(physics, actions)
        self.violation, self.steps_past_the_end = physics.violation, resets_itself(env)

    @property
    def safe_set(self) -> Mask:
        table = self.certifier.invariant.safe.view(bool).reshape(*self._physics.cells, -1)
        table.flags.writeable = False
        return table

    def read(self, obs: Any) -> tuple[float, ...]:
        return self._physics.read(obs, self._env)

    def read_logged(self, obs: Any) -> Any:
        return self._physics.read(obs, RECORDED)

    def make_guide(self, copies: int) -> Guide:
        # It loads SciPy, which a plain shield does without.
        from agents.shield.physics_guide import PhysicsGuide

        return PhysicsGuide(self.certifier)

    def sketch(self, episode: Any, x: int, y: int, coordinates: Any) -> pictures.Sketch:
        """With three coordinates, it is the slice through the present state."""
        physics, certifier, size = self._physics, self.certifier, len(self._physics.low)
        if coordinates is not None:
            raise ValueError("under Physics the coordinates are the prior's; choose with x and y")
        danger, goal, stop = (cells.reshape(physics.cells) for cells in certifier.labels)
        edges = list(map(np.linspace, physics.low, physics.high, np.add(physics.cells, 1)))
        names = list(physics.names)
        if size == 1:
            # The action stands in for a second coordinate.
            pictures.check_axes(x, y, 2)
            layers = [
                np.broadcast_to(cells, self.safe_set.shape)
                for cells in (self.safe_set, danger[:, None], goal[:, None], stop[:, None])
            ]
            edges, names = (
                [*edges, np.arange(layers[0].shape[1] + 1) - 0.5],
                [*names, "action number"],
            )
            at: list[Any] = [slice(None)] * 2
        else:
            pictures.check_axes(x, y, size)
            layers = [self.safe_set.mean(axis=-1), danger, goal, stop]
            middle = tuple((physics.low + physics.high) / 2)
            cell = certifier.grid.nearest(middle if episode is None else episode.state)
            at = [
                slice(None) if i in (x, y) else p
                for i, p in enumerate(np.unravel_index(cell, physics.cells))
            ]
        shares, *marks = (layer[tuple(at)].T if x < y else layer[tuple(at)] for layer in layers)
        place = (lambda state: (state[x], state[y])) if size > 1 else None
        return pictures.Sketch(
            edges[x], edges[y], (names[x], names[y]), 1.0 * shares, place, *marks
        )

    def stored(self) -> Stored:
        return own_settings(self._options)
