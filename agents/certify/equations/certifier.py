"""Samples in, safe actions out, under `Equations`."""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.certify.equations import explain, saving
from agents.certify.equations.episode import EquationsEpisode
from agents.certify.protocol import CERTIFIED, OVER, Transition
from agents.certify.rounding import Rounding
from agents.common import storage
from agents.common.contradictions import Contradiction, Scope, restored, stored_scopes, withdraws
from agents.common.snapshot import Snapshot
from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.designs import Designs
from ase_gym.tubes.model import Model
from ase_gym.tubes.plans import PlanSearch
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.tape import Tape

# If 4 samples in 500 contradict the model, it is treated as wrong, and they not as outliers.
_MISFITS = 4
_RECURRING_WITHIN = 500
# While stops can still bring samples, up to this many, the constants' set is not cut into pieces.
_SAMPLES_BEFORE_PIECES = 50
_BLAME = "`step`, a range or the noise is wrong"


class Milestone(NamedTuple):
    """The constants' ranges after so many samples."""

    samples: int
    ranges: Box


class EquationsCertifier:
    """The constants' set, and a search for plans for each of the priors that share it.

    Attributes:
        history: A milestone for each change of the constants' ranges.
        trusts_estimates: False once misfits are so many and large that steering might do harm.
    """

    def __init__(self, equations: Equations, space: Any, limit: int | None) -> None:
        self.equations = equations
        self._space = space
        self._limit = limit
        self.model = Model(equations, space)
        self.constants = ConstantSet(self.model)
        self._searches = [PlanSearch(self.model, Designs(self.model, self.constants))]
        self.contradictions: list[Contradiction] = []
        self.history = [Milestone(0, self.model.constant_ranges)]
        self.trusts_estimates = True
        self.defers = False
        self._has_forgotten = False
        # These are the numbers of the latest samples that did not fit.
        self._misfits: deque[int] = deque(maxlen=_MISFITS)
        self._latest: EquationsEpisode | None = None
        self._variants_with_same_step = {0}
        # For each variant, this is the number of samples at which splitting last failed.
        self._split_failed_at: dict[int, int] = {}
        self._changed_functions: set[str] = set()
        if equations.scene is None:
            # Tracing and designing now tells the user at once what is wrong with the prior.
            _ = self.model.system, self.model.stop
            self._searches[0].designs.at(np.zeros(self.model.size), np.zeros(0))

    @property
    def guarantee(self) -> str | None:
        return None if withdraws(self.contradictions) else "no dangerous step, ever"

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the most that each constant can still be."""
        unknown = self.model.names[: self.model.n_constants]
        learned = dict(zip(unknown, self.constants.whole.box.pairs(), strict=True))
        return {**self.equations.constants, **learned}

    def withdraw(self, contradiction: str, scope: Scope = Scope.GUARANTEE) -> None:
        self.contradictions.append(Contradiction(contradiction, scope))

    def add_variant(self, equations: Equations) -> int:
        """Other margins, goals, stops or backups give other plans. The constants are shared."""
        model = Model(equations, self._space)
        self._searches.append(PlanSearch(model, Designs(model, self.constants)))
        return len(self._searches) - 1

    def _search(self, state: State, variant: int) -> PlanSearch:
        search = self._searches[variant]
        self.model.scene_of(state)
        if variant not in self._variants_with_same_step:
            search.model.scene_of(state)
            if not all(map(np.array_equal, search.model.step, self.model.step)):
                raise ValueError(
                    "the copies' `step` functions differ; give each a Shield of its own"
                )
            self._variants_with_same_step.add(variant)
        return search

    def check_functions(
        self, start: State, variant: int, traced_now: dict[str, Tape | None] | None = None
    ) -> None:
        """Withdraw the guarantee if a function differs from its tape, which the proof is about."""
        model = self._search(start, variant).model
        for name, message in model.changed_functions(start, traced_now):
            if name not in self._changed_functions:
                self.withdraw(f"The function {message}")
                self._changed_functions.add(name)

    def _is_worth_splitting(self, episode: EquationsEpisode, variant: int) -> bool:
        """Whether to cut the constants' set into pieces for a start. That can take seconds."""
        if episode.verdicts.has_plan or not self.guarantee:
            return False
        samples = self.constants.samples
        can_learn_first = episode.status is CERTIFIED and samples < _SAMPLES_BEFORE_PIECES
        has_learned_since_failure = samples > 2 * self._split_failed_at.get(variant, -1)
        return has_learned_since_failure and not can_learn_first

    def begin(self, state: State, variant: int = 0) -> EquationsEpisode:
        self.check_functions(state, variant)
        search = self._search(state, variant)
        episode = EquationsEpisode(self, search, state, self._limit)
        if self._is_worth_splitting(episode, variant):
            if search.split_for(episode.now):
                episode = EquationsEpisode(self, search, state, self._limit)
            else:
                self._split_failed_at[variant] = self.constants.samples
        if variant == 0:
            self._latest = episode
        return episode

    def _add(self, sample: Sample) -> bool:
        """Add a sample to the constants' set, and return whether it fits."""
        if self.constants.add(sample):
            return True
        text, misses = self.constants.reader.misfit(sample, self.constants.whole)
        self.withdraw(f"The step {text}, which contradicts the equations: {_BLAME}")
        self._relearn(sample, misses)
        return False

    def _narrow(self, narrow: Callable[[], bool]) -> None:
        """Narrow the constants' set by a function, which returns False if nothing is left."""
        before = self.constants.whole
        if not narrow():
            self.withdraw(
                "The samples contradict the equations: each fits some constants, but none fit them "
                f"all, so {_BLAME}"
            )
            self._forget()
        elif before is not self.constants.whole:
            self.history.append(Milestone(self.constants.samples, self.constants.whole.box))

    def _forget(self) -> None:
        self.constants.forget()
        self._misfits.clear()
        self._has_forgotten = True
        for search in self._searches:
            search.designs.forget()

    def _relearn(self, sample: Sample, misses: Floats) -> None:
        """Do the best that is left, with no guarantee.

        A lone misfit is left out. When they recur, an earlier sample may have been the outlier, so
        the constants are learned again. If they still recur, they are taken for noise.
        """
        self._misfits.append(self.constants.samples)
        span = self.constants.samples - self._misfits[0]
        if len(self._misfits) < _MISFITS or span > _RECURRING_WITHIN:
            return
        if span <= 2 * _MISFITS and self._confuses_inputs(sample, misses):
            self.trusts_estimates = False
        if self._has_forgotten:
            self._set_noise(self.model.noise + 2 * misses)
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

    def _set_noise(self, noise: Floats) -> None:
        for search in self._searches:
            search.model.noise[:] = noise

    def observe(self, state: State, action: Any, successor: State) -> bool:
        """Learn from a step. Return whether it fits."""
        sample = self.constants.sample_of(state, action, successor)
        fits = sample is None or self._add(sample)
        if not self.defers:
            self._narrow_if_due()
        return fits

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
        self.constants.reader.prediction(episode.state, action, self.constants.whole)
        self.model.action_for(self.model.inputs.low)
        episode.search.is_stop(episode.now, equilibrium)
        episode.search.seems_safe(episode.now, action, equilibrium)

    def as_state(self, value: Any) -> State:
        return self.equations.as_state(value)

    def draw_of(self, row: Transition, number: int) -> tuple[Hashable, Hashable]:
        """Nothing is statistical, so no stretch of a log needs to be new."""
        self.constants.sample_of(*row)
        return None, None

    def learn(self, rows: Sequence[Transition], exact: bool = False) -> None:
        roundings = Rounding.of_rows(rows, self.equations, exact)
        for (state, action, successor), rounding in zip(rows, roundings, strict=True):
            if any(rounding.may_cross(end, self.equations) for end in (state, successor)):
                continue
            # A `Discrete` action has no rounding, and the parts of its input stay exact.
            errors = self.constants.reader.no_rounding.copy()
            errors[: len(rounding.state) + len(rounding.action)] = np.concatenate(rounding)
            sample = self.constants.sample_of(state, action, successor)
            if sample is not None:
                self._add(sample._replace(rounding=errors))
            self._narrow_if_due()
        self._narrow(self.constants.narrow)

    def prepare_undo(self) -> Callable[[], None]:
        models = [search.model for search in self._searches]
        designs = [search.designs for search in self._searches]
        return Snapshot(self, self.constants, *models, *designs).restore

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
        return EquationsEpisode(self, self._search(state, 0), state, self._limit)

    def explain(self, state: State, action: Any) -> explain.EquationsExplanation:
        """The present state is judged as its episode stands. At any other, only a plan counts."""
        episode = self._episode_at(state)
        is_allowed = episode.status is CERTIFIED and episode.allows(action)
        plan = episode.verdicts.plan_after(action)
        certified = is_allowed and (plan is not None or episode is self._latest)
        if certified:
            reason = explain.reason_for(plan)
            remedy = ""
        else:
            equilibrium = episode.verdicts.equilibrium
            reason = f"after it, {episode.search.failure(episode.now, action, equilibrium)}"
            remedy = explain.remedy(episode.search.seems_safe(episode.now, action, equilibrium))
            if is_allowed:
                remedy += explain.BY_STOP
        successors = self.constants.reader.prediction(state, action, self.constants.whole)
        return explain.EquationsExplanation(
            state=tuple(state),
            action=action if isinstance(action, tuple) else self.model.for_world(action),
            certified=certified,
            reason=reason,
            remedy=remedy,
            low=tuple(successors.low.tolist()),
            high=tuple(successors.high.tolist()),
        )

    def stored(self) -> storage.Stored:
        header = {
            "prior": self.equations.fingerprint(),
            "actions": saving.action_signature(self.model),
            "samples": self.constants.samples,
            "noise": self.model.noise.tolist(),
            "scene": self.model.scene_shape,
            "contradictions": [text for text, _ in self.contradictions],
            **stored_scopes(self.contradictions),
        }
        return storage.Stored(header, {"samples": saving.table_of(self.constants.held)})

    def restore(self, stored: storage.Stored) -> None:
        """The constants' set is not stored, but worked out again from the samples that bound it."""
        header = stored.header
        if header["actions"] != saving.action_signature(self.model):
            raise ValueError("it was learned with another action space")
        if header["scene"] is not None and self.equations.scene is not None:
            self.model.expect_scene(tuple(map(int, header["scene"])))
        samples = saving.samples_in(stored, self.model)
        self.contradictions[:] = restored(header["contradictions"], header)
        if self.contradictions:
            widened = self.equations.as_state(header["noise"], "its noise")
            self._set_noise(np.maximum(widened, self.model.noise))
        self._narrow(partial(self.constants.restore, samples, int(header["samples"])))
