"""The shield's kit for a `Prior`: numbered states, and `path-ase` as its planner."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from agents.certify.analogies.certifier import PriorCertifier
from agents.certify.outliers import Outliers
from agents.common.options import Options
from agents.common.storage import Stored
from agents.pictures import regions
from agents.planning.prior_planner import PriorPlanner
from agents.shield.actions import Choices
from agents.zoo.path_ase import PathASE
from ase_gym.common.compiled import Mask
from ase_gym.prior import Prior


class PriorKit:
    violation, steps_past_the_end = None, True

    def __init__(self, env: gym.Env[Any, Any], prior: Prior, options: Options, risk: float) -> None:
        if risk:
            raise ValueError(
                f"risk={risk} needs Rules: a Prior bounds no odds, and promises no dangerous step "
                "at all. Leave `risk` out, or describe the world with ase_gym.Rules"
            )
        # Our worlds tell their state, whatever the observations have been turned into.
        self.world: Any = env.unwrapped if hasattr(env.unwrapped, "last_transition") else None
        spaces = {"action": (env.action_space, prior.n_actions)}
        if self.world is None:
            spaces["observation"] = (env.observation_space, prior.n_states)
        for kind, (space, size) in spaces.items():
            if not isinstance(space, gym.spaces.Discrete) or (space.start, space.n) != (0, size):
                raise ValueError(
                    f"the {kind} space must be Discrete({size}), as in the prior, not {space}"
                )
        # What our worlds call their states, for pictures and datasets.
        self._names: Any = vars(env.unwrapped).get("world")
        self.actions = Choices(range(prior.n_actions))
        # A saved agent may have had a fixed schedule, which only a planner would keep.
        self.certifier = PriorCertifier(
            prior, replace(options, replan_every=None), outliers=Outliers()
        )

    @property
    def safe_set(self) -> Mask:
        return self.certifier.safe.table

    def read(self, obs: Any) -> int:
        if self.world is not None:
            return int(self.world.state)
        return self.certifier.as_state(obs)

    def read_logged(self, obs: Any) -> int:
        if np.ndim(obs) and hasattr(self._names, "features"):
            obs = self._names.features.state_of(obs)
        return self.certifier.as_state(obs)

    def make_guide(self, copies: int) -> PriorPlanner:
        return PriorPlanner(PathASE.navigator_for(self.certifier), len(self.actions.values), copies)

    def region(self, episode: Any, x: int, y: int, coordinates: Any) -> regions.Region:
        coordinates = coordinates or getattr(self._names, "decode", int)
        return regions.of_prior(self.certifier, x, y, coordinates)

    def stored(self) -> Stored:
        """To `load_agent`, the file is one of `path-ase`."""
        options = {name: getattr(self.certifier.options, name) for name in PathASE.option_names}
        return Stored({"agent": PathASE.name, "options": options}, {})
