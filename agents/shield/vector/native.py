"""The copies of a vector env that steps them all itself, and has no environments to probe."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from agents.certify.generators import Draws, GeneratorWatch, Seeding, name_of, position_of
from agents.shield.adapters.base import PriorAdapter
from agents.shield.inspection import Survey
from agents.shield.vector.copies import MOVED, Copies, Observations, Starts, Steps
from ase_gym.common.arrays import frozen
from ase_gym.common.compiled import Mask
from ase_gym.common.marker import NumberedWorld
from ase_gym.prior.factory import made_for
from ase_gym.prior.reader import PresetUse, Reader
from ase_gym.prior.violation import Violation


class NativeCopies(Copies):
    """The copies of another package's vector env.

    They share one generator, and the vector env may not heed a `reset_mask`.

    Attributes:
        reader: What to reset and step, for it sees under the vector env's wrappers.
    """

    resets_one = False

    def __init__(self, envs: Any) -> None:
        super().__init__(envs.num_envs)
        self._envs = envs
        self._base = envs.unwrapped
        self._states: Any = [None] * self.size
        self._everyone = frozen(np.ones(self.size), bool)
        self._nobody = frozen(np.zeros(self.size), bool)
        self._watch: GeneratorWatch | None = None
        self._replaying: Mask = self._nobody

    def priors(self, make: Callable[[Any], Any] | None) -> list[Any]:
        return [made_for(self._envs, make) or getattr(self._base, "prior", None)] * self.size

    def surveys(self) -> list[Survey]:
        is_ours = isinstance(self._base, NumberedWorld)
        world = self._base.world if is_ours else None
        return [Survey([], getattr(self._base, "max_episode_steps", None), world)]

    def attach(
        self, adapter: PriorAdapter, priors: list[Any], violation: Violation | None
    ) -> list[PresetUse]:
        # A preset's verdict on harm is for one environment, so its `violation` is asked instead.
        self.reader = Reader(self._envs, PresetUse.of(priors[0])._replace(tells_harm=False))
        self._attach(adapter)
        return [self.reader.use]

    def _attach(self, adapter: PriorAdapter) -> None:
        stop = getattr(adapter.prior, "stop", None)
        if stop is not None and np.size(stop):
            raise ValueError(
                f"`stop` needs a vector env that can reset one copy, and {self._base} may not; "
                "make it with vectorization_mode='sync' or 'async'"
            )
        self._watch = GeneratorWatch(self._base, None) if adapter.is_statistical else None

    def read_settings(self, everywhere: bool) -> None:
        settings = self.reader.changed_settings()
        if settings is not None:
            self.core.record_world_settings({0: settings})

    def forget_settings(self) -> None:
        self.reader.forget_settings()

    def detach(self) -> None:
        self.reader.release()

    def before_reset(self, chosen: Mask) -> None:
        return None

    def _named(self, draws: Draws) -> Draws:
        """A seed's steps draw for all copies, so they are not those of a lone environment."""
        if draws.seeding is None:
            return draws
        seeding = draws.seeding._replace(seed=name_of((draws.seeding.seed, 0)))
        return draws._replace(seeding=seeding)

    def _read_all(self, shown: Observations) -> Any:
        return [self._read(copy, obs) for copy, obs in enumerate(shown())]

    def after_reset(self, chosen: Mask, seeds: Sequence[int | None], shown: Observations) -> Starts:
        before = self._states
        self._states = self._read_all(shown)
        if self._watch is not None:
            self.core.draws.start(0, self._named(self._watch.since(None, seeds[0])))
        self.read_settings(everywhere=True)
        heeded = all(before[copy] == self._states[copy] for copy in np.flatnonzero(~chosen))
        return Starts(chosen if heeded else self._everyone, self._states)

    def before_step(self) -> None:
        self._begin = position_of(self._watch.generator) if self._watch else None

    def _fresh(self, stepped: Mask, started: Mask) -> Mask:
        watch = self._watch
        ledger = self.core.draws
        if watch is None:
            return self._everyone
        draws = self._named(watch.since(self._begin))
        fresh = ledger.claim(0, draws)
        # The episodes that have replayed draws are over once all copies have been reset since.
        self._replaying = ~started & (self._replaying | (not fresh))
        if not self._replaying.any():
            ledger.start(0, draws._replace(seeding=None))
        return self._everyone if fresh else self._nobody

    def _successors(
        self, actions: Any, stepped: Mask, shown: Observations, finals: dict[int, Any]
    ) -> Any:
        if self.reader.action_changed:
            self.core.record_changed_action(0)
        self._states = self._read_all(shown)
        successors = list(self._states)
        for copy, obs in finals.items():
            successors[copy] = self._read(copy, obs)
        return successors

    def after_step(
        self, actions: Any, resetting: Mask, shown: Observations, finals: dict[int, Any]
    ) -> tuple[Steps, Starts]:
        stepped = ~resetting
        started = resetting
        if finals:
            started = np.isin(np.arange(self.size), list(finals))
        successors = self._successors(actions, stepped, shown, finals)
        if self.reader.use.preset and started.any():
            self.read_settings(everywhere=True)
        steps = Steps(stepped, successors, self._fresh(stepped, started), None)
        return steps, Starts(started, self._states)

    def stop(self, stops: Mask, resets_next: bool) -> dict[int, dict[str, Any]]:
        return {}


