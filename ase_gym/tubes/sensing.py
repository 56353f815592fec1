"""What a plant's sensors read, and the model in which its plans are made."""

from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints
from ase_gym.prior.equations import Equations
from ase_gym.tubes.affine import FIRST, HIGH, LOW, MEASUREMENT_ERROR, enclose, set_interval
from ase_gym.tubes.augmented import augmented
from ase_gym.tubes.dependence import arguments_read, parameters_read
from ase_gym.tubes.model import Model
from ase_gym.tubes.scales import error_scale_of
from ase_gym.tubes.tape import Tape


class Sensors(NamedTuple):
    """The sensors of one plant.

    Attributes:
        tape: From a state to its readings.
        declared: The user's bound on the error of each reading.
        bounds: That with the measurement error.
        direct: The readings that are a coordinate itself.
        coordinates: The coordinate that each of those is.
    """

    tape: Tape
    declared: Floats
    bounds: Floats
    direct: Ints
    coordinates: Ints


def _sizes_of_readings(model: Model, tape: Tape) -> Floats:
    """Return how large each reading can be, with each infinite side brought in to its scale."""
    forms = np.zeros((model.n_arguments + len(tape.codes), FIRST))
    scale = error_scale_of(model.equations)
    for i, (low, high) in enumerate(model.box.pairs()):
        set_interval(forms, i, max(low, -scale[i]), min(high, scale[i]))
    for row, ends in enumerate(model.ranges.pairs(), start=model.size + model.parts):
        set_interval(forms, row, *ends)
    if not enclose(tape, np.zeros(model.first_of_scene), forms, 0, 0.0):
        return np.ones(len(tape.outputs))
    return np.asarray(abs(forms[tape.outputs][:, [LOW, HIGH]]).max(axis=1).clip(1e-30))


def sensors_of(model: Model) -> Sensors:
    equations = model.equations
    tape = model.measure
    if equations.measure is None:
        tape = tape._replace(outputs=np.arange(model.size))
    first_disturbance = model.n_arguments - len(equations.disturbances)
    reads_disturbance = arguments_read(tape, model.n_arguments)[:, first_disturbance:].any()
    if reads_disturbance or len(parameters_read(tape)):
        raise ValueError("`measure` may read the constants, but no disturbance or scene")
    declared = equations.sensor_noise
    if declared is None:
        declared = np.zeros(equations.n_readings)
    bounds = declared + MEASUREMENT_ERROR * (declared + _sizes_of_readings(model, tape))
    direct = np.flatnonzero(tape.outputs < model.size)
    return Sensors(tape, declared, bounds, direct, tape.outputs[direct])


def model_for(equations: Equations, space: Any, within_episode: bool = False) -> Model:
    """Return the model in which plans are made. Its `plant` is that of the user's equations."""
    plant = Model(equations, space, within_episode)
    if not equations.is_estimated:
        return plant
    sensors = sensors_of(plant)
    has_error = len(set(sensors.coordinates.tolist())) < plant.size
    margins_read_input = plant.functions.takes_input("margins")
    system = augmented(equations, plant.inputs, sensors.bounds, has_error, margins_read_input)
    return Model(system, space, within_episode)
