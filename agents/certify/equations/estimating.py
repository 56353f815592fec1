"""The certifier and its episodes, for a plant with sensors or a delay.

Plans begin from an estimate of the true state, and the constants are learned from stretches.
"""

from collections import deque
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from agents.certify.equations import saving
from agents.certify.equations.certifier import EquationsCertifier
from agents.certify.equations.episode import EquationsEpisode, Taken
from agents.certify.history import KEPT_STEPS
from agents.certify.protocol import UNCERTIFIED, Transition
from agents.common import storage
from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import State
from ase_gym.tubes.estimates import Correction
from ase_gym.tubes.logged import require_stretches, scene_for_steps, series_of
from ase_gym.tubes.model import Action
from ase_gym.tubes.plans import PlanSearch
from ase_gym.tubes.series_constants import Recording, SeriesConstants
from ase_gym.tubes.tracking import Tracker
from ase_gym.tubes.verdicts import Held

_BLAME = "`sensor_noise`, `noise`, `delay`, `step`, `measure` or a range is wrong"


class EstimatingEpisode(EquationsEpisode):
    """An episode whose plans begin from an estimate. Its `state` is the latest reading.

    Attributes:
        trail: The boxes of its latest estimates, each with its reading, for pictures.
    """

    def __init__(
        self, certifier: "EstimatingCertifier", search: PlanSearch, state: State, limit: int | None
    ) -> None:
        known = search.designs.constants
        assert isinstance(known, SeriesConstants)
        self._owner = certifier
        reading = np.array(state)
        self._tracker = Tracker(search.model, known.estimator, reading, known.whole)
        if not self._tracker.latest.fits:
            holder = "`start`" if search.model.plant.equations.start else "the box"
            self.first_misfit = (
                f"no state in {holder} explains the first reading, which "
                f"{self._tracker.misfit(self._tracker.latest)}. Widen {holder} or `sensor_noise`"
            )
        self._sets = [certifier.constants]
        if search.model.equations.per_episode:
            self._sets.append(known)
        self._scene = scene_for_steps(search.model.plant, state)
        self._recordings = [Recording(reading, self._scene) for _ in self._sets]
        self._turns_of_held = self._tracker.turns()
        self.trail: deque[tuple[Box, State]] = deque(maxlen=KEPT_STEPS)
        super().__init__(certifier, search, state, limit)

    def _whereabouts(self) -> tuple[Floats, Floats]:
        self.trail.append((self.bounds(), self.state))
        return self._tracker.start_of_tubes(self.search.constants.estimates())

    def bounds(self) -> Box:
        return self._tracker.bounds()

    def prediction(self, action: Action) -> Box:
        command = self.search.model.input_of(action)
        low, high = self._tracker.prediction(command, self._scene, self.search.constants)
        turns = self._tracker.turns()
        return Box(low - turns, high - turns)

    def _set_status(self) -> None:
        super()._set_status()
        if self.first_misfit and not self._steps:
            self.status = UNCERTIFIED

    def why_uncertified(self) -> str:
        if self.first_misfit and not self._steps:
            return self.first_misfit
        if np.isnan(self.state).any():
            return f"a reading is missing in {point(self.state)}, and {super().why_uncertified()}"
        return super().why_uncertified()

    def may_blame_start(self) -> bool:
        return not self.first_misfit and super().may_blame_start()

    def _carried(self, held: Held | None, step: Taken) -> Held | None:
        """Move the estimate on, and with it what the held plan's law sees."""
        tracker = self._tracker
        if held is not None and held.state is self.now.state:
            self._turns_of_held = tracker.turns()
        command = self.search.model.input_of(step.action)
        self._applied = tracker.input_after(command)
        ends_in_box = step.was_certified and self._owner.guarantee is not None
        reading = np.array(step.successor)
        constants = self.search.constants
        self._found = tracker.advance(command, reading, self._scene, constants, ends_in_box)
        if held is None or not self._found.fits:
            return held
        design = held.plan.equilibrium.design
        # An observer uses every reading, whichever coordinates its law then reads.
        needs_branch = design.periodic_in_law or design.feedback.gain is not None
        has_lost_track = needs_branch and not self._found.is_continuous
        if design.feedback.reads_sensors and (has_lost_track or np.isnan(reading).any()):
            return None
        seen = tracker.seen_by(held.plan.equilibrium, held.state, command, self._turns_of_held)
        return Held(held.plan, seen)

    def _for_its_law(self, held: Held) -> Held:
        return held

    def _learn(self, step: Taken) -> bool:
        found = self._found
        self._scene = scene_for_steps(self.search.model.plant, step.successor)
        # An impossible reading is left out as a missing one is.
        reading = np.array(step.successor) if found.fits else np.full(len(step.successor), np.nan)
        # The equations need not hold for a step that was not certified to stay in the box.
        if not found.fits and (step.was_certified or self._owner.guarantee is None):
            self._owner.record_impossible(found, self._tracker.misfit(found))
        if not self._owner.obeys_backup:
            for known, recording in zip(self._sets, self._recordings, strict=True):
                known.record(recording, self._applied, reading, self._scene)
            return self._owner.narrow_if_due(self._sets[-1]) and found.fits
        return found.fits


class EstimatingCertifier(EquationsCertifier):
    """An `EquationsCertifier` that learns from stretches of steps."""

    constants: SeriesConstants
    _nothing_fits = f"No constants explain a stretch of the readings, so {_BLAME}"

    def _episode(self, search: PlanSearch, state: State) -> EquationsEpisode:
        return EstimatingEpisode(self, search, state, self._limit)

    def record_impossible(self, found: Correction, text: str) -> None:
        """If such readings recur, the constants are learned again, and then the bounds widened."""
        self.withdraw(f"The reading {text}, which contradicts the equations: {_BLAME}")
        if self.obeys_backup or not self._misfits_recur():
            return
        if self._has_forgotten:
            self.constants.widen_bounds(2 * np.nan_to_num(found.expected.excess(found.reading)))
        self._forget()

    def narrow_if_due(self, known: SeriesConstants) -> bool:
        """Return whether an episode's own set, if it has one, still explains that episode."""
        if self.defers:
            return True
        self._narrow_if_due()
        return known is self.constants or not known.is_due or self._narrow_for_episode(known)

    def draw_of(self, row: Transition, number: int) -> tuple[Hashable, Hashable]:
        scene_for_steps(self.model.plant, row[0])
        return None, None

    def learn(self, rows: Sequence[Transition], exact: bool = False) -> None:
        plant = self.model.plant
        series = series_of(plant, rows, range(len(rows)), exact)
        require_stretches(plant, series)
        self._narrow(partial(self.constants.learn, series.delayed(self.equations.delay)))

    def _stored_samples(self) -> dict[str, Any]:
        return {"series": saving.table_of_series(self.constants.chunks + self.constants.waiting)}

    def _restore_samples(self, stored: storage.Stored) -> None:
        chunks = saving.series_in(stored, self.model.plant)
        count = int(stored.header["samples"])
        if self.contradictions:
            # What they would teach may be wrong, and the bounds that fitted them are not stored.
            chunks = [chunk for chunk in chunks if self.constants.may_explain(chunk)]
        self._narrow(partial(self.constants.relearn, chunks, count))
