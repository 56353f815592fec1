"""`GateBatch` in arrays, for a `Prior` with no practice. A test holds the two equal.

There a mask depends on the state alone, so all copies are looked up at once. Whatever is out of the
ordinary, such as a state that is not certified, is left to an `EpisodeGate`.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.certify.history import TableHistory
from agents.certify.protocol import ActionMask, Episode
from agents.shield.core import ShieldCore
from agents.shield.gate import MODES, EpisodeGate
from agents.shield.gate_states import LEARNER, RESCUE
from agents.shield.vector.gates import Outcomes, Redraws
from ase_gym.common import validate
from ase_gym.common.arrays import frozen
from ase_gym.common.compiled import Floats, Ints, Mask, kernel


@kernel
def _filter(
    masks: Any, choices: Ints, sizes: Ints, states: Ints, actions: Ints, draws: Any
) -> None:
    """Replace each action that its state's mask does not allow by a random one that it does."""
    for i in range(len(states)):
        state = np.uint64(states[i])
        asked = actions[i]
        other = choices[state, np.uint64(draws[i] * sizes[state])]
        # An `if` would be mispredicted here, so a product with the mask does its work.
        actions[i] = other + masks[state, np.uint64(asked)] * (asked - other)


@kernel
def _all_covered(covered: Mask, states: Ints) -> bool:
    found = True
    for state in states:
        found &= covered[np.uint64(state)]
    return found


class TableGates:
    """`Gates` that look up the states of all copies in one table."""

    def __init__(self, core: ShieldCore, rng: np.random.Generator) -> None:
        assert isinstance(core.history, TableHistory)
        self._core = core
        self._history = core.history
        self._rng = rng
        count = len(core.priors)
        self._prior = core.adapter.prior
        self._states: Ints = np.full(count, self._prior.start)
        self._taken: Ints = np.zeros(count, np.int64)
        self._table: Mask | None = None
        self._nobody = frozen(np.zeros(count), bool)
        self.ended = self._nobody
        self._rescuing = self._nobody
        self._stepped = self._nobody

    def _gate(self, copy: int) -> EpisodeGate:
        gate = EpisodeGate(self._core, self._rng, copy)
        gate.resume(self._states.item(copy))
        return gate

    def episode(self, copy: int) -> Episode:
        return self._core.certifier.begin(self._states.item(copy))

    def _index(self, states: Any) -> None:
        """Each state's allowed actions come first in its row of `_choices`."""
        self._sizes[states] = self._masks[states].sum(axis=1)
        self._choices[states] = np.argsort(-self._masks[states], axis=1, kind="stable")

    def _take_up_table(self) -> None:
        table = self._core.adapter.safe_set(self._core.certifier)
        if self._table is not table:
            self._table = table
            self._masks = (table | self._prior.terminal[:, None]).astype(np.int8)
            self._covered = self._masks.any(axis=1)
            self._is_no_start = ~self._covered | self._prior.terminal
            self._sizes = np.empty(len(table), int)
            self._choices = np.empty(table.shape, int)
            self._index(slice(None))

    def refresh(self) -> None:
        self._take_up_table()
        self._rescuing = self._nobody
        if not _all_covered(self._covered, self._states):
            self._rescuing = ~self._covered[self._states]
            for copy in np.flatnonzero(self._rescuing).tolist():
                self._masks[self._states[copy]] = self._gate(copy).mask
            self._index(self._states[self._rescuing])

    def abandon(self) -> None:
        """No episode is kept here. After a recovery the table is a new one, and is read again."""

    def start(self, chosen: Mask, states: Any, may_refuse: bool, redraw: Redraws | None) -> None:
        np.copyto(self._states, states, where=chosen)
        if may_refuse:
            cut_short = chosen & self._stepped & ~self.ended
            self._core.totals.episodes += int(np.count_nonzero(cut_short))
        others = ~chosen
        self.ended = self.ended & others
        self._stepped = self._stepped & others
        self._take_up_table()
        (uncertified,) = (self._is_no_start.take(self._states) & chosen).nonzero()
        for copy in uncertified.tolist():
            gate = EpisodeGate(self._core, self._rng, copy)
            redraw_copy = None if redraw is None else partial(redraw, copy)
            gate.start(self._states.item(copy), may_refuse, redraw_copy)
            if gate.episode is not None:
                self._states[copy] = gate.episode.state
        self.refresh()

    def filter(self, actions: Any) -> tuple[Any, Mask, Floats | None]:
        states = self._states
        penalty = self._core.settings.penalty
        asked = validate.indices("actions", actions, len(states), self._prior.n_actions)
        self._taken = asked.copy()
        draws = self._rng.random(len(states), np.float32)
        _filter(self._masks, self._choices, self._sizes, states, self._taken, draws)
        replaced = (self._taken != asked) & ~self.ended
        self._core.totals.replaced += int(np.count_nonzero(replaced))
        return self._taken.copy(), replaced, penalty * replaced if penalty else None

    def observe(self, outcomes: Outcomes) -> Mask:
        core = self._core
        states = self._states
        taken = self._taken
        stepped, successors, terminated, truncated, violated, fresh = outcomes
        successors = np.asarray(successors)
        self._history.record_all(states, taken, successors, stepped)
        # A planner wants to hear of every step, so only a plain shield counts in bulk.
        plain = stepped & fresh & ~violated if core.planner is None else self._nobody
        certifier: Any = core.certifier
        counted = certifier.observe_routine(states, taken, successors, terminated, plain)
        (uncounted,) = (stepped != counted).nonzero()
        for copy in uncounted.tolist():
            gate = EpisodeGate(core, self._rng, copy)
            gate.action = taken.item(copy)
            outcomes.tell(gate, self.episode(copy), copy, successors.item(copy))
        # A copy that has not stepped is about to start.
        self._states = successors.copy()
        self.ended = terminated | truncated
        self._stepped = stepped
        core.totals.steps += int(np.count_nonzero(counted))
        core.totals.episodes += int(np.count_nonzero(counted & self.ended))
        self.refresh()
        return self._nobody

    def suggestions(self) -> Any:
        gates = map(self._gate, range(len(self._states)))
        return np.array([gate.suggestion(gate.episode) for gate in gates if gate.episode])

    def modes(self) -> tuple[str, ...]:
        return tuple(MODES[RESCUE if rescuing else LEARNER] for rescuing in self._rescuing.tolist())

    def masks(self) -> ActionMask:
        masks: ActionMask = self._masks.take(self._states, axis=0)
        return masks

    def flags(self) -> dict[str, NDArray[Any]]:
        return {"practising": self._nobody, "rescuing": self._rescuing, "stopped": self._nobody}
