"""The sets in which the constants are known to lie."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.tubes.affine import CENTRE, ERROR, FIRST, HIGH, LOW, SIZE
from ase_gym.tubes.lines import ROUNDING

# Nothing is divided by a number that is smaller than this.
_TINY = 1e-100


class Zonotope:
    """The points `centre + generators @ ε`, give or take `error`, that also lie in `box`.

    Each symbol εᵢ is between -1 and 1, and there are as many symbols as coordinates. A zonotope is
    never changed once it is made.

    Attributes:
        forms: The same set as the kernels read it, with an affine form for each coordinate. The
            columns are those of `affine.py`.
    """

    def __init__(self, forms: Floats) -> None:
        self.forms = forms

    @classmethod
    def of(cls, centre: Floats, generators: Floats, error: Floats, box: Box) -> "Zonotope":
        radius = abs(generators).sum(axis=1) + error
        magnitude = abs(centre) + radius
        error = error + ROUNDING * magnitude
        forms = np.empty((len(centre), FIRST + len(centre)))
        forms[:, CENTRE] = centre
        forms[:, ERROR] = error
        forms[:, LOW] = np.maximum(centre - radius - error, box.low)
        forms[:, HIGH] = np.minimum(centre + radius + error, box.high)
        forms[:, SIZE] = magnitude
        forms[:, FIRST:] = generators
        return cls(forms)

    @classmethod
    def of_box(cls, box: Box) -> "Zonotope":
        return cls.of(box.centre, np.diag(box.widths / 2), np.zeros(box.dimension), box)

    @classmethod
    def of_point(cls, point: Floats) -> "Zonotope":
        return cls.of_box(Box(point, point))

    @property
    def dimension(self) -> int:
        return len(self.forms)

    @property
    def centre(self) -> Floats:
        return self.forms[:, CENTRE]

    @property
    def generators(self) -> Floats:
        return self.forms[:, FIRST:]

    @property
    def error(self) -> Floats:
        return self.forms[:, ERROR]

    @property
    def magnitude(self) -> Floats:
        """A bound on the absolute value of each coordinate."""
        return self.forms[:, SIZE]

    @cached_property
    def box(self) -> Box:
        return Box(self.forms[:, LOW], self.forms[:, HIGH])

    def estimates(self) -> Floats:
        """Return the point of the box that is nearest to the centre."""
        return np.asarray(self.centre.clip(self.box.low, self.box.high))

    def log_volume(self) -> float:
        """Return the logarithm of the volume, with each coordinate relative to its magnitude.

        Each side has a least length, so that a constant that is known exactly does not hide the
        progress of the others.
        """
        relative = self.generators / (self.magnitude[:, None] + _TINY)
        sides = np.linalg.svd(relative, compute_uv=False)
        return float(np.log(sides + 1e-9).sum())

    def with_box(self, box: Box) -> "Zonotope":
        forms = self.forms.copy()
        forms[:, LOW] = box.low
        forms[:, HIGH] = box.high
        return Zonotope(forms)

    def part(self, axes: Floats, symbols: Box, box: Box) -> "Zonotope":
        """Return the part in which `axes @ ε` lies in `symbols`, and the point itself in `box`.

        The rows of `axes` must be orthonormal.
        """
        rotated = self.generators @ axes.T
        centre = self.centre + rotated @ symbols.centre
        generators = rotated * (symbols.widths / 2)
        error = self.error + ROUNDING * self.magnitude
        return Zonotope.of(centre, generators, error, box)

    def halves(self, symbol: int) -> list["Zonotope"]:
        """Return the part in which one symbol is negative, and the part in which it is positive."""
        axes = np.eye(self.dimension)
        ones = np.ones(self.dimension)
        negative = Box(-ones, ones - axes[symbol])
        positive = Box(axes[symbol] - ones, ones)
        return [self.part(axes, half, self.box) for half in (negative, positive)]

    def hull_of(self, pieces: Sequence["Zonotope"]) -> "Zonotope":
        """Return a part of this set that holds every point which it shares with a piece."""
        # This matrix turns a point into the values of our symbols. It need not be an exact inverse,
        # since `slack` allows for whatever it fails to undo.
        magnitude = self.magnitude.clip(_TINY)
        to_symbols = np.linalg.pinv(self.generators / magnitude[:, None]) / magnitude
        centres = np.array([to_symbols @ (piece.centre - self.centre) for piece in pieces])
        generators = np.array([to_symbols @ piece.generators for piece in pieces])
        errors = np.max([piece.error for piece in pieces], axis=0)
        not_undone = abs(np.eye(self.dimension) - to_symbols @ self.generators).sum(axis=1)
        slack = abs(to_symbols) @ (errors + self.error) + not_undone

        # The principal axes of the pieces give a tighter hull than the symbols' own axes do.
        spread = np.vstack([centres - centres.mean(axis=0), *generators.transpose(0, 2, 1)])
        _, _, axes = np.linalg.svd(spread, full_matrices=False)
        radii = abs(axes @ generators).sum(axis=2) + abs(axes) @ slack
        rotated = centres @ axes.T
        symbols = Box((rotated - radii).min(axis=0), (rotated + radii).max(axis=0))
        low = np.min([piece.box.low for piece in pieces], axis=0)
        high = np.max([piece.box.high for piece in pieces], axis=0)
        return self.part(axes, symbols, Box(low, high))
