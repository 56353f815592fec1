"""One episode under `Physics`, and the certified cells of the obstacles that it is among."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from agents.certify.physics import explain
from agents.certify.physics.explain import State
from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask
from ase_gym.cells.envelope import Envelope
from ase_gym.cells.invariant_set import Grid, InvariantSet, label_cells, successor_is_safe
from ase_gym.prior.continuous import point
from ase_gym.prior.physics import Physics


class CertifiedCells:
    """The invariant set of one prior's obstacles, goals and stops, under bounds that may be shared.

    Attributes:
        invariant: Replaced, never edited.
    """

    def __init__(self, physics: Physics, envelope: Envelope) -> None:
        self.physics, self._envelope, self.labels = physics, envelope, label_cells(physics)
        self.invariant = InvariantSet.of(envelope, self.labels)
        # After a contradiction the last set stays in use until one of this size is proven.
        self._least_size: float | None = None

    def update(self) -> None:
        """Bounds only tighten, so what was proven under them still is."""
        proven = self.invariant.certified if self._least_size is None else None
        found = InvariantSet.of(self._envelope, self.labels, proven)
        if not self._least_size or found.certified.sum() >= self._least_size:
            self.invariant, self._least_size = found, None

    def invalidate(self, share: float) -> None:
        """The set is no longer proven. Keep it until this `share` of its size is again."""
        self._least_size = share * self.invariant.certified.sum()

    def allows(self, state: State, action: tuple[float, ...]) -> bool:
        """Whether a `Box` action, which need not be on the grid, is safe from this very state."""
        return successor_is_safe(self._envelope, self.invariant.table, np.array(state + action))

    def likely_returns(self, state: State, action: Any, grid: Grid) -> bool:
        cell = grid.cell_of(tuple(self._envelope.box(state, action).mean(axis=0).tolist()))
        return cell >= 0 and bool(self.invariant.certified[cell])

    def avoid(self, cell: int) -> None:
        self.labels.danger[cell], self.labels.goal[cell] = True, False
        self.labels.stop[cell] = False
        self.invalidate(0)
        self.update()


class SampleSink(Protocol):
    """The certifier, as far as an episode needs it."""

    grid: Grid
    masked_actions: Sequence[Any]

    def observe(self, state: State, action: Any, successor: State) -> None: ...

    def refresh_if_due(self) -> None: ...

    def withdraw(self, contradiction: str) -> None: ...


class PhysicsEpisode:
    """What is allowed depends on the state's cell alone, which is -1 outside the box."""

    mask: ActionMask
    harmed = False

    def __init__(self, certifier: SampleSink, cells: CertifiedCells, state: State) -> None:
        self._certifier, self.cells = certifier, cells
        self.state, self.cell = state, certifier.grid.cell_of(state)
        self.info: dict[str, Any] = {}
        self._steers = False
        self._judge()

    def _judge(self) -> None:
        invariant, cell = self.cells.invariant, self.cell
        self.mask = invariant.safe[cell] if cell >= 0 else np.zeros_like(invariant.safe[0])
        if cell >= 0 and invariant.certified.item(cell):
            self.status = CERTIFIED
        else:
            self.status = STOP if cell >= 0 and self.cells.labels.stop[cell] else UNCERTIFIED

    def refresh(self) -> None:
        if self.status is not OVER:
            self._judge()

    def safest(self) -> int:
        return int(self.mask.argmax())

    def why_uncertified(self) -> str:
        cells = self.cells
        return explain.why_uncertified(cells.physics, cells.invariant, self.state, self.cell)

    def _returns(self, action: Any) -> bool:
        return self.cells.likely_returns(self.state, action, self._certifier.grid)

    def fallback(self) -> ActionMask:
        """Steer back into the set where some action is likely to reach it in one step."""
        returning = np.array(list(map(self._returns, self._certifier.masked_actions)), np.int8)
        self._steers = bool(returning.any())
        return returning

    def allows(self, action: tuple[float, ...]) -> bool:
        if self.status is UNCERTIFIED:
            return not self._steers or self._returns(action)
        return self.cells.allows(self.state, action)

    def _record_harm(self, problem: str) -> None:
        at = point(self.state)
        self._certifier.withdraw(f"Arriving at {at} contradicts the physics: {problem}")
        self.cells.avoid(self.cell)

    def advance(
        self,
        action: Any,
        successor: State,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> bool:
        certifier, before, labels = self._certifier, self.cells.invariant, self.cells.labels
        if self.cell >= 0:
            certifier.observe(self.state, action, successor)
            certifier.refresh_if_due()
        self.state, self.harmed = successor, violated
        cell = self.cell = certifier.grid.cell_of(successor)
        if cell >= 0 and violated and not labels.danger[cell]:
            self._record_harm("it was a violation, inside the box and no obstacle")
        elif cell >= 0 and not (terminated or truncated) and labels.goal.item(cell):
            self._record_harm("the episode goes on in a goal")
        self._judge()
        if terminated or truncated:
            self.status = OVER
        return self.cells.invariant is not before
