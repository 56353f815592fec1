"""Samples in, safe actions out, under `Equations`."""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.certify.equations import saving
from agents.certify.equations.causes import likely_cause
from agents.certify.equations.episode import EquationsEpisode, Taken
from agents.certify.equations.explain import EquationsExplanation
from agents.certify.equations.oversight import Oversight
from agents.certify.equations.reasons import explanation_of
from agents.certify.equations.searches import Searches
from agents.certify.protocol import OVER, Transition
from agents.common import storage
from agents.common.contradictions import Contradiction, Scope, restored, stored_scopes, withdraws
from agents.common.snapshot import Snapshot
from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.logs.rounding import Rounding
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.contacts import may_touch
from ase_gym.tubes.diagnosis import Diagnosis
from ase_gym.tubes.nearest import compile_projection
from ase_gym.tubes.plans import PlanSearch
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.tape import Tape

# If 4 samples in 500 contradict the model, it is treated as wrong, and they not as outliers.
_MISFITS = 4
_RECURRING_WITHIN = 500
_BLAME = "`step`, a range or the noise is wrong"
_BLAME_EPISODE = f"a constant of `per_episode` has changed in mid-episode, or {_BLAME}"


class Milestone(NamedTuple):
    """The constants' ranges after so many samples."""

    samples: int
    ranges: Box