class OurNativeCopies(NativeCopies):
    """The copies of a `SafeVectorEnv`. Each has its own seed, and takes one draw in a step.

    Invariant: a copy `_is_ahead` only if it has had a fresh step since any seed was last set, and
    no other has its seed. Its later steps are then fresh too, and are recorded in bulk.
    """

    resets_one = True

    def _attach(self, adapter: PriorAdapter) -> None:
        self._is_numbered = adapter.is_tabular
        self._is_statistical = adapter.is_statistical
        self._seedings = self._base.seedings.copy()
        self._is_first_reset = True
        self._is_ahead, self._is_alone = np.zeros((2, self.size), bool)
        self._unrecorded = np.zeros(self.size, np.int64)
        self._all_ahead = False

    def record_draws(self) -> None:
        for copy in np.flatnonzero(self._unrecorded).tolist():
            self.core.draws.record(copy, self._unrecorded.item(copy), None)
        self._unrecorded[:] = 0

    def _read_all(self, shown: Observations) -> Any:
        if not self._is_numbered:
            return super()._read_all(shown)
        states, _, _ = self._base.numbered_states
        return states

    def after_reset(self, chosen: Mask, seeds: Sequence[int | None], shown: Observations) -> Starts:
        ledger = self.core.draws
        is_new = self._base.seedings != self._seedings
        if self._is_first_reset or is_new.any():
            self.record_draws()
            found = self._base.np_random_seed
            self._seedings = self._base.seedings.copy()
            for copy in np.flatnonzero(is_new | self._is_first_reset).tolist():
                ledger.start(copy, Draws(None, None, Seeding(found[copy], is_new.item(copy))))
            sharing = Counter(found)
            self._is_alone[:] = [sharing[seed] == 1 for seed in found]
            self._is_ahead[:] = False
            self._is_first_reset = False
            self._all_ahead = False
        self._record_starts(chosen)
        self._states = self._read_all(shown)
        return Starts(chosen, self._states)

    def _record_starts(self, started: Mask) -> None:
        for copy in [copy for copy in self.core.draws.replaying if started[copy]]:
            self.core.draws.start(copy, Draws(None, None))

    def before_step(self) -> None:
        if self._is_numbered:
            states, _, _ = self._base.numbered_states
            if states is not self._states:
                raise RuntimeError(MOVED)

    def _fresh(self, stepped: Mask, started: Mask) -> Mask:
        if not self._is_statistical:
            return self._everyone
        self._unrecorded += stepped if self._all_ahead else stepped & self._is_ahead
        fresh = self._everyone
        if not self._all_ahead:
            fresh = self._is_ahead.copy()
            for copy in np.flatnonzero(stepped & ~fresh).tolist():
                fresh[copy] = self.core.draws.claim(copy, Draws(None, None))
            self._is_ahead = fresh & self._is_alone
            self._all_ahead = bool(self._is_ahead.all())
        if self.core.draws.replaying:
            self._record_starts(started)
        return fresh

    def _successors(
        self, actions: Any, stepped: Mask, shown: Observations, finals: dict[int, Any]
    ) -> Any:
        if not self._is_numbered:
            return super()._successors(actions, stepped, shown, finals)
        before = self._states
        self._states, successors, pairs = self._base.numbered_states
        # With no wrapper between us and the vector env, nothing can change an action.
        if self._envs is not self._base:
            other = (before * len(self.core.adapter.actions.values) + actions != pairs) & stepped
            if other.any():
                raise RuntimeError(self.core.record_changed_action(int(other.argmax())))
        return successors

    def stop(self, stops: Mask, resets_next: bool) -> dict[int, dict[str, Any]]:
        if resets_next:
            self._base.truncate(stops)
        return {}
