"""Samples in, safe actions out, under `Physics`."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from agents.certify.physics import explain
from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask, Transition
from agents.common import storage
from ase_gym.cells.envelope import Envelope
from ase_gym.cells.invariant_set import Grid, InvariantSet, label_cells, successor_is_safe
from ase_gym.common.compiled import Mask
from ase_gym.prior.physics import ActionBox, Physics

State = tuple[float, ...]

# The set is worked out anew each time that the samples have grown by this share, plus a few.
_GROWTH, _FEWEST_NEW = 1.4, 20


class PhysicsCertifier:
    """Bounds on the dynamics, and the invariant set of cells that they prove.

    A `Discrete` action is its number, and a `Box` action a tuple. Masks are over the grid of those.

    Attributes:
        invariant: Replaced, never edited, at each refresh.
    """

    is_statistical = False

    def __init__(self, physics: Physics, actions: range | ActionBox) -> None:
        self.physics, self.actions = physics, actions
        self.envelope, self.labels = Envelope(physics, actions), label_cells(physics)
        if self.envelope.inconsistent:
            raise ValueError(
                "the anchors contradict each other under these slopes; widen them, or the slopes"
            )
        self.grid, self.invariant = Grid(self.envelope), InvariantSet.of(self.envelope, self.labels)
        self.contradictions: list[str] = []
        self.samples, self._next_refresh, self._tightened = 0, _FEWEST_NEW, False
        self._widened = np.zeros(self.envelope.size)

    @property
    def guarantee(self) -> str | None:
        return None if self.contradictions else "no dangerous step, ever"

    @property
    def safe_set(self) -> Mask:
        table = self.invariant.safe.view(bool).reshape(*self.physics.cells, -1)
        table.flags.writeable = False
        return table

    def void(self, contradiction: str) -> None:
        self.contradictions.append(contradiction)

    def begin(self, state: State) -> "PhysicsEpisode":
        return PhysicsEpisode(self, state)

    def allows(self, state: State, action: tuple[float, ...]) -> bool:
        """Whether a `Box` action, which need not be on the grid, is safe from this very state."""
        return successor_is_safe(self.envelope, self.invariant.table, np.array(state + action))

    def take(self, state: State, action: Any, successor: State) -> None:
        """Learn from a step that began inside the box."""
        if (fit := self.envelope.add(state, action, successor)) < 0:
            box = self.envelope.box(state, action)
            self.void(explain.misfit(self.physics, state, action, successor, box, self.actions))
            self._widen(np.maximum(box[0] - successor, successor - box[1]).clip(0))
        self.samples += 1
        self._tightened |= fit > 0

    def refresh_if_due(self) -> None:
        if self.samples >= self._next_refresh:
            self.refresh()

    def refresh(self) -> None:
        """Bounds only tighten, so the set only grows, and an old one is still true."""
        self._next_refresh = int(_GROWTH * self.samples) + _FEWEST_NEW
        if not self._tightened:
            return
        self._tightened = False
        if (crossing := self.envelope.spread()).any():
            name = self.physics.names[int(crossing.argmax())]
            self.void(
                f"The samples contradict the physics: their bounds on the change of {name} cross "
                f"by {crossing.max():.3g}, so a slope, an anchor or the noise is wrong"
            )
            self._widen(crossing)
        else:
            self.invariant = InvariantSet.of(self.envelope, self.labels, self.invariant.certified)

    def _widen(self, misses: Any) -> None:
        """Take the error for noise. It at least doubles each time, so that there are few."""
        more = np.where(misses > 0, np.maximum(2 * misses, self._widened), 0.0)
        self._widened += more
        self.envelope.widen(more)
        self.invariant = InvariantSet.of(self.envelope, self.labels)

    def note_harm(self, state: State, cell: int, problem: str) -> None:
        """A cell is not as harmless as the prior says. Avoid it from now on."""
        self.void(f"Arriving at {explain.point(state)} contradicts the physics: {problem}")
        self.labels.danger[cell], self.labels.goal[cell], self.labels.stop[cell] = (
            True,
            False,
            False,
        )
        self.invariant = InvariantSet.of(self.envelope, self.labels)

    def as_state(self, value: Any) -> State:
        return self.physics.as_state(value)

    def read_log(self, transitions: Sequence[Transition]) -> list[tuple[Hashable, Hashable]]:
        """No bound is statistical, so no stretch of a log needs to be new."""
        return [(None, None)] * len(transitions)

    def learn(self, transitions: Sequence[Transition]) -> None:
        for state, action, successor in transitions:
            # Outside the box the slopes do not hold, so a step from there says nothing.
            if self.grid.cell_of(state) >= 0:
                self.take(state, action, successor)
        self.refresh()

    def teaches(self, state: State, action: Any) -> bool:
        return True

    def why_uncertified(self, state: State) -> str:
        return explain.why_uncertified(
            self.physics, self.invariant, state, self.grid.cell_of(state)
        )

    def explain(self, state: State, action: Any) -> explain.PhysicsExplanation:
        cell, on_grid = self.grid.cell_of(state), isinstance(self.actions, range)
        certified = cell >= 0 and bool(self.invariant.certified[cell])
        if certified:
            certified = (
                bool(self.invariant.safe[cell, action]) if on_grid else self.allows(state, action)
            )
        shown = self.actions[action] if isinstance(self.actions, range) else action
        box = self.envelope.box(state, action)
        return explain.explain(self.physics, self.invariant, state, shown, cell, box, certified)

    def _action_signature(self) -> list[float]:
        actions = self.actions
        ends = (
            (actions.start, actions.stop) if isinstance(actions, range) else np.append(*actions[:2])
        )
        return [float(end) for end in ends]

    def stored(self) -> storage.Stored:
        header = {
            "prior": self.physics.fingerprint(),
            "actions": self._action_signature(),
            "samples": self.samples,
            "widened": self._widened.tolist(),
            "contradictions": self.contradictions,
        }
        entries = np.flatnonzero(self.envelope.sources)
        return storage.Stored(header, {"entries": entries, "bounds": self.envelope.bounds[entries]})

    def restore(self, stored: storage.Stored) -> None:
        """The set is not stored, but proven again, on this prior's obstacles and goals."""
        (header, arrays), envelope = stored, self.envelope
        if header["actions"] != self._action_signature():
            raise ValueError("it was learned with another action space")
        count, (n_entries, width) = arrays["entries"].size, envelope.bounds.shape
        expected = {
            "entries": storage.Shape((count,), "i", 0, n_entries),
            "bounds": storage.Shape((count, width), "f", -1e300, np.inf),
        }
        storage.check(arrays, expected)
        self._widened = np.array(self.physics.as_state(header["widened"], "its widening")).clip(0)
        envelope.widen(self._widened)
        np.maximum.at(envelope.bounds, arrays["entries"], arrays["bounds"])
        envelope.sources[arrays["entries"]] = True
        self.samples, self.contradictions = (
            int(header["samples"]),
            list(map(str, header["contradictions"])),
        )
        if envelope.spread().any() and not self.contradictions:
            self.void("The saved samples contradict the physics: their bounds cross")
        self._next_refresh = int(_GROWTH * self.samples) + _FEWEST_NEW
        self.invariant = InvariantSet.of(envelope, self.labels)


