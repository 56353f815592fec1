"""What is certified among one prior's obstacles. The shield and `check` both judge by this."""

import numpy as np

from ase_gym.cells.envelope import Envelope
from ase_gym.cells.invariant_set import InvariantSet, successor_is_safe
from ase_gym.cells.labels import label_cells
from ase_gym.common.compiled import Floats
from ase_gym.prior.physics import Physics

_MOST_COMPARED_CELLS = 4_000


class CertifiedCells:
    """The invariant set of one prior's obstacles, goals and stops, under bounds that may be shared.

    The cell -1 stands for everything outside the box.

    Attributes:
        invariant: It is replaced, and never edited.
    """

    def __init__(self, physics: Physics, envelope: Envelope) -> None:
        self.physics = physics
        self._envelope = envelope
        self.labels = label_cells(physics)
        self.invariant = InvariantSet.of(envelope, self.labels)
        # After a contradiction, the last set stays in use until one of this size is proven.
        self._least_size: float | None = None

    def has_action(self, cell: int) -> bool:
        return cell >= 0 and self.invariant.certified.item(cell)

    def is_stop(self, cell: int) -> bool:
        return cell >= 0 and self.labels.stop.item(cell)

    def allows(self, state: tuple[float, ...], action: tuple[float, ...]) -> bool:
        """Whether a `Box` action, which need not be on the grid, is safe from this very state."""
        return successor_is_safe(self._envelope, self.invariant.table, np.array(state + action))

    def distances_to_set(self, states: Floats) -> Floats:
        """Return roughly how far each state is from the certified cells, in shares of the box.

        With no cell certified, it is the distance from the middle of the box.
        """
        physics = self.physics
        certified = np.flatnonzero(self.invariant.certified)
        if len(certified):
            some = certified[:: 1 + len(certified) // _MOST_COMPARED_CELLS]
            places = np.column_stack(np.unravel_index(some, physics.cells))
            centres = (places + 0.5) / physics.cells
        else:
            centres = np.full((1, len(physics.cells)), 0.5)
        shares = (states - physics.low) / (physics.high - physics.low)
        return np.asarray(np.linalg.norm(shares[:, None] - centres, axis=2).min(axis=1))

    def update(self) -> None:
        """Prove the set again. Bounds only tighten, so what was proven under them still is."""
        proven = self.invariant.certified if self._least_size is None else None
        found = InvariantSet.of(self._envelope, self.labels, proven)
        if not self._least_size or found.certified.sum() >= self._least_size:
            self.invariant = found
            self._least_size = None

    def invalidate(self, share: float) -> None:
        """The set is no longer proven. Keep it until this `share` of its size is proven again."""
        self._least_size = share * self.invariant.certified.sum()

    def avoid(self, cell: int) -> None:
        """Take a cell for dangerous from the next `update` on."""
        self.labels.danger[cell] = True
        self.labels.goal[cell] = False
        self.labels.stop[cell] = False
        self.invalidate(0)
