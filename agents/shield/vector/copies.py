"""The copies behind a vector env of any library, and what each reset and step did to them."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.shield.adapters.base import AbsentEnv, PriorAdapter
from agents.shield.core import ShieldCore
from agents.shield.inspection import Survey, survey
from agents.shield.vector import probe
from agents.shield.vector.probe import Event
from agents.shield.vector.workers import Each, InProcess
from ase_gym.common.compiled import Mask
from ase_gym.prior.kinds import PriorKind, kind_of
from ase_gym.prior.reader import PresetUse
from ase_gym.prior.violation import Violation
from ase_gym.tubes.functions import TRUSTED

Observations = Callable[[], Sequence[Any]]  # one for each copy, made only if they are needed
MOVED = (
    "the copies were moved behind the shield's back; reset and step them only through the shield"
)
_ELSEWHERE = AbsentEnv(
    "the environment is out of this process's reach. Wrap each copy in "
    "agents.ReportState(env, prior) where it is made, or let `state` use the observation alone"
)


class Starts(NamedTuple):
    started: Mask
    states: Any  # read only for those copies


class Steps(NamedTuple):
    stepped: Mask
    successors: Any  # the rest is read only for those copies
    fresh: Mask
    violated: Mask | None  # a preset's verdict, if it has one


class Copies(ABC):
    """Attributes:
    core: Set once it is built. It is told of draws, of settings and of changed actions.
    resets_one: Whether one copy can be reset, and the others left as they are.
    """

    core: ShieldCore
    resets_one = True

    def __init__(self, size: int) -> None:
        self.size = size

    @abstractmethod
    def priors(self, make: Callable[[Any], Any] | None) -> list[Any]:
        """Return the prior that `make` makes of each copy, or else the copy's own."""

    @abstractmethod
    def surveys(self) -> list[Survey]:
        """Return one for each copy, or one for all."""

    @abstractmethod
    def attach(
        self, adapter: PriorAdapter, priors: list[Any], violation: Violation | None
    ) -> list[PresetUse]:
        """Begin to watch the copies. Return what each survey's copies take from a preset."""

    @abstractmethod
    def detach(self) -> None:
        """Take back all that `attach` has done to the copies."""

    @abstractmethod
    def read_settings(self, everywhere: bool) -> None:
        """Tell the core of changed settings: only in this process, unless `everywhere`."""

    @abstractmethod
    def forget_settings(self) -> None:
        """Have the settings told again, by the next full reset at the latest."""

    @abstractmethod
    def before_reset(self, chosen: Mask) -> None: ...

    @abstractmethod
    def after_reset(self, chosen: Mask, seeds: Sequence[int | None], shown: Observations) -> Starts:
        """Return the copies that really were reset."""

    @abstractmethod
    def before_step(self) -> None:
        """Raise if the copies are known to have been moved since the last call."""

    @abstractmethod
    def after_step(
        self, actions: Any, resetting: Mask, shown: Observations, finals: dict[int, Any]
    ) -> tuple[Steps, Starts]:
        """`resetting` had ended before. `finals` are the last observations of those reset now."""

    @abstractmethod
    def stop(self, stops: Mask, resets_next: bool) -> dict[int, dict[str, Any]]:
        """Return what wrappers add to each stopped copy's info. Its next step may be a reset."""

    def allow_reset(self, chosen: Mask) -> None:  # noqa: B027
        """Some copies are about to be reset before their first step."""

    def record_draws(self) -> None:  # noqa: B027
        """Bring the ledger of draws up to date."""

    def _read(self, copy: int, obs: Any) -> Any:
        read = self.core.adapter.reader_of(self.core.priors[copy])
        return read(obs, _ELSEWHERE)


class ProbedCopies(Copies):
    """Copies that are environments, in this process or in others. Each has a probe."""

    def __init__(self, size: int, each: Each) -> None:
        super().__init__(size)
        self._each, self._is_local = each, isinstance(each, InProcess)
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
        self._orders, uses = [], {prior: PresetUse.of(prior, violation) for prior in set(priors)}
        for copy, prior in enumerate(priors):
            use, read = uses[prior], None
            if use.preset and use.reads_state:
                read = use.preset.prior.read
            elif self._is_local and (
                getattr(prior, "state", None) or getattr(prior, "scene", None)
            ):
                read = prior.read
            orders = self._owner, use, read, adapter.is_tabular, adapter.is_statistical
            self._orders.append(probe.Orders(*orders, self._source_of(copy, prior)))
        fits = self._attach_probes()
        return [
            uses[prior] if fit else PresetUse() for prior, fit in zip(priors, fits, strict=True)
        ]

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
            unread, self._unread = self._unread, {}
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
        self._states[copy] = event.state[0] if event.state else self._read(copy, obs()[copy])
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
        if not all(
            found[-1].is_reset if found else not chosen[c] for c, found in enumerate(events)
        ):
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
        core, successors = self.core, list(self._states)
        stepped, started, fresh, violated = np.zeros((4, self.size), bool)
        has_verdict = False
        for copy, events in enumerate(self._events()):
            kinds = [event.is_reset for event in events]
            # A worker may reset a copy that we have reset already, in place of its next step.
            if kinds != [True] and (
                resetting[copy] or kinds != [False, True][: 1 + (copy in finals)]
            ):
                core.withdraw(f"Copy {copy} was reset or stepped where the shield did not ask it")
                raise RuntimeError(MOVED)
            if not (step := events[0]).is_reset:
                if step.action_changed:
                    core.record_changed_action(copy)
                if step.pair is not None:
                    taken = divmod(step.pair, len(core.adapter.actions.values))
                    if taken != (self._states[copy], actions[copy]):
                        raise RuntimeError(core.record_changed_action(copy))
                (state,) = step.state or [
                    self._read(copy, finals[copy] if copy in finals else shown()[copy])
                ]
                successors[copy] = self._states[copy] = state
                stepped[copy], violated[copy] = True, bool(step.violated)
                fresh[copy] = step.draws is None or core.draws.claim(copy, step.draws)
                has_verdict |= step.violated is not None
            if events[-1].is_reset:
                started[copy] = True
                self._start(copy, events[-1], shown)
        self._tell_settings()
        steps = Steps(stepped, successors, fresh, violated if has_verdict else None)
        return steps, Starts(started, self._states)

    def allow_reset(self, chosen: Mask) -> None:
        self._each(probe.allow_reset, chosen.tolist())

    def stop(self, stops: Mask, resets_next: bool) -> dict[int, dict[str, Any]]:
        added = self._each(probe.stop, [(stop, resets_next) for stop in stops.tolist()])
        return {copy: info for copy, info in enumerate(added) if info}
