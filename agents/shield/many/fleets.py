"""Many episodes under one keeper: a seat for each, or under a `Prior` one table for all."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from agents.certify.analogies.certifier import PriorCertifier
from agents.certify.protocol import CERTIFIED, STOP, ActionMask, Episode
from agents.shield.keeper import Keeper
from agents.shield.seat import FOLLOWING, RESCUING, Seat
from ase_gym.common import validate
from ase_gym.common.arrays import frozen
from ase_gym.common.compiled import Ints, Mask, kernel


class Outcomes(NamedTuple):
    """What a step did in each copy. It is read only for those that have `stepped`."""

    stepped: Mask
    successors: Any
    terminated: Mask
    truncated: Mask
    violated: Mask
    fresh: Mask


class Fleet(Protocol):
    def begin(self, copies: Ints, states: Any, strict: bool) -> None:
        """Begin episodes at `states[copies]`. If `strict`, refuse a start with no footing."""

    def admit(self, actions: Any, heeded: Mask) -> tuple[Any, Mask]:
        """The gate. Return the actions for the copies, and which were replaced.

        A copy that is not `heeded` gets its safest action.
        """

    def advance(self, outcomes: Outcomes) -> None:
        """Learn from the actions that were admitted."""

    def refresh(self) -> None:
        """Take up what the certifier has learned from elsewhere."""

    def episode(self, copy: int) -> Episode: ...

    def suggestions(self) -> Any: ...

    def modes(self) -> tuple[str, ...]: ...

    def masks(self) -> ActionMask: ...

    def flags(self) -> dict[str, NDArray[Any]]:
        """Return `practising`, `rescuing` and `stopped` for the next step, and any `budget`."""


class SeatFleet:
    """Each copy has its own budget and stops."""

    def __init__(
        self, keeper: Keeper, count: int, practice: bool, rng: np.random.Generator
    ) -> None:
        self._keeper, self._seats = keeper, [Seat(keeper, practice, copy) for copy in range(count)]
        for seat in self._seats:
            seat.rng = rng
        self._taken: list[Any] = []

    def episode(self, copy: int) -> Episode:
        episode = self._seats[copy].episode
        assert episode is not None
        return episode

    def begin(self, copies: Ints, states: Any, strict: bool) -> None:
        for copy in copies.tolist():
            if strict:
                self._seats[copy].begin(states[copy], None)
            else:
                self._seats[copy].enter(self._keeper.certifier.begin(states[copy]))

    def admit(self, actions: Any, heeded: Mask) -> tuple[Any, Mask]:
        gate = self._keeper.kit.actions
        if len(actions) != len(self._seats):
            raise ValueError(
                f"there must be {len(self._seats)} actions, one for each copy, not {len(actions)}"
            )
        wishes = (
            action if is_heeded else gate.value(int(self.episode(copy).mask.argmax()))
            for copy, (action, is_heeded) in enumerate(zip(actions, heeded.tolist(), strict=True))
        )
        values, self._taken, replaced = map(
            list, zip(*map(gate.admit, self._seats, wishes), strict=True)
        )
        return np.array(values), np.array(replaced) & heeded

    def advance(self, outcomes: Outcomes) -> None:
        keeper, (_, successors, *flags) = self._keeper, outcomes
        rows = list(zip(*(column.tolist() for column in flags), strict=True))
        stepped = np.flatnonzero(outcomes.stepped).tolist()
        for copy in stepped:
            terminated, truncated, violated, fresh = rows[copy]
            step = self._taken[copy], successors[copy], terminated, truncated, violated, fresh
            keeper.advance(self.episode(copy), copy, *step)
        # A copy must not act on a certificate that a later one's step has withdrawn.
        self.refresh()

    def refresh(self) -> None:
        for seat in self._seats:
            if seat.episode is not None:
                seat.episode.refresh()
                seat.enter(seat.episode)

    def suggestions(self) -> Any:
        value = self._keeper.kit.actions.value
        return np.array([value(seat.suggestion(self.episode(seat.copy))) for seat in self._seats])

    def modes(self) -> tuple[str, ...]:
        return tuple(seat.mode for seat in self._seats)

    def masks(self) -> ActionMask:
        return np.array([seat.mask for seat in self._seats])

    def flags(self) -> dict[str, NDArray[Any]]:
        episodes = list(map(self.episode, range(len(self._seats))))
        return {
            "practising": np.array([seat.practising for seat in self._seats]),
            "rescuing": np.array([seat.rescuing for seat in self._seats]),
            "stopped": np.array([episode.status is STOP for episode in episodes]),
            **{key: np.array([e.info[key] for e in episodes]) for key in episodes[0].info},
        }


@kernel
def _gate(masks: Any, choices: Ints, sizes: Ints, states: Ints, actions: Ints, draws: Any) -> None:
    """Replace each action that its state's mask does not allow by a random one that it does."""
    for i in range(len(states)):
        state, asked = np.uint64(states[i]), actions[i]
        other = choices[state, np.uint64(draws[i] * sizes[state])]
        actions[i] = other + masks[state, np.uint64(asked)] * (asked - other)


