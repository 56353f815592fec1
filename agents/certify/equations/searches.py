"""A search for plans for each of the priors that share one set of constants."""

from typing import Any

import numpy as np

from agents.certify.equations.episode import EquationsEpisode
from agents.certify.protocol import CERTIFIED
from ase_gym.common.compiled import Floats
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes import episode_constants
from ase_gym.tubes.designs import Designs
from ase_gym.tubes.diagnosis import Diagnosis
from ase_gym.tubes.plans import PlanSearch
from ase_gym.tubes.sensing import model_for
from ase_gym.tubes.series_constants import constant_set_for

# While stops can still bring samples, up to this many, the constants' set is not cut into pieces.
_SAMPLES_BEFORE_PIECES = 50


class Searches:
    """Each *variant* of the prior may have other margins, goals, stops or backups.

    Invariant: the searches plan for constants that hold in any episode. Under `per_episode`, an
    episode then narrows a set and designs of its own, which no other episode ever sees.

    Attributes:
        model: The equations over many episodes, in which those of `per_episode` are disturbances.
        constants: What all samples have shown of the others.
    """

    def __init__(self, equations: Equations, space: Any, limit: int | None) -> None:
        self._limit = limit
        self.model = model_for(equations, space)
        self.constants = constant_set_for(self.model)
        first = self.model
        self._at_reset = self.constants
        if equations.per_episode:
            first = model_for(equations, space, within_episode=True)
            self._at_reset = constant_set_for(first)
        self._shared_at_reset = self.constants.whole
        self._searches = [PlanSearch(first, Designs(first, self._at_reset, limit))]
        self._variants_with_same_step = {0}
        # For each variant, this is the number of samples at which splitting last failed.
        self._split_failed_at: dict[int, int] = {}
        self._diagnosis: Diagnosis | None = None

    @property
    def horizon(self) -> int:
        """The fewest steps for which a plan of any variant lasts, or 0 if none can expire."""
        horizons = [search.designs.settings.horizon for search in self._searches]
        return min((horizon for horizon in horizons if horizon), default=0)

    def foresees_expiry(self) -> bool:
        """Whether it is plain before any start that plans will expire.

        Tracing and designing now also tells the user at once what is wrong with the prior.
        """
        search = self._searches[0]
        equations = self.model.equations
        if equations.scene is not None:
            return bool(self.horizon and (equations.horizon or equations.scene_speed is not None))
        _ = search.model.system, search.model.stop, search.model.coasting
        designs = search.designs
        no_scene = np.zeros(0)
        state = np.array([value or 0.0 for value in equations.rest_point]).clip(*self.model.box)
        design = designs.at(state, no_scene)
        may_do_without = self._limit or equations.goal or designs.settings.has_cells(no_scene)
        if designs.trouble and not (design.has_terminal_sets or may_do_without):
            raise ValueError(designs.trouble)
        return bool(self.horizon and (equations.horizon or design.needs_horizon))

    def add_variant(self, equations: Equations) -> int:
        model = model_for(equations, self.model.space, within_episode=True)
        self._searches.append(PlanSearch(model, Designs(model, self._at_reset, self._limit)))
        return len(self._searches) - 1

    def at(self, state: State, variant: int) -> PlanSearch:
        """Return a variant's search, ready for an episode that begins at a state."""
        search = self._searches[variant]
        first = self._searches[0].model
        for model in (self.model, first, search.model):
            model.scene_of(state)
        if variant not in self._variants_with_same_step:
            for name in ("step", "measure"):
                tapes = (getattr(model.plant, name) for model in (search.model, self.model))
                if not all(map(np.array_equal, *tapes)):
                    raise ValueError(
                        f"the copies' `{name}` functions differ; give each a Shield of its own"
                    )
            self._variants_with_same_step.add(variant)
        shared = self.constants.whole
        if self._at_reset is not self.constants and self._shared_at_reset is not shared:
            self._at_reset.whole = episode_constants.at_reset(first, shared)
            self._shared_at_reset = shared
        return search

    def find_plan_for(self, episode: EquationsEpisode, variant: int) -> bool:
        """Look for another design for a start that has no plan. An endless plan comes first."""
        search = episode.search
        expiring = episode.now._replace(horizon=search.designs.settings.horizon)
        # A user who gives a horizon has asked for no more than that.
        endless = expiring if search.model.equations.horizon else expiring._replace(horizon=None)
        if search.change_backup_for(endless):
            return True
        samples = self.constants.samples
        if episode.status is CERTIFIED and samples < _SAMPLES_BEFORE_PIECES:
            # Steps to stops can bring samples, after which a plan may come by itself.
            return False
        # To cut the constants' set into pieces can take seconds, so it is not tried at each start.
        if samples > 2 * self._split_failed_at.get(variant, -1):
            if self.diagnosis_of(search).has_plan_if_exact(expiring) and search.split_for(expiring):
                return True
            self._split_failed_at[variant] = samples
        return endless.horizon != expiring.horizon and search.change_backup_for(expiring)

    def for_one_episode(self, search: PlanSearch) -> PlanSearch:
        """Return a search that begins as a variant's does, with a set of constants of its own."""
        own = constant_set_for(search.model)
        own.whole = search.constants
        return PlanSearch(search.model, search.designs.narrowed_by(own))

    def diagnosis_of(self, search: PlanSearch) -> Diagnosis:
        if self._diagnosis is None or self._diagnosis.search is not search:
            self._diagnosis = Diagnosis(search, self._limit)
        return self._diagnosis

    def forget_designs(self) -> None:
        for search in self._searches:
            search.designs.forget()

    def set_noise(self, noise: Floats) -> None:
        self.model.set_noise(noise)
        for search in self._searches:
            search.model.set_noise(noise)

    def changeable(self) -> list[Any]:
        """Return the objects that learning from a log may change."""
        models = [search.model for search in self._searches]
        designs = [search.designs for search in self._searches]
        return [self, self.model, self._at_reset, *models, *designs]
