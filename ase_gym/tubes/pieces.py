"""A piece of the constants' set: a parallelotope, cut by a box.

It is an affine form for each constant, over as many symbols, as in `affine.py`.
"""

from collections.abc import Sequence

import numpy as np

from ase_gym.common.compiled import Floats
from ase_gym.tubes.affine import CENTRE, ERROR, FIRST, HIGH, LOW, ROUNDING, SIZE


def piece_of(centre: Floats, generators: Floats, error: Floats, box: Floats) -> Floats:
    radius = abs(generators).sum(axis=1) + error
    error = error + ROUNDING * (abs(centre) + radius)
    low, high = centre - radius - error, centre + radius + error
    ends = np.maximum(low, box[:, 0]), np.minimum(high, box[:, 1])
    return np.column_stack([centre, error, *ends, abs(centre) + radius, generators]).copy("C")


def of_box(box: Floats) -> Floats:
    return piece_of(box.mean(axis=1), np.diag(np.diff(box)[:, 0] / 2), np.zeros(len(box)), box)


def of_point(values: Floats) -> Floats:
    return of_box(np.column_stack([values, values]))


def box_of(piece: Floats) -> Floats:
    return piece[:, [LOW, HIGH]]


def estimates(piece: Floats) -> Floats:
    return np.asarray(piece[:, CENTRE].clip(piece[:, LOW], piece[:, HIGH]))


def log_volume(piece: Floats) -> float:
    """Each side counts as at least its rounding, so that a known constant does no harm."""
    sides = np.linalg.svd(piece[:, FIRST:] / (piece[:, SIZE, None] + 1e-100), compute_uv=False)
    return float(np.log(sides + 1e-9).sum())


def part_of(piece: Floats, axes: Floats, ends: Floats, box: Floats) -> Floats:
    """Return the part in which the symbols are within `ends` along each orthonormal axis."""
    turned, middle, half = piece[:, FIRST:] @ axes.T, ends.mean(axis=1), np.diff(ends)[:, 0] / 2
    error = piece[:, ERROR] + ROUNDING * piece[:, SIZE]
    return piece_of(piece[:, CENTRE] + turned @ middle, turned * half, error, box)


def halves(piece: Floats, symbol: int) -> list[Floats]:
    axes, is_cut = np.eye(len(piece)), np.arange(len(piece))[:, None] == symbol
    sides = (np.where(is_cut, ends, (-1.0, 1.0)) for ends in ((-1, 0), (0, 1)))
    return [part_of(piece, axes, ends, box_of(piece)) for ends in sides]


def hull_within(whole: Floats, pieces: Sequence[Floats]) -> Floats:
    """Return a part of `whole` that holds all of the pieces that it holds."""
    generators, boxes = whole[:, FIRST:], np.array([box_of(piece) for piece in pieces])
    # Any matrix will do for `back`, since what it fails to undo is allowed for.
    back = np.linalg.pinv(generators / whole[:, SIZE, None].clip(1e-100)) / whole[:, SIZE].clip(
        1e-100
    )
    centres = np.array([back @ (piece[:, CENTRE] - whole[:, CENTRE]) for piece in pieces])
    sides = np.array([back @ piece[:, FIRST:] for piece in pieces])
    spread = np.vstack([centres - centres.mean(axis=0), *sides.transpose(0, 2, 1)])
    axes = np.linalg.svd(spread, full_matrices=False)[2]
    errors = np.max([p[:, ERROR] for p in pieces], axis=0)
    slack = abs(back) @ (errors + whole[:, ERROR]) + abs(np.eye(len(back)) - back @ generators).sum(
        axis=1
    )
    radii = abs(axes @ sides).sum(axis=2) + abs(axes) @ slack
    ends = np.column_stack(
        [(centres @ axes.T - radii).min(axis=0), (centres @ axes.T + radii).max(axis=0)]
    )
    box = np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])
    return part_of(whole, axes, ends, box)
