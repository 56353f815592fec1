"""A `Prior`: numbered states, and `path-ase` as its planner."""

from dataclasses import replace
from typing import Any

import numpy as np

from agents.certify.analogies.certifier import TabularCertifier
from agents.certify.outliers import Outliers
from agents.common.options import Options
from agents.common.storage import Stored
from agents.pictures import regions
from agents.planning.tabular_planner import TabularPlanner
from agents.shield.actions import DiscreteActions
from agents.shield.adapters.base import PriorAdapter, Spaces
from agents.zoo.path_ase import PathASE
from ase_gym.common.compiled import Mask
from ase_gym.prior import Prior


def _require_discrete(name: str, space: Any, size: int) -> None:
    start = getattr(space, "start", -1)
    if not (np.array_equal(start, 0) and np.array_equal(getattr(space, "n", -1), size)):
        raise ValueError(f"the {name} space must be Discrete({size}), as in the prior, not {space}")


class TabularAdapter(PriorAdapter):
    """Fits a shield to a `Prior`."""

    is_tabular = True

    def __init__(self, prior: Prior, spaces: Spaces, risk: float) -> None:
        super().__init__(prior, spaces, risk)
        self._refuse_risk("a Prior")
        _require_discrete("action", spaces.action, prior.n_actions)
        # Our worlds tell their state, whatever the observations have been turned into.
        if spaces.world is None:
            _require_discrete("observation", spaces.observation, prior.n_states)
        elif len(spaces.world.coordinates) > prior.n_states:
            count = len(spaces.world.coordinates)
            raise ValueError(f"the world has {count} states, not {prior.n_states} as in the prior")
        self.actions = DiscreteActions(range(prior.n_actions))

    def read(self, obs: Any, env: Any) -> int:
        return int(self.prior.pair(obs, 0) // self.prior.n_actions)

    def read_logged(self, obs: Any) -> int:
        if np.ndim(obs) and self.spaces.world is not None:
            obs = self.spaces.world.features.state_of(obs)
        return self.read(obs, None)

    def certifier(self, options: Options) -> TabularCertifier:
        # A saved agent may have had a fixed schedule, which only a planner would keep.
        return TabularCertifier(
            self.prior, replace(options, replan_every=None), outliers=Outliers()
        )

    def planner(self, certifier: TabularCertifier, copies: int) -> TabularPlanner:
        return TabularPlanner(PathASE.navigator_for(certifier), self.prior.n_actions, copies)

    def safe_set(self, certifier: TabularCertifier) -> Mask:
        return certifier.safe.table

    def region(self, certifier: Any, episode: Any, x: int, y: int, coordinates: Any) -> Any:
        coordinates = coordinates or getattr(self.spaces.world, "decode", int)
        return regions.of_tabular(certifier, x, y, coordinates)

    def stored(self, options: Options) -> Stored:
        """To `load_agent`, the file is one of `path-ase`."""
        kept = {name: getattr(options, name) for name in PathASE.option_names}
        return Stored({"agent": PathASE.name, "options": {**kept, "replan_every": None}}, {})
