"""Bounds on the symbols ε in a cube, |ε| ≤ 1, that lie in strips, |rows·ε − middles| ≤ 1.

A solver only suggests multipliers. Each bound is worked out from them, and holds for any.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse

from ase_gym.common.compiled import Floats
from ase_gym.tubes.affine import ROUNDING

Solver = Callable[[Floats, Floats, Floats], Floats]
# What leaving the strips costs in a linear program, which keeps each one feasible.
_PENALTY, _REWEIGHTINGS = 1e4, 8


def by_linear_programs(directions: Floats, rows: Floats, middles: Floats) -> Floats:
    """Return the duals of one program for each direction. They are solved as one."""
    (count, size), slack = directions.shape, -np.ones((len(rows), 1))
    solved = optimize.linprog(
        np.column_stack([directions, np.full(count, _PENALTY)]).ravel(),
        sparse.kron(sparse.identity(count), np.block([[rows, slack], [-rows, slack]]), "csr"),
        np.tile(np.append(1 + middles, 1 - middles), count),
        bounds=([(-1, 1)] * size + [(0, None)]) * count,
    )
    if not solved.success:
        return by_least_squares(directions, rows, middles)
    above, below = np.split(solved.ineqlin.marginals.reshape(count, -1), 2, axis=1)
    return np.asarray(above - below)


def by_least_squares(directions: Floats, rows: Floats, middles: Floats) -> Floats:
    """Come near those duals by reweighting, at a twentieth of the cost."""
    count, cube = len(rows), np.eye(directions.shape[1])
    rows, middles = np.vstack([rows, cube]), np.append(middles, 0 * cube[0])
    squares = np.einsum("ri,rj->rij", rows, rows).reshape(len(rows), -1)
    pulls = rows * middles[:, None]
    first = 1 / abs(rows).sum(axis=1).clip(1) / len(rows)
    weights = np.tile(first, (len(directions), 1))
    for _ in range(_REWEIGHTINGS):
        normal = (weights @ squares).reshape(-1, *cube.shape) * (1 + 1e-13 * cube)
        points = np.linalg.solve(normal, (weights @ pulls - directions)[..., None])[..., 0]
        multipliers = weights * (middles - points @ rows.T)
        # Where nothing is feasible they grow without end.
        weights = abs(multipliers).clip(1e-30, _PENALTY)
        weights += 1e-7 * weights.max(axis=1, keepdims=True) * first
    return np.asarray(np.nan_to_num(multipliers[:, :count]))


def least_values(
    directions: Floats, rows: Floats, middles: Floats, solver: Solver
) -> tuple[Floats, Floats]:
    """Bound d·ε from below for each direction d. Return the multipliers λ too.

    d·ε = λ·(rows·ε) + (d − λ·rows)·ε, and each of the two terms has a plain bound.
    """
    multipliers = solver(directions, rows, middles) if len(rows) else np.zeros((len(directions), 0))
    lengths = abs(directions).sum(axis=1)
    sizes = abs(multipliers) @ (1 + abs(middles) + abs(rows).sum(axis=1)) + lengths
    rest = abs(directions - multipliers @ rows).sum(axis=1)
    least = multipliers @ middles - abs(multipliers).sum(axis=1) - rest
    return np.maximum(least - ROUNDING * sizes, -lengths * (1 + ROUNDING)), multipliers
