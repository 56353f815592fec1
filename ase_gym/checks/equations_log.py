"""Testing `Equations` against a log, where there is no environment to step."""

from typing import Any

import numpy as np

from ase_gym.checks import equations_starts
from ase_gym.checks.findings import Finding, Report
from ase_gym.common.legible import brief
from ase_gym.logs.reading import Log, read_log, space_around
from ase_gym.logs.rounding import Rounding, Transition
from ase_gym.prior.equations import Equations, State
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.contacts import may_touch
from ase_gym.tubes.inputs import listed_actions
from ase_gym.tubes.log_advice import LogFit
from ase_gym.tubes.logged import require_stretches, series_of
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.sensing import model_for, sensors_of
from ase_gym.tubes.series import Series
from ase_gym.tubes.series_constants import SeriesConstants, constant_set_for

_MOST_STARTS = 20
# A logged action may be outside its space by this share of the space's width.
_ROUNDED = 1e-6


def _actions_of(log: Log, model: Model) -> list[Action]:
    inputs = model.inputs
    listed = listed_actions(model.space) if inputs.is_discrete else np.zeros((1, model.parts))
    listed = listed.reshape(len(listed), -1)
    if log.actions.shape[1] != listed.shape[1]:
        raise ValueError(
            f"the log's actions, such as {brief(log.actions[0])}, do not fit {model.space}"
        )
    if inputs.is_discrete:
        matches = (log.actions[:, None] == listed).all(axis=2)
        is_known = matches.any(axis=1)
        actions = matches.argmax(axis=1).tolist()
    else:
        clipped = log.actions.clip(inputs.low, inputs.high)
        is_known = (abs(clipped - log.actions) <= _ROUNDED * (inputs.high - inputs.low)).all(axis=1)
        actions = list(map(tuple, clipped.tolist()))
    for place in np.flatnonzero(~is_known).tolist():
        raise ValueError(
            f"row {log.numbers[place]} of the log has the action {brief(log.actions[place])}, "
            f"which is outside {model.space}"
        )
    return list(actions)


def _learn_steps(constants: ConstantSet, rows: list[Transition], exact: bool) -> bool:
    """Narrow a set by single steps, as a shield would. Return whether any constants are left."""
    model = constants.model
    roundings = Rounding.of_rows(rows, model.working_box, exact)
    for row, rounding in zip(rows, roundings, strict=True):
        sample = constants.logged_sample(row, rounding)
        if sample is None or may_touch(model, constants, sample, row[0]):
            continue
        if not constants.add(sample) or (constants.is_due and not constants.narrow()):
            return False
    return constants.narrow()


def _ranges(constants: ConstantSet) -> str:
    pairs = zip(constants.model.names, constants.whole.box.pairs(), strict=False)
    return "; ".join(f"{name} is {low:.6g} to {high:.6g}" for name, (low, high) in pairs)


def _remarks(fit: LogFit, constants: ConstantSet) -> list[Finding]:
    """Return what is worth knowing of a log that the equations explain."""
    least = f"{fit.arguments('noise')} would do, or else {fit.arguments('sensor_noise')}"
    rows = ", ".join(map(str, fit.worst_rows()))
    remarks = {
        "the least bounds that were found": f"{least}. Leave room above those bounds",
        "the rows that fit worst": rows,
        "the constants' ranges": _ranges(constants),
    }
    return [Finding(name, True, text) for name, text in remarks.items() if text]


def _starts_of(log: Log, model: Model) -> list[State]:
    """Return the readings at the middle of `start`, or else those at which the episodes begin."""
    equations = model.equations
    if equations.start is not None:
        low, high = np.nan_to_num(equations.start.intersection(model.box), posinf=0.0, neginf=0.0)
        parameters = np.append(np.zeros(model.size), model.ranges.centre)
        (readings,) = model.values(sensors_of(model).tape, parameters, [(low + high) / 2])
        start = State(readings.tolist())
        start.scene = log.states[0].scene
        return [start]
    pairs = zip(log.states, [None, *log.successors], strict=False)
    return [state for state, before in pairs if state != before][:_MOST_STARTS]


def check_log(
    given: Any, equations: Equations, space: Any, limit: int | None, exact: bool
) -> Report:
    log = read_log(given, equations, space)
    model = model_for(equations, space_around(log, equations) if space is None else space)
    rows = list(zip(log.states, _actions_of(log, model), log.successors, strict=True))
    commands: Series = series_of(model.plant, rows, log.numbers, exact)
    constants = constant_set_for(model)
    if isinstance(constants, SeriesConstants):
        require_stretches(model.plant, commands)
        is_explained = constants.learn(commands.delayed(equations.delay))
    else:
        is_explained = _learn_steps(constants, rows, exact)

    fit = LogFit(model.plant, commands)
    scope = f"{len(rows):,} steps"
    name = "some constants explain the log"
    if not is_explained:
        return Report((Finding(name, False, f"none do. {fit.advice()}", "sampled", scope),))
    findings = [Finding(name, True, "", "sampled", scope), *_remarks(fit, constants)]
    if space is None:
        why = "give `action_space` to find out whether a start has a plan"
        findings.append(Finding(equations_starts.NAME, True, "", "not seen", why))
    else:
        starts = _starts_of(log, model.plant)
        findings.append(
            equations_starts.after_log(equations, space, limit, starts, constants.whole)
        )
    return Report(tuple(findings))
