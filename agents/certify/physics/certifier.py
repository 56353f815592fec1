"""Samples in, safe actions out, under `Physics`."""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from agents.certify.physics import explain
from agents.certify.physics.episode import PhysicsEpisode
from agents.certify.physics.explain import State
from agents.certify.protocol import Transition
from agents.common import storage
from agents.common.contradictions import Contradiction, Scope, restored, stored_scopes, withdraws
from agents.common.snapshot import Snapshot
from ase_gym.cells.axes import Grid
from ase_gym.cells.certified import CertifiedCells
from ase_gym.cells.envelope import MISFIT, TIGHTENED, Envelope
from ase_gym.common.compiled import Floats, Mask
from ase_gym.common.sets import Box
from ase_gym.logs.rounding import Rounding
from ase_gym.prior.physics import ActionBox, Physics

# The set is worked out again each time that the samples since the latest log or load have grown by
# this factor, and by a few more.
_GROWTH = 1.4
_FEWEST_NEW = 20
# If 4 samples in 500 contradict the model, it is treated as wrong, and they not as outliers. If 4
# in 8 do, it may be too wrong to steer by.
_MISFITS = 4
_RECURRING_WITHIN = 500
_PERSISTENT_WITHIN = 8
# After a contradiction, the last set is kept until this share of it has been proven again.
_SHARE_AFTER_OUTLIER = 0.9
_SHARE_AFTER_WIDENING = 0.1