@kernel
def _any_stranded(sizes: Ints, states: Ints) -> bool:
    """Whether some copy is at a state that allows nothing."""
    least = 1
    for state in states:
        least = min(least, sizes[np.uint64(state)])
    return least == 0


class TableFleet:
    """Under a `Prior` a mask depends on the state alone, so all copies are looked up at once.

    A copy goes one at a time only while it teaches something new, or must be rescued.
    """

    def __init__(
        self, keeper: Keeper, certifier: PriorCertifier, count: int, rng: np.random.Generator
    ) -> None:
        self._keeper, self._certifier, self._rng = keeper, certifier, rng
        self._states: Ints = np.full(count, certifier.prior.start)
        self._taken: Ints = np.zeros(count, np.int64)
        self._rescues: dict[int, int] = {}
        self._table: Mask | None = None
        self._nobody = frozen(np.zeros(count), bool)

    def episode(self, copy: int) -> Episode:
        return self._certifier.begin(self._states.item(copy))

    def refresh(self) -> None:
        certifier, prior = self._certifier, self._certifier.prior
        if self._table is not certifier.safe.table:
            self._table = certifier.safe.table
            self._masks = (self._table | prior.terminal[:, None]).astype(np.int8)
            self._n_allowed = self._masks.sum(axis=1)
            # Each state's allowed actions come first in its row.
            self._choices = np.argsort(-self._masks, axis=1, kind="stable")
        self._rescues = {}
        if not _any_stranded(self._n_allowed, self._states):
            return
        for copy in np.flatnonzero(self._n_allowed[self._states] == 0).tolist():
            (seat := Seat(self._keeper, False, copy)).enter(self.episode(copy))
            self._rescues[copy] = seat.suggestion(self.episode(copy))

    def begin(self, copies: Ints, states: Any, strict: bool) -> None:
        self._states[copies] = np.asarray(states)[copies]
        if strict and self._certifier.guarantee:
            for copy in copies[~self._certifier.safe.states[self._states[copies]]].tolist():
                raise ValueError(self._certifier.why_uncertified(self._states.item(copy)))
        self.refresh()

    def admit(self, actions: Any, heeded: Mask) -> tuple[Any, Mask]:
        n_actions, states = self._certifier.prior.n_actions, self._states
        asked = validate.indices("actions", actions, len(states), n_actions)
        taken, draws = asked.copy(), self._rng.random(len(states), np.float32)
        _gate(self._masks, self._choices, self._n_allowed, states, taken, draws)
        for copy, action in self._rescues.items():
            taken[copy] = action
        self._taken = taken
        return taken.copy(), (taken != asked) & heeded

    def advance(self, outcomes: Outcomes) -> None:
        keeper, states, taken = self._keeper, self._states, self._taken
        stepped, successors, terminated, truncated, violated, fresh = outcomes
        successors = np.asarray(successors)
        # A planner wants to hear of every step, so only a plain shield counts in bulk.
        plain = stepped & fresh & ~violated if keeper.guide is None else self._nobody
        counted = self._certifier.take_routine(states, taken, successors, terminated, plain)
        if counted[0]:
            keeper.history.note((0, states.item(0), taken.item(0), successors.item(0)))
        for copy in (stepped != counted).nonzero()[0].tolist():
            columns = taken, successors, terminated, truncated, violated, fresh
            step: list[Any] = [column.item(copy) for column in columns]
            keeper.advance(self.episode(copy), copy, *step)
        # A copy that has not stepped is about to begin.
        self._states = successors.copy()
        self.refresh()

    def suggestions(self) -> Any:
        episodes = map(self.episode, range(len(self._states)))
        return np.array(
            [
                self._keeper.advise(episode, copy)[0]
                if episode.status is CERTIFIED
                else self._rescues.get(copy, 0)
                for copy, episode in enumerate(episodes)
            ]
        )

    def modes(self) -> tuple[str, ...]:
        return tuple(
            RESCUING if copy in self._rescues else FOLLOWING for copy in range(len(self._states))
        )

    def masks(self) -> ActionMask:
        masks: ActionMask = self._masks.take(self._states, axis=0)
        for copy, action in self._rescues.items():
            masks[copy, action] = 1
        return masks

    def flags(self) -> dict[str, NDArray[Any]]:
        rescuing = nobody = self._nobody
        if self._rescues:
            rescuing = np.isin(np.arange(len(nobody)), list(self._rescues))
        return {"practising": nobody, "rescuing": rescuing, "stopped": nobody}


def fleet_for(keeper: Keeper, count: int, practice: bool, rng: np.random.Generator) -> Fleet:
    if isinstance(keeper.certifier, PriorCertifier) and not practice:
        return TableFleet(keeper, keeper.certifier, count, rng)
    return SeatFleet(keeper, count, practice, rng)
