"""The shield's kit for `Physics`: continuous states, and a `Discrete` or `Box` action."""

from typing import Any

import gymnasium as gym

from agents.certify.physics.certifier import PhysicsCertifier
from agents.common.options import Options
from agents.common.storage import Stored
from agents.pictures import regions
from agents.planning.protocol import ShieldPlanner
from agents.shield.actions import Choices, Levers
from agents.shield.kit import RECORDED, own_settings, resets_itself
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
        return self.certifier.safe_set

    def read(self, obs: Any) -> tuple[float, ...]:
        return self._physics.read(obs, self._env)

    def read_logged(self, obs: Any) -> Any:
        return self._physics.read(obs, RECORDED)

    def make_guide(self, copies: int) -> ShieldPlanner:
        # It loads SciPy, which a plain shield does without.
        from agents.planning.physics_planner import PhysicsPlanner

        return PhysicsPlanner(self.certifier)

    def region(self, episode: Any, x: int, y: int, coordinates: Any) -> regions.Region:
        return regions.of_physics(self.certifier, episode, x, y, coordinates)

    def stored(self) -> Stored:
        return own_settings(self._options)