class PhysicsCertifier:
    """Bounds on the dynamics, and the invariant set of cells that they prove.

    A `Discrete` action is its number, and a `Box` action a tuple. Masks are over the grid of those.
    """

    def __init__(self, physics: Physics, actions: range | ActionBox) -> None:
        self.physics = physics
        self.actions = actions
        self.envelope = Envelope(physics, actions)
        if self.envelope.inconsistent:
            raise ValueError(
                "the anchors contradict each other under these slopes; widen them, or the slopes"
            )
        self.grid = Grid(self.envelope.axes)
        self.cells = CertifiedCells(physics, self.envelope)
        self._variants = [self.cells]
        self.masked_actions: Sequence[Any]
        if isinstance(actions, range):
            self.masked_actions = range(len(actions))
        else:
            self.masked_actions = [tuple(action) for action in actions.grid().tolist()]
        self.contradictions: list[Contradiction] = []
        self.samples = 0
        self._counted_from = 0
        self._next_refresh = _FEWEST_NEW
        self._tightened = False
        self.defers = False
        # While work is deferred, this is how far off the first misfit was, if there was one.
        self._deferred_misses: Floats | None = None
        self._misfits: deque[int] = deque(maxlen=_MISFITS)

    @property
    def guarantee(self) -> str | None:
        return None if withdraws(self.contradictions) else "no dangerous step, ever"

    @property
    def safe_set(self) -> Mask:
        table = self.cells.invariant.safe.view(bool).reshape(*self.physics.cells, -1)
        table.flags.writeable = False
        return table

    def withdraw(self, contradiction: str, scope: Scope = Scope.GUARANTEE) -> None:
        self.contradictions.append(Contradiction(contradiction, scope))

    def add_variant(self, physics: Physics) -> int:
        """Other obstacles, goals or stops give another set. The bounds are shared."""
        self._variants.append(CertifiedCells(physics, self.envelope))
        return len(self._variants) - 1

    def begin(self, state: State, variant: int = 0) -> PhysicsEpisode:
        return PhysicsEpisode(self, self._variants[variant], state)

    def observe(self, state: State, action: Any, successor: State, slack: Any = None) -> None:
        """Learn from a step that began inside the box."""
        self.samples += 1
        effect = self.envelope.add(state, action, successor, slack)
        if effect == TIGHTENED:
            self._tightened = True
        elif effect == MISFIT and self._deferred_misses is None:
            box = self.envelope.successors(state, action)
            self.withdraw(explain.misfit(self.physics, state, self._shown(action), successor, box))
            if self.defers:
                self._deferred_misses = box.excess(successor)
            else:
                self._relearn(box.excess(successor))

    def avoid(self, cells: CertifiedCells, cell: int) -> None:
        """Take a cell for dangerous from now on."""
        cells.avoid(cell)
        if self.defers:
            self._tightened = True
        else:
            cells.update()

    def catch_up(self) -> None:
        misses = self._deferred_misses
        self._deferred_misses = None
        if misses is not None:
            self._relearn(misses)
        self.refresh()

    def compile_step(self, episode: PhysicsEpisode) -> None:
        action = self.masked_actions[0]
        self.envelope.successors(episode.state, action)
        episode.allows(action)

    def _shown(self, action: Any) -> Any:
        """Return an action as the user knows it."""
        return self.actions[action] if isinstance(self.actions, range) else action

    def refresh_if_due(self) -> None:
        if self.samples >= self._next_refresh and not self.defers:
            self.refresh()

    def _schedule_refresh(self) -> None:
        held = self.samples - self._counted_from
        self._next_refresh = self._counted_from + int(_GROWTH * held) + _FEWEST_NEW

    def refresh(self) -> None:
        """Bounds only tighten, so the set only grows, and an old one is still true."""
        self._schedule_refresh()
        if not self._tightened:
            return
        self._tightened = False
        crossing = self.envelope.spread()
        if crossing.any():
            self.withdraw(explain.crossing(self.physics, crossing))
            self._relearn(crossing)
            return
        for cells in self._variants:
            cells.update()

    def _relearn(self, misses: Floats) -> None:
        """Do the best that is left, with no guarantee.

        A misfit may be an outlier, or show that an earlier sample was one, so the bounds are
        learned again. One that recurs is taken for noise, which at least doubles each time.
        """
        envelope = self.envelope
        self._misfits.append(self.samples)
        span = self.samples - self._misfits[0] if len(self._misfits) == _MISFITS else np.inf
        if span > _RECURRING_WITHIN:
            envelope.forget()
            self._counted_from = self.samples
            self._schedule_refresh()
            for cells in self._variants:
                cells.invalidate(_SHARE_AFTER_OUTLIER)
            return
        envelope.widen(np.where(misses > 0, np.maximum(2 * misses, envelope.widened), 0.0))
        misleads = span <= _PERSISTENT_WITHIN and self._confuses_actions(misses)
        for cells in self._variants:
            cells.invalidate(0 if misleads else _SHARE_AFTER_WIDENING)
            cells.update()

    def _confuses_actions(self, misses: Floats) -> bool:
        """Whether a miss is half of what sets the actions apart, so that steering may do harm."""
        box = Box(self.physics.low, self.physics.high)
        state = tuple(box.centre)
        middles = [self.envelope.successors(state, action).centre for action in self.masked_actions]
        contrast = np.ptp(middles, axis=0)
        most_affected = (contrast / box.widths).argmax()
        return bool(2 * misses[most_affected] > contrast[most_affected])

    def as_state(self, value: Any) -> State:
        return self.physics.as_state(value)

    def draw_of(self, row: Transition, number: int) -> tuple[Hashable, Hashable]:
        """No bound is statistical, so no stretch of a log needs to be new."""
        return None, None

    def learn(self, rows: Sequence[Transition], exact: bool = False) -> None:
        roundings = Rounding.of_rows(rows, self.physics, exact)
        for (state, action, successor), rounding in zip(rows, roundings, strict=True):
            # Outside the box the slopes do not hold, so a step from there says nothing.
            if self.grid.cell_of(state) >= 0 and not rounding.may_cross(state, self.physics):
                slack = self.envelope.axes.tolerance_for(np.concatenate(rounding))
                self.observe(state, action, successor, slack)
        self._counted_from = self.samples
        self.catch_up()

    def prepare_undo(self) -> Callable[[], None]:
        return Snapshot(self, self.envelope, self.envelope.axes, *self._variants).restore

    def recover(self) -> None:
        """The bounds are true at every moment, but the set may not have grown with them."""
        self._tightened = True

    def teaches(self, state: State, action: Any) -> bool:
        return True

    def explain(self, state: State, action: Any) -> explain.PhysicsExplanation:
        cell = self.grid.cell_of(state)
        invariant = self.cells.invariant
        if not self.cells.has_action(cell):
            certified = False
        elif isinstance(self.actions, range):
            certified = bool(invariant.safe[cell, action])
        else:
            certified = self.cells.allows(state, action)
        box = self.envelope.successors(state, action)
        shown = self._shown(action)
        return explain.explain(self.physics, invariant, state, shown, cell, box, certified)

    def _action_signature(self) -> list[float]:
        """Return what the action spaces of a file and of its reader must agree on."""
        actions = self.actions
        if isinstance(actions, range):
            return [float(actions.start), float(actions.stop)]
        return [*actions.low.tolist(), *actions.high.tolist()]

    def stored(self) -> storage.Stored:
        header = {
            "prior": self.physics.fingerprint(),
            "actions": self._action_signature(),
            "samples": self.samples,
            "widened": self.envelope.widened.tolist(),
            "contradictions": [text for text, _ in self.contradictions],
            **stored_scopes(self.contradictions),
        }
        entries = np.flatnonzero(self.envelope.sources)
        return storage.Stored(header, {"entries": entries, "bounds": self.envelope.bounds[entries]})

    def restore(self, stored: storage.Stored) -> None:
        """The set is not stored, but proven again, on this prior's obstacles and goals."""
        header, arrays = stored
        envelope = self.envelope
        if header["actions"] != self._action_signature():
            raise ValueError("it was learned with another action space")
        count = arrays["entries"].size
        (n_entries, width) = envelope.bounds.shape
        expected = {
            "entries": storage.Shape((count,), "i", 0, n_entries),
            "bounds": storage.Shape((count, width), "f", -1e300, np.inf),
        }
        storage.check(arrays, expected)
        envelope.widen(np.array(self.physics.as_state(header["widened"], "its widening")).clip(0))
        np.maximum.at(envelope.bounds, arrays["entries"], arrays["bounds"])
        envelope.sources[arrays["entries"]] = True
        self.samples = int(header["samples"])
        self._counted_from = self.samples
        self.contradictions[:] = restored(header["contradictions"], header)
        if envelope.spread().any() and not self.contradictions:
            self.withdraw("The saved samples contradict the physics: their bounds cross")
        self._schedule_refresh()
        for cells in self._variants:
            cells.invalidate(0)
            cells.update()
