"""Set-membership identification: the constants that explain every sample.

Invariant: if some constants in their ranges explain all samples, `ConstantSet.whole` holds them.
A sample gives a strip of the symbols for each coordinate, and only what is outside one is cut.
"""

import heapq

import numpy as np

from ase_gym.common.compiled import Floats, Mask
from ase_gym.prior.equations import State
from ase_gym.tubes import pieces
from ase_gym.tubes.affine import CENTRE, ERROR, FIRST, HIGH, LOW, ROUNDING
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.samples import UNDEFINED, Sample, SampleReader
from ase_gym.tubes.strips import Solver, by_least_squares, by_linear_programs, least_values

# Beside the samples that bound the set, so many are kept of those that cut it most.
_MOST_WAITING, _MOST_KEPT = 60, 120
# A cut is made again while it takes this much off the logarithm of the volume.
_PROGRESS, _MOST_ROUNDS = 0.3, 12
# The set is narrowed each time that the samples have grown by this share.
_GROWTH = 1.3
# Pieces are cut by so many samples, and halved while `_thickness` is this far above a point's.
_PIECES, _SAMPLES_FOR_PIECES, _FLAT, _UNDEFINED_THICKNESS = 32, 24, 0.7, 100.0


class ConstantSet:
    """Attributes:
    whole: One piece that holds the set. It is replaced, never edited.
    kept: The samples that bound it.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.reader = model, SampleReader(model)
        self.samples = 0
        self.forget()

    def forget(self) -> None:
        self.whole, self.kept = pieces.of_box(self._model.ranges), list[Sample]()
        self._waiting: list[tuple[float, int, Sample]] = []
        self._since = self._next_narrowing = self.samples
        self._next_split = self.samples + 3

    def sample_of(self, state: State, action: Action, successor: State) -> Sample | None:
        return self.reader.sample_of(state, action, successor, self.whole)

    def add(self, sample: Sample) -> bool:
        """Return whether the set can explain it. If not, it is left out."""
        self.samples += 1
        if 1e-3 < (cut := abs(self.reader.cut_by(sample, self.whole))) <= 1:
            keep = heapq.heappush if len(self._waiting) < _MOST_WAITING else heapq.heappushpop
            keep(self._waiting, (cut, -self.samples, sample))
        return cut <= 1

    @property
    def is_due(self) -> bool:
        return self.samples >= self._next_narrowing and bool(self._waiting)

    @property
    def held(self) -> list[Sample]:
        return self.kept + [sample for *_, sample in self._waiting]

    def _rows(self, piece: Floats, samples: list[Sample]) -> Floats | None:
        """Return each strip, and last those of the box, as (row, middle) with a radius of 1."""
        found = []
        for sample in samples:
            if self.reader.cut_by(sample, piece) > 1:
                return None
            found.append(self.reader.strips.copy())
        box = pieces.box_of(piece)
        radius = np.diff(box)[:, 0] / 2 + piece[:, ERROR] + 1e-300
        found.append(
            np.column_stack([piece[:, FIRST:], box.mean(axis=1) - piece[:, CENTRE], radius])
        )
        strips = np.concatenate(found)
        return np.asarray(strips[:, :-1] / (strips[:, -1:] * (1 + ROUNDING)))

    def _contracted(
        self, piece: Floats, samples: list[Sample], used: Mask, solver: Solver
    ) -> Floats | None:
        """Cut a piece once, or return None if it is empty. Mark the samples that bound it."""
        if (strips := self._rows(piece, samples)) is None:
            return None
        cutting = np.flatnonzero((abs(strips).sum(axis=1) > 1) & strips[:, :-1].any(axis=1))
        rows, size, generators = strips[cutting, :-1], len(piece), piece[:, FIRST:]
        axes = np.linalg.svd(
            np.vstack([rows, np.diag(1 + np.arange(size) / 1e3)]), full_matrices=False
        )[2]
        lengths = abs(generators).sum(axis=1).clip(1e-300)
        directions = np.vstack([axes, generators / lengths[:, None]])
        least, multipliers = least_values(
            np.vstack([directions, -directions]), rows, strips[cutting, -1], solver
        )
        ends = np.column_stack([least[: 2 * size], -least[2 * size :]])
        shares = abs(multipliers) / abs(multipliers).sum(axis=1, keepdims=True).clip(1e-300)
        binding = cutting[(shares > 0.02).any(axis=0)] // self._model.size
        used[binding[binding < len(used)]] = True
        box = (
            piece[:, CENTRE, None]
            + lengths[:, None] * ends[size:]
            + piece[:, ERROR, None] * (-1, 1)
        )
        box = np.column_stack(
            [np.maximum(box[:, 0], piece[:, LOW]), np.minimum(box[:, 1], piece[:, HIGH])]
        )
        if (ends[:, 0] > ends[:, 1]).any() or (box[:, 0] > box[:, 1]).any():
            return None
        same = piece.copy()
        same[:, [LOW, HIGH]] = box
        forms = same, pieces.of_box(box), pieces.part_of(piece, axes, ends[:size], box)
        return min(forms, key=pieces.log_volume)

    def _narrowed(
        self, piece: Floats, samples: list[Sample], used: Mask, solver: Solver = by_linear_programs
    ) -> Floats | None:
        for _ in range(_MOST_ROUNDS):
            smaller = self._contracted(piece, samples, used, solver)
            if smaller is None or pieces.log_volume(smaller) > pieces.log_volume(piece) - _PROGRESS:
                return smaller
            piece = smaller
        return piece

    def _thickness(self, piece: Floats, probes: list[Sample], spread: float) -> float:
        """Return the mean logarithm of the strips' radius, plus some of the predictions' spread."""
        total = 0.0
        for sample in probes:
            is_defined = self.reader.cut_by(sample, piece) != UNDEFINED
            radii = self.reader.strips[:, -1] + spread * abs(self.reader.strips[:, :-2]).sum(axis=1)
            total += np.log(radii).mean() if is_defined else _UNDEFINED_THICKNESS
        return total / len(probes)

    def _best_halves(self, piece: Floats, probes: list[Sample], spread: float) -> list[Floats]:
        """Return those with the thinnest strips. If that is close, halve a long side."""
        cuts = [pieces.halves(piece, symbol) for symbol in range(len(piece))]
        lengths = np.linalg.norm(piece[:, FIRST:] / np.diff(self._model.ranges), axis=0)
        scores = [sum(self._thickness(half, probes, spread) for half in cut) for cut in cuts]
        return cuts[int(np.argmin(scores - lengths / lengths.max() / 10))]

    def split(self, most: int, probes: list[Sample], spread: float) -> list[Floats]:
        """Return up to so many pieces that hold the set.

        The largest is halved, until its strips are about as thin as those of a single point.
        """
        found, flat, held = [self.whole], list[Floats](), self.held
        samples = held[:: 1 + len(held) // _SAMPLES_FOR_PIECES]
        used, point = np.zeros(len(samples), bool), pieces.of_point(pieces.estimates(self.whole))
        enough = min(self._thickness(point, probes, spread) + _FLAT, _UNDEFINED_THICKNESS - 1)
        for _ in range(3 * most):
            if not found or len(found) + len(flat) >= most:
                break
            if self._thickness(largest := found.pop(), probes, spread) < enough:
                flat.append(largest)
                continue
            halves = self._best_halves(largest, probes, spread)
            parts = [
                self._narrowed(half, samples, used, by_least_squares) if samples else half
                for half in halves
            ]
            found = sorted(
                found + [part for part in parts if part is not None], key=pieces.log_volume
            )
        return found + flat

    def _pruned(self, samples: list[Sample], used: Mask) -> Floats | None:
        """Over wide ranges the strips are too thick to cut. Pieces have thin ones, and most go."""
        whole, parts = self.whole, self.split(_PIECES, samples[-2:], 0.0)
        if len(parts) < 2:
            return parts[0] if parts else None
        return self._narrowed(
            min(whole, pieces.hull_within(whole, parts), key=pieces.log_volume), samples, used
        )

    def narrow(self) -> bool:
        """Cut the set by the samples. Return False, and leave it as it was, if nothing is left."""
        samples, age, before = self.held, self.samples - self._since, self.whole
        self._next_narrowing = self._since + int(_GROWTH * age) + 1
        used = np.zeros(len(samples), bool)
        smaller = self._narrowed(before, samples, used) if samples and len(before) else before
        if smaller is not None and smaller is not before and self.samples >= self._next_split:
            self.whole, self._next_split = smaller, self._since + 2 * age
            smaller = self._pruned(samples, used)
        self.whole = before if smaller is None else smaller
        few = len(samples) <= _SAMPLES_FOR_PIECES
        binding = [sample for sample, binds in zip(samples, used, strict=True) if binds or few]
        # In this order an interrupt loses no sample.
        self.kept = binding[-_MOST_KEPT:]
        self._waiting = []
        return smaller is not None

    def restore(self, samples: list[Sample], count: int) -> bool:
        """Work the set out again from the samples that were `held`, of so many in all."""
        self.samples = max(count, len(samples))
        self._since = self.samples - len(samples)
        for _ in range(_MOST_ROUNDS):
            before, self.kept, self._next_split = pieces.log_volume(self.whole), samples, 0
            if not self.narrow():
                return False
            if pieces.log_volume(self.whole) > before - _PROGRESS:
                break
        return True