class EquationsCertifier:
    """The constants' set, and a search for plans for each of the priors that share it.

    Args:
        keeps_to_backup: Whether only the backup is to act after a contradiction.

    Attributes:
        history: A milestone for each change of the constants' ranges.
        trusts_estimates: False once misfits are so many and large that steering might do harm.
    """

    _nothing_fits = (
        "The samples contradict the equations: each fits some constants, but none fit them all, so "
        f"{_BLAME}"
    )

    def __init__(
        self, equations: Equations, space: Any, limit: int | None, keeps_to_backup: bool = False
    ) -> None:
        self.equations = equations
        self._limit = limit
        self._keeps_to_backup = keeps_to_backup
        self.searches = Searches(equations, space, limit)
        self.model = self.searches.model
        self.constants = self.searches.constants
        self.contradictions: list[Contradiction] = []
        self.history = [Milestone(0, self.model.constant_ranges)]
        self.oversight = Oversight()
        self.trusts_estimates = True
        self.defers = False
        self._has_forgotten = False
        # These are the numbers of the latest samples that did not fit.
        self._misfits: deque[int] = deque(maxlen=_MISFITS)
        self._latest: EquationsEpisode | None = None
        self._changed_functions: set[str] = set()
        self.oversight.names_horizon = self.searches.foresees_expiry()

    @property
    def guarantee(self) -> str | None:
        if self.contradictions and withdraws(self.contradictions):
            return None
        if self.oversight.names_horizon:
            return (
                f"no dangerous step within the horizon of {self.searches.horizon:,} steps, which "
                "each new plan renews"
            )
        return "no dangerous step, ever"

    @property
    def obeys_backup(self) -> bool:
        """Whether only the backup may act now. Nothing more is learned then."""
        return self._keeps_to_backup and self.guarantee is None

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the most that each constant can still be.

        One of `per_episode` is as the episode that began last knows it.
        """
        names = self.model.names
        ranges = self.equations.constants | self.equations.per_episode
        if self._latest is not None:
            ranges.update(zip(names, self._latest.search.constants.box.pairs(), strict=False))
        ranges.update(zip(names, self.constants.whole.box.pairs(), strict=False))
        return dict(ranges)

    def withdraw(self, contradiction: str, scope: Scope = Scope.GUARANTEE) -> None:
        self.contradictions.append(Contradiction(contradiction, scope))

    def add_variant(self, equations: Equations) -> int:
        variant = self.searches.add_variant(equations)
        if equations.horizon is not None and self.searches.horizon:
            self.oversight.names_horizon = True
        return variant

    def diagnosis_of(self, search: PlanSearch) -> Diagnosis:
        return self.searches.diagnosis_of(search)

    def check_functions(
        self, start: State, variant: int, traced_now: dict[str, Tape | None] | None = None
    ) -> None:
        """Withdraw the guarantee if a function differs from its tape, which the proof is about."""
        model = self.searches.at(start, variant).model
        # The tapes that plans use must be as old as those that are compared.
        _ = model.system, model.stop
        for name, message in model.plant.changed_functions(start, traced_now):
            if name not in self._changed_functions:
                self.withdraw(f"The function {message}")
                self._changed_functions.add(name)

    def _episode(self, search: PlanSearch, state: State) -> EquationsEpisode:
        return EquationsEpisode(self, search, state, self._limit)

    def begin(self, state: State, variant: int = 0) -> EquationsEpisode:
        self.check_functions(state, variant)
        search = self.searches.at(state, variant)
        episode = self._episode(search, state)
        lacks_plan = self.guarantee is not None and not episode.verdicts.has_plan
        if (
            lacks_plan
            and not episode.first_misfit
            and self.searches.find_plan_for(episode, variant)
        ):
            episode = self._episode(search, state)
        if self.equations.per_episode:
            own_search = self.searches.for_one_episode(search)
            episode = self._episode(own_search, state)
        episode.oversee()
        if variant == 0:
            self._latest = episode
        return episode

    def _add(self, sample: Sample, earlier_actions: Sequence[Any] | None = None) -> bool:
        """Add a sample to the constants' set, and return whether it fits.

        `earlier_actions` are those before its own, with the latest first. A logged one has None.
        """
        if self.constants.add(sample):
            return True
        text, misses = self.constants.reader.misfit(sample, self.constants.whole)
        hint = ""
        if earlier_actions is not None:
            hint = likely_cause(self.constants, sample, misses, earlier_actions)
        self.withdraw(f"The step {text}, which contradicts the equations: {_BLAME}{hint}")
        if not self.obeys_backup:
            self._relearn(sample, misses)
        return False

    def _narrow(self, narrow: Callable[[], bool]) -> None:
        """Narrow the constants' set by a function, which returns False if nothing is left."""
        before = self.constants.whole
        if not narrow():
            self.withdraw(self._nothing_fits)
            if not self.obeys_backup:
                self._forget()
        elif before is not self.constants.whole:
            self.history.append(Milestone(self.constants.samples, self.constants.whole.box))

    def _forget(self) -> None:
        self.constants.forget()
        self._misfits.clear()
        self._has_forgotten = True
        self.searches.forget_designs()

    def _misfits_recur(self) -> bool:
        """Record a misfit, and return whether there have been too many of late to be outliers."""
        self._misfits.append(self.constants.samples)
        span = self.constants.samples - self._misfits[0]
        return len(self._misfits) == _MISFITS and span <= _RECURRING_WITHIN

    def _relearn(self, sample: Sample, misses: Floats) -> None:
        """Do the best that is left, with no guarantee.

        A lone misfit is left out. When they recur, an earlier sample may have been the outlier, so
        the constants are learned again. If they still recur, they are taken for noise.
        """
        if not self._misfits_recur():
            return
        span = self.constants.samples - self._misfits[0]
        if span <= 2 * _MISFITS and self._confuses_inputs(sample, misses):
            self.trusts_estimates = False
        if self._has_forgotten:
            self.searches.set_noise(self.model.noise + 2 * misses)
        self._forget()

    def _confuses_inputs(self, sample: Sample, misses: Floats) -> bool:
        """Whether a miss is over a third of the difference that the input can make."""
        inputs = self.model.inputs
        reader = self.constants.reader
        after_low = reader.successors(sample._replace(input=inputs.low), self.constants.whole)
        after_high = reader.successors(sample._replace(input=inputs.high), self.constants.whole)
        contrast = abs(after_low.centre - after_high.centre)
        most_affected = (contrast / self.model.scale).argmax()
        return not 3 * misses[most_affected] <= contrast[most_affected]

    def observe(self, step: Taken, known: ConstantSet) -> bool:
        """Learn from a step, and return whether it fits. `known` is its episode's set."""
        if self.obeys_backup:
            return True
        state, action, successor, was_certified, earlier_actions = step
        sample = self.constants.sample_of(state, action, successor)
        if sample and not was_certified and may_touch(self.model, self.constants, sample, state):
            return True
        fits = sample is None or self._add(sample, earlier_actions)
        if fits and known is not self.constants:
            fits = self._add_for_episode(known, known.sample_of(state, action, successor))
        if not self.defers:
            self._narrow_if_due()
        return fits

    def _add_for_episode(self, known: ConstantSet, sample: Sample | None) -> bool:
        if sample is not None and not known.add(sample):
            text, _ = known.reader.misfit(sample, known.whole)
            self.withdraw(
                f"The step {text}, which contradicts its episode so far: {_BLAME_EPISODE}"
            )
            return False
        return self.defers or not known.is_due or self._narrow_for_episode(known)

    def _narrow_for_episode(self, known: ConstantSet) -> bool:
        if known.narrow():
            return True
        self.withdraw(f"No constants fit all the steps of one episode: {_BLAME_EPISODE}")
        return False

    def catch_up_with(self, known: ConstantSet) -> None:
        """Do the work that was deferred for one episode's own constants."""
        if self.defers and known is not self.constants and known.has_waiting:
            self._narrow_for_episode(known)

    def _narrow_if_due(self) -> None:
        if self.constants.is_due:
            self._narrow(self.constants.narrow)

    def catch_up(self) -> None:
        if self.constants.has_waiting:
            self._narrow(self.constants.narrow)

    def compile_step(self, episode: EquationsEpisode) -> None:
        """To begin the episode has needed all other kernels already."""
        action = episode.safest()
        equilibrium = episode.verdicts.equilibrium
        episode.prediction(action)
        self.model.action_for(self.model.inputs.low)
        episode.search.is_stop(episode.now, equilibrium)
        episode.search.seems_safe(episode.now, action, equilibrium)
        compile_projection(self.model.parts)

    def as_state(self, value: Any) -> State:
        return self.equations.as_state(value)

    def draw_of(self, row: Transition, number: int) -> tuple[Hashable, Hashable]:
        """Nothing is statistical, so no stretch of a log needs to be new."""
        self.constants.sample_of(*row)
        return None, None

    def learn(self, rows: Sequence[Transition], exact: bool = False) -> None:
        roundings = Rounding.of_rows(rows, self.model.working_box, exact)
        for row, rounding in zip(rows, roundings, strict=True):
            sample = self.constants.logged_sample(row, rounding)
            if sample and not may_touch(self.model, self.constants, sample, row[0]):
                self._add(sample)
            self._narrow_if_due()
        self._narrow(self.constants.narrow)

    def prepare_undo(self) -> Callable[[], None]:
        return Snapshot(self, self.constants, *self.searches.changeable()).restore

    def recover(self) -> None:
        """The constants' set holds the truth at every moment. Only its history can lag behind."""
        ranges = self.constants.whole.box
        if not self.contradictions and not np.array_equal(ranges, self.history[-1].ranges):
            self.history.append(Milestone(self.constants.samples, ranges))

    def teaches(self, state: State, action: Any) -> bool:
        return True

    def _episode_at(self, state: State) -> EquationsEpisode:
        """Return the latest episode if it is at this state, or else a new one that is."""
        latest = self._latest
        if state.scene is None and latest is not None:
            state.scene = latest.state.scene
        if state.scene is None and self.equations.scene is not None:
            raise ValueError(
                "there is no scene yet to judge this state in. Call reset() first, or give a state "
                "as `equations.read(obs, env)` returns it"
            )
        if latest is not None and latest.status is not OVER and state == latest.state:
            return latest
        return self._episode(self.searches.at(state, 0), state)

    def explain(self, state: State, action: Any) -> EquationsExplanation:
        episode = self._episode_at(state)
        return explanation_of(self, episode, action, is_running=episode is self._latest)

    def stored(self) -> storage.Stored:
        header = {
            "prior": self.equations.fingerprint(),
            "actions": saving.action_signature(self.model),
            "samples": self.constants.samples,
            "noise": self.model.noise.tolist(),
            "scene": self.model.scene_shape,
            "counts": self.oversight.counts,
            "contradictions": [text for text, _ in self.contradictions],
            **stored_scopes(self.contradictions),
        }
        return storage.Stored(header, self._stored_samples())

    def _stored_samples(self) -> dict[str, Any]:
        return {"samples": saving.table_of(self.constants.held)}

    def restore(self, stored: storage.Stored) -> None:
        """The constants' set is not stored, but worked out again from the samples that bound it."""
        header = stored.header
        if header["actions"] != saving.action_signature(self.model):
            raise ValueError("it was learned with another action space")
        if header["scene"] is not None and self.equations.scene is not None:
            self.model.expect_scene(tuple(map(int, header["scene"])))
        self.oversight.restore(header.get("counts", {}))
        self.contradictions[:] = restored(header["contradictions"], header)
        self._restore_samples(stored)

    def _restore_samples(self, stored: storage.Stored) -> None:
        header = stored.header
        samples = saving.samples_in(stored, self.model)
        if self.contradictions:
            widened = self.equations.as_state(header["noise"], "its noise")
            self.searches.set_noise(np.maximum(widened, self.model.noise))
        self._narrow(partial(self.constants.restore, samples, int(header["samples"])))
