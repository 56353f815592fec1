"""Cutting a zonotope of constants by the strips of some samples, and splitting it into pieces.

Invariant: whatever is returned holds all of the given constants that explain the samples.
"""

import numpy as np

from ase_gym.common.compiled import Floats, Ints, Mask
from ase_gym.common.sets import Box
from ase_gym.tubes.model import Model
from ase_gym.tubes.samples import MISFIT, UNDEFINED, Sample, SampleReader
from ase_gym.tubes.strips import Solver, Strips, by_least_squares, least_values
from ase_gym.tubes.zonotopes import Zonotope

# A set is cut again for as long as that takes this much off the logarithm of its volume.
PROGRESS = 0.3
MOST_ROUNDS = 12
# A sample bounds the set if it has at least this share of some bound's multipliers.
_BINDING_SHARE = 0.02
# A piece is halved until its `_thickness` is within this much of a single point's.
_THIN_ENOUGH = 0.7
_UNDEFINED_THICKNESS = 100.0


def _lengths(piece: Zonotope) -> Floats:
    return np.asarray(abs(piece.generators).sum(axis=1).clip(1e-300))


def directions_for(piece: Zonotope, axes: Floats) -> Floats:
    """Return some orthonormal axes and the direction of each constant, and then their opposites."""
    directions = np.vstack([axes, piece.generators / _lengths(piece)[:, None]])
    return np.vstack([directions, -directions])


def cut_to(piece: Zonotope, axes: Floats, least: Floats) -> Zonotope | None:
    """Return the part whose symbols are at least `least` along `directions_for`, if any."""
    size = piece.dimension
    bounds = Box(least[: 2 * size], -least[2 * size :])
    along_axes = bounds.select(slice(size))
    along_constants = bounds.select(slice(size, None))
    low = piece.centre + _lengths(piece) * along_constants.low - piece.error
    high = piece.centre + _lengths(piece) * along_constants.high + piece.error
    box = Box(low, high).intersection(piece.box)
    if bounds.is_empty or box.is_empty:
        return None
    candidates = (piece.with_box(box), Zonotope.of_box(box), piece.part(axes, along_axes, box))
    return min(candidates, key=Zonotope.log_volume)


class Narrowing:
    """Narrows zonotopes by one list of samples.

    Attributes:
        is_binding: For each sample, whether it has bounded some set.
    """

    def __init__(self, model: Model, reader: SampleReader, samples: list[Sample]) -> None:
        self._model = model
        self._reader = reader
        self._samples = samples
        self.is_binding: Mask = np.zeros(len(samples), bool)

    def _strips(self, piece: Zonotope) -> Strips | None:
        """Return the samples' strips and then those of the piece's box, or None after a misfit."""
        found = []
        for sample in self._samples:
            if self._reader.cut_by(sample, piece) == MISFIT:
                return None
            found.append(self._reader.strips.copy())
        radii = piece.box.widths / 2 + piece.error + 1e-300
        found.append(Strips(piece.generators, piece.box.centre - piece.centre, radii))
        return Strips.joined(found).normalised()

    def _mark_binding(self, strip_numbers: Ints, multipliers: Floats) -> None:
        shares = abs(multipliers) / abs(multipliers).sum(axis=1, keepdims=True).clip(1e-300)
        binding_strips = strip_numbers[(shares > _BINDING_SHARE).any(axis=0)]
        # Each sample has a strip for each coordinate, and the box's strips come after them all.
        numbers = binding_strips // self._model.size
        self.is_binding[numbers[numbers < len(self._samples)]] = True

    def _cut_once(self, piece: Zonotope, solver: Solver) -> Zonotope | None:
        """Return a smaller set, or None if no constants in the piece explain the samples."""
        strips = self._strips(piece)
        if strips is None:
            return None
        size = piece.dimension
        reach = abs(strips.rows).sum(axis=1) + abs(strips.middles)
        cutting = np.flatnonzero((reach > 1) & strips.rows.any(axis=1))
        rows = strips.rows[cutting]

        # The symbols are bounded along the strips' principal axes, and along each constant. The
        # small diagonal makes those axes unique.
        tie_breakers = np.diag(1 + np.arange(size) / 1e3)
        _, _, axes = np.linalg.svd(np.vstack([rows, tie_breakers]), full_matrices=False)
        directions = directions_for(piece, axes)
        least, multipliers = least_values(directions, rows, strips.middles[cutting], solver)
        self._mark_binding(cutting, multipliers)
        return cut_to(piece, axes, least)

    def narrowed(self, piece: Zonotope, solver: Solver) -> Zonotope | None:
        """Cut a piece until that gains little. Return None if nothing is left of it."""
        if not (self._samples and piece.dimension):
            return piece
        # A smaller piece has thinner strips, so one cut makes room for the next.
        for _ in range(MOST_ROUNDS):
            smaller = self._cut_once(piece, solver)
            if smaller is None or smaller.log_volume() > piece.log_volume() - PROGRESS:
                return smaller
            piece = smaller
        return piece

    def _thickness(self, piece: Zonotope, probes: list[Sample], spread_weight: float) -> float:
        """Return the mean logarithm of the probes' radii, plus some of the predictions' spread."""
        strips = self._reader.strips
        total = 0.0
        for probe in probes:
            if self._reader.cut_by(probe, piece) == UNDEFINED:
                total += _UNDEFINED_THICKNESS
            else:
                radii = strips.radii + spread_weight * abs(strips.rows).sum(axis=1)
                total += np.log(radii).mean()
        return total / len(probes)

    def _best_halves(
        self, piece: Zonotope, probes: list[Sample], spread_weight: float
    ) -> list[Zonotope]:
        """Return the halves with the thinnest strips. If that is close, a long side is halved."""
        choices = [piece.halves(symbol) for symbol in range(piece.dimension)]
        scores = [
            sum(self._thickness(half, probes, spread_weight) for half in halves)
            for halves in choices
        ]
        ranges = self._model.constant_ranges.widths
        lengths = np.linalg.norm(piece.generators / ranges[:, None], axis=0)
        return choices[int(np.argmin(scores - lengths / lengths.max() / 10))]

    def split(
        self, whole: Zonotope, most: int, probes: list[Sample], spread_weight: float
    ) -> list[Zonotope]:
        """Return up to `most` pieces.

        The largest is halved again and again, until the strips of the `probes` on each piece are
        about as thin as they are on a single point.
        """
        point = Zonotope.of_point(whole.estimates())
        thin_enough = self._thickness(point, probes, spread_weight) + _THIN_ENOUGH
        thin_enough = min(thin_enough, _UNDEFINED_THICKNESS - 1)
        waiting = [whole]
        finished: list[Zonotope] = []
        for _ in range(3 * most):
            if not waiting or len(waiting) + len(finished) >= most:
                break
            largest = waiting.pop()
            if self._thickness(largest, probes, spread_weight) < thin_enough:
                finished.append(largest)
                continue
            for half in self._best_halves(largest, probes, spread_weight):
                left = self.narrowed(half, by_least_squares)
                if left is not None:
                    waiting.append(left)
            waiting.sort(key=Zonotope.log_volume)
        return waiting + finished
