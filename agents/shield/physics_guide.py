"""The shield's planner under `Physics`: the fewest steps to a goal, or to what is least known."""

from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from agents.certify.physics.certifier import PhysicsCertifier, PhysicsEpisode
from agents.certify.protocol import UNCERTIFIED
from agents.common.storage import Stored
from agents.shield.kit import Step
from ase_gym.cells.envelope import STRIDE, TOLERANCE, WIDTH
from ase_gym.cells.invariant_set import InvariantSet
from ase_gym.common.compiled import Floats, Ints, Mask

# Practice goes on while the region has grown by this share since the samples were half as many.
_MATERIAL_GROWTH, _FEWEST_SAMPLES = 1.01, 400
# It heads for the least known share of the certified cells.
_TARGET_SHARE = 0.1
_SHOWING_STEPS = 1_000


class PhysicsGuide:
    """It plans as if each step ended in the middle of its box."""

    def __init__(self, certifier: PhysicsCertifier) -> None:
        self._certifier, envelope = certifier, certifier.envelope
        self._shape = envelope.n_actions, envelope.n_cells, 2, envelope.size
        self._invariant: InvariantSet | None = None
        self._maps: dict[str, Any] = {}
        self._sizes = [(certifier.samples, int(certifier.invariant.certified.sum()))]
        self._practising, self._steps_to_show = False, 0

    def _middles(self, cells: Ints) -> Ints:
        """Return the middle cell of the successor box, for each action and each of `cells`."""
        envelope, counts = self._certifier.envelope, self._certifier.physics.cells
        bounds = envelope.bounds.reshape(self._shape)
        found = np.zeros((envelope.n_actions, len(cells)), np.int32)
        for i, places in enumerate(np.unravel_index(cells, counts)):
            change = (bounds[:, cells, 0, i] - bounds[:, cells, 1, i]) / (
                2 * envelope.axes[i, WIDTH]
            )
            found += (places + change.round()).clip(0, counts[i] - 1).astype(np.int32) * int(
                envelope.axes[i, STRIDE]
            )
        return found

    def _uncertainty(self, cells: Ints) -> Floats:
        """Return how far apart the bounds are beyond their tolerance, in cells, likewise."""
        envelope = self._certifier.envelope
        widths = -envelope.bounds.reshape(self._shape)[:, cells].sum(axis=2)
        axes = envelope.axes[: envelope.size]
        return np.asarray(((widths - 2 * axes[:, TOLERANCE]).clip(0) / axes[:, WIDTH]).sum(axis=2))

    def _steps_to(self, targets: Mask) -> Floats:
        invariant, n_cells = self._certifier.invariant, len(targets)
        if not targets.any():
            return np.full(n_cells, np.inf)
        cells = np.flatnonzero(invariant.certified)
        safe = invariant.safe[cells].T > 0
        ends = self._middles(cells)[safe], np.broadcast_to(cells, safe.shape)[safe]
        backward = sparse.csr_matrix((np.ones(len(ends[0]), np.int8), ends), (n_cells, n_cells))
        found = dijkstra(backward, indices=np.flatnonzero(targets), unweighted=True, min_only=True)
        return np.asarray(found)

    def _map(self, name: str) -> Floats:
        """Return each cell's distance from a goal, a lesson or safety, under the latest set."""
        certifier = self._certifier
        invariant = certifier.invariant
        if invariant is not self._invariant:
            self._invariant, self._maps = invariant, {}
        if name not in self._maps:
            if name == "goal":
                self._maps[name] = self._steps_to(certifier.labels.goal)
            elif name == "lesson":
                cells, targets = (
                    np.flatnonzero(invariant.certified),
                    np.zeros_like(invariant.certified),
                )
                uncertainty = (self._uncertainty(cells) * invariant.safe[cells].T).max(axis=0)
                targets[cells] = uncertainty >= np.quantile(uncertainty, 1 - _TARGET_SHARE)
                self._maps[name] = self._steps_to(targets)
            else:
                # With nothing certified, the middle of the box is the best guess.
                outside = ~invariant.certified.reshape(certifier.physics.cells)
                outside[tuple(count // 2 for count in outside.shape)] &= not outside.all()
                self._maps[name] = ndimage.distance_transform_edt(outside).ravel()
        distances: Floats = self._maps[name]
        return distances

    def _is_growing(self) -> bool:
        samples, size = self._sizes[-1]
        now = self._certifier.samples
        earlier = [then for at, then in self._sizes if at <= max(samples, now) / 2]
        return (
            now < self._sizes[0][0] + _FEWEST_SAMPLES
            or not earlier
            or size > _MATERIAL_GROWTH * earlier[-1]
        )

    def advise(self, episode: PhysicsEpisode, copy: int) -> tuple[int, bool]:
        cell = np.array([self._certifier.grid.nearest(episode.state)])
        ends, self._practising = self._middles(cell)[:, 0], False
        if episode.status is UNCERTIFIED:
            return int(self._map("safety")[ends].argmin()), False
        allowed = np.flatnonzero(episode.mask)
        if np.isfinite(steps := self._map("goal")[ends[allowed]]).any():
            # Of equally quick actions, the middle one leaves the most room on both sides.
            best = allowed[steps == steps.min()]
            return int(best[len(best) // 2]), self._steps_to_show > 0
        self._practising = self._is_growing()
        order = np.lexsort(
            (-self._uncertainty(cell)[allowed, 0], self._map("lesson")[ends[allowed]])
        )
        return int(allowed[order[0]]), self._practising

    def note(self, step: Step) -> None:
        if step.changed:
            self.note_log()
        if self._practising:
            self._steps_to_show = _SHOWING_STEPS
        else:
            self._steps_to_show = 0 if step.terminated else max(self._steps_to_show - 1, 0)

    def note_log(self) -> None:
        self._sizes.append(
            (self._certifier.samples, int(self._certifier.invariant.certified.sum()))
        )

    def stored(self) -> Stored:
        return Stored({"region_sizes": self._sizes}, {})

    def restore(self, stored: Stored) -> None:
        sizes = stored.header.get("region_sizes") or self._sizes
        self._sizes = [(int(samples), int(size)) for samples, size in sizes]
