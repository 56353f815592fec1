"""The copies of a vector env that are environments of their own, each watched by a probe."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from agents.shield.adapters.base import PriorAdapter
from agents.shield.inspection import Survey, survey
from agents.shield.vector import probe
from agents.shield.vector.copies import MOVED, Copies, Observations, Starts, Steps
from agents.shield.vector.probe import RESET, STEP, Event
from agents.shield.vector.workers import Each, InProcess
from ase_gym.common.compiled import Mask
from ase_gym.prior.kinds import PriorKind, kind_of
from ase_gym.prior.reader import PresetUse
from ase_gym.prior.violation import Violation
from ase_gym.tubes.functions import TRUSTED


class ProbedCopies(Copies):
    """Copies that are environments, in this process or in others. Each has a probe."""

    def __init__(self, size: int, each: Each) -> None:
        super().__init__(size)
        self._each = each
        self._is_local = isinstance(each, InProcess)
        self._owner = uuid.uuid4().hex
        self._states: list[Any] = [None] * size
        self._unread: dict[int, Any] = {}
        self._wants_all_settings = False
        self._sources: list[probe.EquationsSource | None] = [None] * size

    def priors(self, make: Callable[[Any], Any] | None) -> list[Any]:
        make_prior = partial(probe.prior_of, make)
        priors = self._each.with_functions(make_prior)
        # What comes from a worker is a copy, which does not follow the worker's environment.
        self._sources = priors if self._is_local else [make_prior] * self.size
        return priors

    def surveys(self) -> list[Survey]:
        return self._each.with_functions(survey)

    def _source_of(self, copy: int, prior: Any) -> probe.EquationsSource | None:
        """Return a copy's own equations, unless their functions surely do not read the copy."""
        if kind_of(prior) is not PriorKind.EQUATIONS:
            return None
        if prior.preset is not None and all(
            getattr(prior, name) is getattr(prior.preset.prior, name) for name in TRUSTED
        ):
            return None
        return self._sources[copy]

    def attach(
        self, adapter: PriorAdapter, priors: list[Any], violation: Violation | None
    ) -> list[PresetUse]:
        uses = {prior: PresetUse.of(prior, violation) for prior in set(priors)}
        self._orders = [
            probe.Orders(
                owner=self._owner,
                use=uses[prior],
                read=self._reader_beside_copy(prior, uses[prior]),
                is_tabular=adapter.is_tabular,
                is_statistical=adapter.is_statistical,
                equations=self._source_of(copy, prior),
            )
            for copy, prior in enumerate(priors)
        ]
        fits = self._attach_probes()
        return [
            uses[prior] if fit else PresetUse() for prior, fit in zip(priors, fits, strict=True)
        ]

    def _reader_beside_copy(self, prior: Any, use: PresetUse) -> Any:
        """Return the function that a probe should read the state with, if it needs one."""
        if use.preset and use.reads_state:
            return use.preset.prior.read
        may_read_env = getattr(prior, "state", None) or getattr(prior, "scene", None)
        return prior.read if self._is_local and may_read_env else None

    def _attach_probes(self) -> Sequence[bool]:
        answers = self._each.with_functions(probe.attach, self._orders)
        fits, settings = zip(*answers, strict=True)
        self._keep_settings(settings)
        return fits

    def detach(self) -> None:
        # A worker's copy ends with the worker.
        if self._is_local:
            self._each(probe.detach, [self._owner] * self.size)

    def _keep_settings(self, found: Sequence[Any]) -> None:
        self._unread.update({copy: one for copy, one in enumerate(found) if one is not None})

    def read_settings(self, everywhere: bool) -> None:
        if everywhere or self._is_local:
            ask = probe.all_settings if self._wants_all_settings else probe.changed_settings
            self._keep_settings(self._each(ask))
            self._wants_all_settings = False
        self._tell_settings()

    def forget_settings(self) -> None:
        # A Ctrl-C may have ended the workers, so nothing is asked of them now.
        self._wants_all_settings = True

    def _tell_settings(self) -> None:
        if self._unread:
            unread = self._unread
            self._unread = {}
            self.core.record_world_settings(unread)

    def _events(self) -> list[list[Event]]:
        owners, events = zip(*self._each(probe.events), strict=True)
        if set(owners) != {self._owner}:
            raise RuntimeError(MOVED)
        return list(events)

    def before_reset(self, chosen: Mask) -> None:
        if chosen.all():
            # Another shield may have had the copies meanwhile.
            self._attach_probes()
            if self._wants_all_settings:
                self.read_settings(everywhere=True)

    def _start(self, copy: int, event: Event, obs: Observations) -> None:
        if event.state is probe.NOT_READ:
            self._states[copy] = self._read(copy, obs()[copy])
        else:
            self._states[copy] = event.state
        if event.draws is not None:
            self.core.draws.start(copy, event.draws)
        if event.settings is not None:
            self._unread[copy] = event.settings
        if event.tapes is not None:
            core = self.core
            start = self._states[copy]
            core.adapter.check_functions(core.certifier, start, core.variants[copy], event.tapes)

    def after_reset(self, chosen: Mask, seeds: Sequence[int | None], shown: Observations) -> Starts:
        events = self._events()
        for copy, found in enumerate(events):
            is_as_asked = found[-1].kind == RESET if found else not chosen[copy]
            if not is_as_asked:
                raise RuntimeError(MOVED)
        for copy, found in enumerate(events):
            for event in found:
                self._start(copy, event, shown)
        self._tell_settings()
        return Starts(np.array(list(map(bool, events))), self._states)

    def before_step(self) -> None:
        # Asking other processes would add to a step's cost. `after_step` finds it a step later.
        if self._is_local and any(self._events()):
            raise RuntimeError(MOVED)

    def after_step(
        self, actions: Any, resetting: Mask, shown: Observations, finals: dict[int, Any]
    ) -> tuple[Steps, Starts]:
        successors = list(self._states)
        stepped, started, fresh, violated = np.zeros((4, self.size), bool)
        has_verdict = False
        for copy, events in enumerate(self._events()):
            self._require_as_asked(copy, events, resetting[copy], copy in finals)
            step = events[0]
            if step.kind == STEP:
                self._check_action(copy, step, actions)
                state = step.state
                if state is probe.NOT_READ:
                    state = self._read(copy, finals[copy] if copy in finals else shown()[copy])
                successors[copy] = state
                self._states[copy] = state
                stepped[copy] = True
                fresh[copy] = step.draws is None or self.core.draws.claim(copy, step.draws)
                if step.violated is not None:
                    violated[copy] = step.violated
                    has_verdict = True
            if events[-1].kind == RESET:
                started[copy] = True
                self._start(copy, events[-1], shown)
        self._tell_settings()
        steps = Steps(stepped, successors, fresh, violated if has_verdict else None)
        return steps, Starts(started, self._states)

    def _require_as_asked(
        self, copy: int, events: list[Event], had_ended: bool, has_ended: bool
    ) -> None:
        """Refuse to go on unless a copy was reset, or stepped, or stepped to its end and reset."""
        kinds = [event.kind for event in events]
        # A worker may reset a copy that we have reset already, in place of its next step.
        if kinds == [RESET]:
            return
        expected = [STEP, RESET] if has_ended else [STEP]
        if had_ended or kinds != expected:
            self.core.withdraw(
                f"Copy {copy} was reset or stepped although the shield did not ask for that"
            )
            raise RuntimeError(MOVED)

    def _check_action(self, copy: int, step: Event, actions: Any) -> None:
        if step.action_changed:
            self.core.record_changed_action(copy)
        if step.pair is not None:
            taken = divmod(step.pair, len(self.core.adapter.actions.values))
            if taken != (self._states[copy], actions[copy]):
                raise RuntimeError(self.core.record_changed_action(copy))

    def allow_reset(self, chosen: Mask) -> None:
        self._each(probe.allow_reset, chosen.tolist())

    def stop(self, stops: Mask, resets_next: bool) -> dict[int, dict[str, Any]]:
        orders = [probe.Stop(is_stopped, resets_next) for is_stopped in stops.tolist()]
        added = self._each(probe.stop, orders)
        return {copy: info for copy, info in enumerate(added) if info}
