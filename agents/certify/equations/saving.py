"""What a saved file holds of the steps under `Equations`: a table of samples, or one of series."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from agents.common import storage
from ase_gym.common.compiled import Floats
from ase_gym.tubes.affine import MEASUREMENT_ERROR
from ase_gym.tubes.model import Model
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.series import Series
from ase_gym.tubes.stretches import chunk_rows

_MOST_CHUNKS = 64


def action_signature(model: Model) -> list[Any]:
    """Return what the action spaces of a file and of its reader must agree on."""
    inputs = model.inputs
    return [inputs.low.tolist(), inputs.high.tolist(), len(inputs.choices)]


def table_of(samples: list[Sample]) -> Floats:
    if not samples:
        return np.zeros((0, 0))
    return np.array([np.concatenate(sample) for sample in samples], float)


def _errors_from_huge_sides(model: Model) -> Floats:
    """Before format version 4, samples could be off by a share of a side such as 1e6."""
    is_huge = np.not_equal(model.box, model.working_box)
    return np.asarray(MEASUREMENT_ERROR * np.where(is_huge, np.abs(model.box), 0.0).max(axis=0))


def samples_in(stored: storage.Stored, model: Model) -> list[Sample]:
    """Check a file's table, and return its samples."""
    table = stored.arrays["samples"]
    # These are the places at which the state, the input, the successor and the rounding end.
    ends = np.cumsum([model.size, model.parts, model.size, model.size + model.parts])
    width = 0
    if len(table):
        scene_size = math.prod(model.scene_shape or ()) if model.step_reads_scene else 0
        width = int(ends[-1]) + scene_size
    expected = storage.Shape((len(table), width), "f", -1e150, 1e150)
    storage.check(stored.arrays, {"samples": expected})
    samples = [Sample(*np.split(row, ends)) for row in table.astype(float)]
    if any((sample.rounding < 0).any() for sample in samples):
        raise ValueError("its array 'samples' is damaged")
    if stored.header["version"] < 4:
        errors = np.append(_errors_from_huge_sides(model), np.zeros(model.parts))
        samples = [sample._replace(rounding=sample.rounding + errors) for sample in samples]
    return samples


def table_of_series(chunks: list[Series]) -> Floats:
    """Return a row for each instant, with its chunk's number and then the fields of `Series`."""
    if not chunks:
        return np.zeros((0, 0))
    tables = [np.column_stack([np.full(one.rows, k), *one[:-1]]) for k, one in enumerate(chunks)]
    return np.concatenate(tables).astype(float)


def series_in(stored: storage.Stored, model: Model) -> list[Series]:
    """Check a file's table of instants, and return its chunks."""
    table = stored.arrays["series"]
    if not len(table):
        return []
    equations = model.equations
    reads_scene = equations.scene is not None and (equations.contacts or model.step_reads_scene)
    scene_size = math.prod(model.scene_shape or ()) if reads_scene else 0
    widths = [1, *[equations.n_readings] * 2, *[model.parts] * 2, scene_size, 1]
    expected = storage.Shape((len(table), sum(widths)), "f", -1e150, 1e150)
    storage.check({"series": np.nan_to_num(table)}, {"series": expected})
    labels, readings, *others, is_last = np.split(
        table.astype(float), np.cumsum(widths[:-1]), axis=1
    )
    reading_errors, inputs, input_errors, scenes = others
    is_damaged = (reading_errors < 0).any() or (input_errors < 0).any()
    starts = np.flatnonzero(np.diff(labels[:, 0], prepend=-1))
    if is_damaged or np.isnan(np.hstack([labels, *others])).any() or len(starts) > _MOST_CHUNKS:
        raise ValueError("its array 'series' is damaged")
    numbers = np.arange(len(table))
    whole = Series(
        readings, reading_errors, inputs, input_errors, scenes, is_last[:, 0] > 0, numbers
    )
    parts = [whole.select(slice(*ends)) for ends in pairwise([*starts, len(table)])]
    return [chunk for part in parts for chunk in part.chunks(chunk_rows(model.size))]
