"""Samples in, safe actions out, under `Equations`."""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from agents.certify.equations import explain
from agents.certify.equations.episode import EquationsEpisode
from agents.certify.protocol import CERTIFIED, OVER, Transition
from agents.certify.rounding import Rounding
from agents.common import storage
from agents.common.contradictions import Contradiction, Scope, restored, stored_scopes, withdraws
from agents.common.snapshot import Snapshot
from ase_gym.common.compiled import Floats
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.designs import Designs
from ase_gym.tubes.model import Model
from ase_gym.tubes.pieces import box_of
from ase_gym.tubes.plans import PlanSearch
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.tape import Tape

# So many misfits within so many samples are no outliers.
_MISFITS, _RECURRING = 4, 500
# While stops can still bring samples, up to this many, the constants' set is not cut into pieces.
_SAMPLES_BEFORE_PIECES = 50
_BLAME = "`step`, a range or the noise is wrong"


class EquationsCertifier:
    """The constants' set, and a search for plans for each of the priors that share it.

    Attributes:
        history: The number of samples, and the constants' ranges, at each change of those.
        trusts_estimates: False once misfits are so many and large that steering might do harm.
    """

    def __init__(self, equations: Equations, space: Any, limit: int | None) -> None:
        self.equations, self._space, self._limit = equations, space, limit
        self.model = Model(equations, space)
        self.constants = ConstantSet(self.model)
        self._searches = [PlanSearch(self.model, Designs(self.model, self.constants))]
        self.contradictions: list[Contradiction] = []
        self.history: list[tuple[int, Floats]] = [(0, self.model.ranges)]
        self.trusts_estimates, self._has_forgotten = True, False
        self._misfits: deque[int] = deque(maxlen=_MISFITS)
        self._latest: EquationsEpisode | None = None
        self._compared: set[int] = {0}
        self._split_at: dict[int, int] = {}
        self._changed_functions: set[str] = set()
        if equations.scene is None:
            # What is wrong with a function or with `rest` is then told at once.
            _ = self.model.system, self.model.stop
            self._searches[0].designs.at(np.zeros(self.model.size), np.zeros(0))

    @property
    def guarantee(self) -> str | None:
        return None if withdraws(self.contradictions) else "no dangerous step, ever"

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        learned = zip(self.model.names, box_of(self.constants.whole).tolist(), strict=False)
        return {**self.equations.constants, **{name: (low, high) for name, (low, high) in learned}}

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
        if variant not in self._compared:
            search.model.scene_of(state)
            if not all(map(np.array_equal, search.model.step, self.model.step)):
                raise ValueError(
                    "the copies' `step` functions differ; give each a Shield of its own"
                )
            self._compared.add(variant)
        return search

    def check_functions(
        self, start: State, variant: int, traced_now: dict[str, Tape | None] | None = None
    ) -> None:
        """The proof is about the tapes, so it is void once a function differs from its tape."""
        for name, message in self._search(start, variant).model.changed_functions(
            start, traced_now
        ):
            if name not in self._changed_functions:
                self.withdraw(f"The function {message}")
                self._changed_functions.add(name)

    def begin(self, state: State, variant: int = 0) -> EquationsEpisode:
        self.check_functions(state, variant)
        search, samples = self._search(state, variant), self.constants.samples
        episode = EquationsEpisode(self, search, state, self._limit)
        can_learn = episode.status is CERTIFIED and samples < _SAMPLES_BEFORE_PIECES
        is_new = samples > 2 * self._split_at.get(variant, -1)
        if not (episode.has_plan or can_learn) and is_new and self.guarantee:
            if search.split_for(episode.now):
                episode = EquationsEpisode(self, search, state, self._limit)
            else:
                self._split_at[variant] = samples
        self._latest = self._latest if variant else episode
        return episode

    def _add(self, sample: Sample) -> bool:
        if self.constants.add(sample):
            return True
        text, misses = self.constants.reader.misfit(sample, self.constants.whole)
        self.withdraw(f"The step {text}, which contradicts the equations: {_BLAME}")
        self._relearn(sample, misses)
        return False

    def _narrow(self, narrow: Callable[[], bool]) -> None:
        before = self.constants.whole
        if not narrow():
            self.withdraw(
                "The samples contradict the equations: each fits some constants, but none fit them "
                f"all, so {_BLAME}"
            )
            self._forget()
        elif before is not self.constants.whole:
            self.history.append((self.constants.samples, box_of(self.constants.whole)))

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
        self._misfits.append(samples := self.constants.samples)
        if len(self._misfits) < _MISFITS or samples - self._misfits[0] > _RECURRING:
            return
        if samples - self._misfits[0] <= 2 * _MISFITS and self._confuses_inputs(sample, misses):
            self.trusts_estimates = False
        if self._has_forgotten:
            self._set_noise(self.model.noise + 2 * misses)
        self._forget()

    def _confuses_inputs(self, sample: Sample, misses: Floats) -> bool:
        """Whether a miss is over a third of what sets the inputs apart."""
        model, reader, whole = self.model, self.constants.reader, self.constants.whole
        ends = (reader.corners(sample._replace(input=u), whole) for u in model.inputs[:2])
        contrast = abs(np.subtract(*(corners.mean(axis=0) for corners in ends)))
        return not (3 * misses <= contrast)[(contrast / model.scale).argmax()]

    def _set_noise(self, noise: Floats) -> None:
        for search in self._searches:
            search.model.noise[:] = noise

    def observe(self, state: State, action: Any, successor: State, rounding: Any = None) -> bool:
        """Learn from a step. Return whether it fits."""
        sample = self.constants.sample_of(state, action, successor)
        if sample is not None and rounding is not None:
            sample = sample._replace(rounding=rounding)
        fits = sample is None or self._add(sample)
        if self.constants.is_due:
            self._narrow(self.constants.narrow)
        return fits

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
            errors = self.constants.reader.exact.copy()
            errors[: len(rounding.state) + len(rounding.action)] = np.concatenate(rounding)
            self.observe(state, action, successor, errors)
        self._narrow(self.constants.narrow)

    def prepare_undo(self) -> Callable[[], None]:
        models = [search.model for search in self._searches]
        designs = [search.designs for search in self._searches]
        return Snapshot(self, self.constants, *models, *designs).restore

    def recover(self) -> None:
        """The constants' set holds the truth at every moment. Only its history can lag behind."""
        ranges = box_of(self.constants.whole)
        if not self.contradictions and not np.array_equal(ranges, self.history[-1][1]):
            self.history.append((self.constants.samples, ranges))

    def teaches(self, state: State, action: Any) -> bool:
        return True

    def explain(self, state: State, action: Any) -> explain.EquationsExplanation:
        """The present state is judged as its episode stands. At any other, only a plan counts."""
        latest = episode = self._latest
        if state.scene is None and latest is not None:
            state.scene = latest.state.scene
        if state.scene is None and self.equations.scene is not None:
            raise ValueError(
                "there is no scene yet to judge this state in. Call reset() first, or give a state "
                "as `equations.read(obs, env)` returns it"
            )
        if episode is None or episode.status is OVER or state != episode.state:
            episode = EquationsEpisode(self, self._search(state, 0), state, self._limit)
        search, question = episode.search, (episode.now, action, episode.rests[0])
        is_allowed = episode.status is CERTIFIED and episode.allows(action)
        plan = episode.plan_after(action)
        if certified := is_allowed and (plan is not None or episode is latest):
            reason, remedy = explain.reason_for(plan), ""
        else:
            reason = f"after it, {search.failure(*question)}"
            remedy = explain.remedy(search, *question) + explain.BY_STOP * is_allowed
        low, high = self.constants.reader.prediction(state, action, self.constants.whole).tolist()
        shown = action if isinstance(action, tuple) else self.model.for_world(action)
        return explain.EquationsExplanation(
            tuple(state), shown, certified, reason, remedy, tuple(low), tuple(high)
        )

    def _action_signature(self) -> list[Any]:
        inputs = self.model.inputs
        return [inputs.low.tolist(), inputs.high.tolist(), len(inputs.choices)]

    def stored(self) -> storage.Stored:
        held, model = self.constants.held, self.model
        header = {
            "prior": self.equations.fingerprint(),
            "actions": self._action_signature(),
            "samples": self.constants.samples,
            "noise": model.noise.tolist(),
            "scene": model.scene_shape,
            "contradictions": [text for text, _ in self.contradictions],
            **stored_scopes(self.contradictions),
        }
        rows = np.array([np.concatenate(sample) for sample in held], float).reshape(
            len(held), -1 if held else 0
        )
        return storage.Stored(header, {"samples": rows})

    def restore(self, stored: storage.Stored) -> None:
        """The constants' set is not stored, but worked out again from the samples that bound it."""
        (header, arrays), model = stored, self.model
        if header["actions"] != self._action_signature():
            raise ValueError("it was learned with another action space")
        rows = arrays["samples"]
        ends = np.cumsum([model.size, model.parts, model.size, model.size + model.parts])
        if header["scene"] is not None and self.equations.scene is not None:
            model.expect_scene(tuple(map(int, header["scene"])))
        width = (
            ends[-1] + int(np.prod(model.scene_shape or ())) * model.step_reads_scene
            if len(rows)
            else 0
        )
        storage.check(arrays, {"samples": storage.Shape((len(rows), width), "f", -1e150, 1e150)})
        if len(rows) and (rows[:, ends[2] : ends[3]] < 0).any():
            raise ValueError("its array 'samples' is damaged")
        self.contradictions[:] = restored(header["contradictions"], header)
        if self.contradictions:
            self._set_noise(
                np.maximum(self.equations.as_state(header["noise"], "its noise"), model.noise)
            )
        samples = [Sample(*np.split(row, ends)) for row in rows.astype(float)]
        self._narrow(partial(self.constants.restore, samples, int(header["samples"])))
