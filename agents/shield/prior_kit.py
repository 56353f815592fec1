"""The shield's kit for a `Prior`: numbered states, and `path-ase` as its planner."""

from dataclasses import replace
from typing import Any

import gymnasium as gym

from agents.certify.analogies.certifier import PriorCertifier
from agents.common.compiled import Mask
from agents.common.options import Options
from agents.common.storage import Stored
from agents.shield.path_guide import PathGuide
from agents.zoo.path_ase import PathASE
from ase_gym.prior import Prior


class PriorKit:
    def __init__(self, env: gym.Env[Any, Any], prior: Prior, options: Options) -> None:
        # Our worlds tell their state, whatever the observations have been turned into.
        self._world: Any = env.unwrapped if hasattr(env.unwrapped, "last_transition") else None
        spaces = {"action": (env.action_space, prior.n_actions)}
        if self._world is None:
            spaces["observation"] = (env.observation_space, prior.n_states)
        for kind, (space, size) in spaces.items():
            if not isinstance(space, gym.spaces.Discrete) or (space.start, space.n) != (0, size):
                raise ValueError(
                    f"the {kind} space must be Discrete({size}), as in the prior, not {space}"
                )
        self._prior = prior
        # A saved agent may have had a fixed schedule, which only a planner would keep.
        self.certifier = PriorCertifier(prior, replace(options, replan_every=None))

    @property
    def safe_set(self) -> Mask:
        return self.certifier.safe.table

    def read(self, obs: Any) -> int:
        if self._world is not None:
            return int(self._world.state)
        return self._prior.pair(obs, 0) // self._prior.n_actions

    def present_state(self) -> Any:
        return None if self._world is None else self._world.state

    def happened(self, state: int, action: int, after_the_end: bool) -> bool:
        if self._world is None:
            return not after_the_end
        taken = self._world.last_transition
        if taken is not None and (taken[0] != state or taken[1] != action):
            self.certifier.void(
                f"The shield chose action {action} at state {state}, but the world took "
                f"{taken[1]} at {taken[0]}; wrappers that change or repeat actions belong "
                "outside the shield"
            )
            raise RuntimeError(self.certifier.contradictions[-1])
        return taken is not None

    def make_guide(self) -> PathGuide:
        return PathGuide(self.certifier)

    def stored(self) -> Stored:
        """To `load_agent`, the file is one of `path-ase`."""
        options = {name: getattr(self.certifier.options, name) for name in PathASE.option_names}
        return Stored({"agent": PathASE.name, "options": options}, {})