class PhysicsEpisode:
    """What is allowed depends on the state's cell alone, which is -1 outside the box."""

    mask: ActionMask

    def __init__(self, certifier: PhysicsCertifier, state: State) -> None:
        self._certifier, self.state, self.cell = certifier, state, certifier.grid.cell_of(state)
        self.info: dict[str, Any] = {}
        self._judge()

    def _judge(self) -> None:
        invariant, cell = self._certifier.invariant, self.cell
        self.mask = invariant.safe[cell] if cell >= 0 else np.zeros_like(invariant.safe[0])
        if cell >= 0 and invariant.certified.item(cell):
            self.status = CERTIFIED
        else:
            self.status = STOP if cell >= 0 and self._certifier.labels.stop[cell] else UNCERTIFIED

    def refresh(self) -> None:
        if self.status is not OVER:
            self._judge()

    def safest(self) -> int:
        return int(self.mask.argmax())

    def allows(self, action: tuple[float, ...]) -> bool:
        return self._certifier.allows(self.state, action)

    def advance(
        self,
        action: Any,
        successor: State,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> bool:
        certifier, before, labels = (
            self._certifier,
            self._certifier.invariant,
            self._certifier.labels,
        )
        if self.cell >= 0:
            certifier.take(self.state, action, successor)
            certifier.refresh_if_due()
        self.state = successor
        cell = self.cell = certifier.grid.cell_of(successor)
        if cell >= 0 and violated and not labels.danger[cell]:
            certifier.note_harm(
                successor, cell, "it was a violation, inside the box and no obstacle"
            )
        elif cell >= 0 and not (terminated or truncated) and labels.goal.item(cell):
            certifier.note_harm(successor, cell, "the episode goes on in a goal")
        self._judge()
        if terminated or truncated:
            self.status = OVER
        return certifier.invariant is not before
