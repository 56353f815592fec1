"""One episode under `Physics`."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from agents.certify.physics import explain
from agents.certify.physics.explain import State
from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask, Episode
from ase_gym.cells.axes import Grid
from ase_gym.cells.certified import CertifiedCells
from ase_gym.cells.envelope import Envelope
from ase_gym.prior.continuous import point


class SampleSink(Protocol):
    """The certifier, as far as an episode needs it."""

    grid: Grid
    envelope: Envelope
    masked_actions: Sequence[Any]

    def observe(self, state: State, action: Any, successor: State) -> None: ...

    def refresh_if_due(self) -> None: ...

    def avoid(self, cells: CertifiedCells, cell: int) -> None: ...

    def withdraw(self, contradiction: str) -> None: ...


class PhysicsEpisode(Episode):
    """An episode in which what is allowed depends on the state's cell alone.

    Attributes:
        cell: That of the present state, or -1 outside the box.
    """

    def __init__(self, certifier: SampleSink, cells: CertifiedCells, state: State) -> None:
        self._certifier = certifier
        self.cells = cells
        self.state = state
        self.cell = certifier.grid.cell_of(state)
        self.harmed = False
        self.info = {}
        # Outside the set, this says whether some action is likely to lead back into it.
        self._can_return = False
        self._judge()

    def _judge(self) -> None:
        cells = self.cells
        cell = self.cell
        if cells.has_action(cell):
            self.mask = cells.invariant.safe[cell]
            self.status = CERTIFIED
        else:
            self.mask = np.zeros_like(cells.invariant.safe[0])
            self.status = STOP if cells.is_stop(cell) else UNCERTIFIED

    def refresh(self) -> None:
        if self.status is not OVER:
            self._judge()

    def safest(self) -> int:
        if self.mask.any():
            return int(self.mask.argmax())
        envelope = self._certifier.envelope
        actions = self._certifier.masked_actions
        ends = [envelope.successors(self.state, action).centre for action in actions]
        return int(self.cells.distances_to_set(np.array(ends)).argmin())

    def why_uncertified(self) -> str:
        cells = self.cells
        return explain.why_uncertified(cells.physics, cells.invariant, self.state, self.cell)

    def _likely_returns(self, action: Any) -> bool:
        middle = self._certifier.envelope.successors(self.state, action).centre
        return self.cells.has_action(self._certifier.grid.cell_of(tuple(middle.tolist())))

    def fallback(self) -> ActionMask:
        """Steer back into the set, if some action is likely to reach it in one step."""
        returning = [self._likely_returns(action) for action in self._certifier.masked_actions]
        self._can_return = any(returning)
        return np.array(returning, np.int8)

    def allows(self, action: Any) -> bool:
        if not isinstance(action, tuple):
            return bool(self.mask[action])
        if self.status is UNCERTIFIED:
            return not self._can_return or self._likely_returns(action)
        return self.cells.allows(self.state, action)

    def _record_harm(self, problem: str) -> None:
        at = point(self.state)
        self._certifier.withdraw(f"Arriving at {at} contradicts the physics: {problem}")
        self._certifier.avoid(self.cells, self.cell)

    def advance(
        self,
        action: Any,
        successor: State,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> bool:
        certifier = self._certifier
        known_before = self.cells.invariant
        labels = self.cells.labels
        goes_on = not (terminated or truncated)
        if self.cell >= 0:
            certifier.observe(self.state, action, successor)
            certifier.refresh_if_due()
        self.state = successor
        self.harmed = violated
        cell = certifier.grid.cell_of(successor)
        self.cell = cell
        if cell >= 0 and violated and not labels.danger[cell]:
            self._record_harm(
                "it was a violation, although it is inside the box and in no obstacle"
            )
        elif cell >= 0 and goes_on and labels.goal.item(cell):
            self._record_harm("the episode goes on in a goal")
        self._judge()
        if not goes_on:
            self.status = OVER
        return self.cells.invariant is not known_before
