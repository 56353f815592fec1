"""The samples of `Equations` in a saved file: a table with all fields of a `Sample` in each row."""

import math
from typing import Any

import numpy as np

from agents.common import storage
from ase_gym.common.compiled import Floats
from ase_gym.tubes.affine import MEASUREMENT_ERROR
from ase_gym.tubes.model import Model
from ase_gym.tubes.samples import Sample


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
