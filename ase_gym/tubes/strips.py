"""Bounds on the symbols ε that lie in a cube, |ε| ≤ 1, and in strips, |rows · ε - middles| ≤ 1.

A solver only suggests multipliers. Each bound is worked out from them, and holds for any
multipliers, so no guarantee rests on the solver.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from ase_gym.common.compiled import Floats
from ase_gym.tubes.lines import ROUNDING

# A solver takes directions, rows and middles. It returns a row of multipliers for each direction.
Solver = Callable[[Floats, Floats, Floats], Floats]
# A linear program may leave the strips at this cost, so that it is always feasible.
_PENALTY = 1e4
_REWEIGHTINGS = 8


class Strips(NamedTuple):
    """The symbols ε for which |rows · ε - middles| ≤ radii."""

    rows: Floats
    middles: Floats
    radii: Floats

    @classmethod
    def joined(cls, parts: Sequence["Strips"]) -> "Strips":
        rows, middles, radii = zip(*parts, strict=True)
        return cls(np.concatenate(rows), np.concatenate(middles), np.concatenate(radii))

    def copy(self) -> "Strips":
        return Strips(self.rows.copy(), self.middles.copy(), self.radii.copy())

    def normalised(self) -> "Strips":
        """Return the same strips with a radius of 1, widened by their rounding."""
        radii = self.radii * (1 + ROUNDING)
        return Strips(self.rows / radii[:, None], self.middles / radii, np.ones(len(radii)))


def by_linear_programs(directions: Floats, rows: Floats, middles: Floats) -> Floats:
    """Return the duals of one linear program for each direction. They are solved as one."""
    count, size = directions.shape
    # Each program's variables are the symbols, and a slack by which it may leave the strips.
    slack = -np.ones((len(rows), 1))
    one_program = np.block([[rows, slack], [-rows, slack]])
    one_programs_bounds: list[tuple[int, int | None]] = [(-1, 1)] * size
    one_programs_bounds.append((0, None))
    solved = optimize.linprog(
        c=np.column_stack([directions, np.full(count, _PENALTY)]).ravel(),
        A_ub=sparse.kron(sparse.identity(count), one_program, "csr"),
        b_ub=np.tile(np.append(1 + middles, 1 - middles), count),
        bounds=one_programs_bounds * count,
    )
    if not solved.success:
        return by_least_squares(directions, rows, middles)
    above, below = np.split(solved.ineqlin.marginals.reshape(count, -1), 2, axis=1)
    return np.asarray(above - below)


def by_least_squares(directions: Floats, rows: Floats, middles: Floats) -> Floats:
    """Come near those duals by reweighted least squares, at a twentieth of the cost."""
    n_strips = len(rows)
    size = directions.shape[1]
    # The sides of the cube are strips too.
    identity = np.eye(size)
    rows = np.vstack([rows, identity])
    middles = np.append(middles, np.zeros(size))
    outer_products = np.einsum("ri,rj->rij", rows, rows).reshape(len(rows), -1)
    pulls = rows * middles[:, None]
    first_weights = 1 / abs(rows).sum(axis=1).clip(1) / len(rows)
    weights = np.tile(first_weights, (len(directions), 1))
    for _ in range(_REWEIGHTINGS):
        normal = (weights @ outer_products).reshape(-1, size, size) * (1 + 1e-13 * identity)
        points = np.linalg.solve(normal, (weights @ pulls - directions)[..., None])[..., 0]
        multipliers = weights * (middles - points @ rows.T)
        # Where nothing is feasible, the weights would grow without end.
        weights = abs(multipliers).clip(1e-30, _PENALTY)
        weights += 1e-7 * weights.max(axis=1, keepdims=True) * first_weights
    return np.asarray(np.nan_to_num(multipliers[:, :n_strips]))


def least_values(
    directions: Floats, rows: Floats, middles: Floats, solver: Solver
) -> tuple[Floats, Floats]:
    """Bound d·ε from below for each direction d. Return the multipliers λ too.

    d·ε = λ·(rows·ε) + (d - λ·rows)·ε. The strips bound the first term, and the cube the second.
    """
    multipliers = (
        solver(directions, rows, middles) if len(middles) else np.zeros((len(directions), 0))
    )
    by_strips = multipliers @ middles - abs(multipliers).sum(axis=1)
    by_cube = abs(directions - multipliers @ rows).sum(axis=1)
    lengths = abs(directions).sum(axis=1)
    magnitudes = abs(multipliers) @ (1 + abs(middles) + abs(rows).sum(axis=1)) + lengths
    least = by_strips - by_cube - ROUNDING * magnitudes
    by_cube_alone = -lengths * (1 + ROUNDING)
    return np.maximum(least, by_cube_alone), multipliers
