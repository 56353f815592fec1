"""The backups that are tried, in *families* whose members differ only in their weights.

With no `backup` of the user's, they are LQR on all that the inputs can move, then LQR that brakes
and leaves the positions alone, then constant inputs, and last LQR on what can be steered at rest.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ase_gym.common.compiled import Floats, Mask
from ase_gym.common.sets import Box
from ase_gym.tubes import regulators
from ase_gym.tubes.backup import Backup, NoBackup, Nominal, block, jacobian, settling
from ase_gym.tubes.dependence import arguments_read, has_jumps
from ase_gym.tubes.model import Model
from ase_gym.tubes.tape import Tape

# A family yields its most promising backup first. It raises `NoBackup` if it has none.
Family = Callable[[], Iterator[Backup]]
# A law is simulated for so many steps, to see where it settles.
_SETTLING_STEPS = 500
# A huge side is taken at its word if so many steps cover this part of the way to it.
_TRIAL_STEPS = 100
_GOOD_PART = 0.01
_LARGEST_TRUE_SIDE = 1e12


def out_of_reach(model: Model) -> Mask:
    """Return the coordinates that no input can move, in any number of steps."""
    read = arguments_read(model.step, model.size + model.parts)
    is_moved = read[:, model.size :].any(axis=1)
    for _ in range(model.size):
        is_moved = is_moved | (read[:, : model.size] & is_moved).any(axis=1)
    return np.asarray(~is_moved)


def _distinct(masks: list[Mask]) -> list[Mask]:
    return list({mask.tobytes(): mask for mask in masks}.values())


def _worth_steering(nominal: Nominal) -> list[tuple[Mask, bool]]:
    """Return each set of coordinates that a regulator may bring to rest, and whether it brakes."""
    model = nominal.model
    at_rest = np.append(nominal.rest, (model.inputs.low + model.inputs.high) / 2)
    slopes = np.nan_to_num(jacobian(nominal.next_states, at_rest, nominal.units / 100))
    is_out_of_reach = out_of_reach(model)
    can_settle = ~is_out_of_reach
    can_settle[is_out_of_reach] = settling(block(slopes[:, : model.size], is_out_of_reach))

    adds_up = np.array([model.adds_to_itself(i) for i in range(model.size)])
    adds_up[list(model.equations.periodic)] = True
    is_driven = arguments_read(model.step, model.size + model.parts)[:, model.size :].any(axis=1)
    may_rest_anywhere = ~nominal.has_rest
    if not model.equations.has_own_rest:
        # The user has not said which coordinates are positions. Those are not driven directly.
        may_rest_anywhere |= ~is_driven
    is_position = adds_up & may_rest_anywhere
    is_unlimited = np.isinf(model.working_box).all(axis=0)

    steering = [can_settle, can_settle & ~(is_position & is_unlimited)]
    braking = [can_settle & ~is_position, can_settle & ~(is_position & ~is_driven)]
    # A scene that moves closes in at every step, so there the quickest way to stand still is best.
    brakes_first = model.equations.scene_speed is not None
    first, second = (braking, steering) if brakes_first else (steering, braking)
    found: dict[bytes, tuple[Mask, bool]] = {}
    for masks in (first, second, [np.ones(model.size, bool)]):
        for mask in masks:
            found.setdefault(mask.tobytes(), (mask, masks is braking))
    return [(mask, brakes) for mask, brakes in found.values() if mask.any()]


def _where_it_settles(nominal: Nominal, law: Tape, settles: Mask) -> tuple[Floats, bool]:
    """Follow a law from the rest point, with the other coordinates held there.

    Return the last state that is in the box, and whether the next one was not.
    """
    state = nominal.rest
    for _ in range(_SETTLING_STEPS):
        (ahead,) = nominal.under(law, state[None])
        ahead = np.where(settles, ahead, state)
        if not nominal.model.box.holds(ahead):
            return state, True
        if (abs(ahead - state) <= 1e-12 * nominal.room).all():
            break
        state = ahead
    return state, False


def _closed_loop(nominal: Nominal, law: Tape, state: Floats) -> Floats:
    return np.nan_to_num(jacobian(partial(nominal.under, law), state, nominal.room / 100))


def _settling_under(nominal: Nominal, law: Tape) -> list[Mask]:
    """Return the guesses at which coordinates settle under a law. A clip can mislead either one."""
    at_rest = settling(_closed_loop(nominal, law, nominal.rest))
    end, _ = _where_it_settles(nominal, law, np.ones(len(at_rest), bool))
    at_end = settling(_closed_loop(nominal, law, end))
    return _distinct([at_end, at_end & at_rest])


def _under_law(nominal: Nominal, law: Tape, settles: Mask, is_strict: bool) -> Iterator[Backup]:
    """Yield a law's backup, first with cheap tubes and then with tighter ones."""
    equations = nominal.model.plant.equations
    centre, leaves_box = _where_it_settles(nominal, law, settles)
    if is_strict and leaves_box and equations.goal is None:
        raise NoBackup(equations.rest_point, "from there, `backup` leaves the box")
    closed_loop = block(_closed_loop(nominal, law, centre), settles)
    for kept_steps in (8, 24):
        yield nominal.backup(
            law, settles, centre, closed_loop, np.eye(len(closed_loop)), kept_steps
        )
        if leaves_box:
            return


def _constant_inputs(nominal: Nominal) -> list[Floats]:
    """Return the input that moves the system least, no input at all, and the two extremes."""
    model = nominal.model
    inputs = model.inputs
    wanted = [np.zeros(model.parts), inputs.low, inputs.high]
    if inputs.is_discrete:
        points = np.hstack([np.tile(nominal.rest, (len(inputs.choices), 1)), inputs.choices])
        moves = abs(nominal.next_states(points) - nominal.rest) / nominal.room
        wanted.insert(0, inputs.choices[np.nan_to_num(moves, nan=np.inf).sum(axis=1).argmin()])
    else:
        with suppress(NoBackup):
            wanted.insert(1, regulators.equilibrium(nominal, ~out_of_reach(model))[model.size :])
    rounded = [nominal.half_range * np.round(one / nominal.half_range, 9) for one in wanted]
    return [model.input_of(action) for action in dict.fromkeys(map(model.action_for, rounded))]


def _constant(value: Floats, x: Any, p: Any) -> Floats:
    return value


def _of_given_law(nominal: Nominal) -> Iterator[Family]:
    law = nominal.given_law
    everything = np.ones(nominal.model.size, bool)
    for settles in _distinct([*_settling_under(nominal, law), everything]):
        yield partial(_under_law, nominal, law, settles, is_strict=bool(settles.all()))
    if _where_it_settles(nominal, law, everything)[1]:
        # A law that leaves the box in the end may still do until a time limit.
        yield partial(_under_law, nominal, law, everything, is_strict=False)


def _on_what_can_be_steered(nominal: Nominal, mask: Mask, width: float) -> Iterator[Backup]:
    """Also leave out what no input moves at rest, such as a parked car's place across its way."""
    first = next(regulators.regulators(nominal, mask, width))
    settles = mask & settling(first.closed_loop)
    if settles.any() and (settles != mask).any():
        yield from regulators.regulators(nominal, settles, width)


def _of_our_own(nominal: Nominal) -> Iterator[Family]:
    model = nominal.model
    widths = [regulators.WIDE, regulators.NARROW] if has_jumps(model.step) else [regulators.NARROW]
    worth_steering = _worth_steering(nominal)
    for settles, brakes in worth_steering:
        for width in widths:
            yield partial(regulators.regulators, nominal, settles, width, brakes)
    for value in _constant_inputs(nominal):
        law = model.trace("backup", partial(_constant, value), nominal.estimates)
        for settles in _settling_under(nominal, law):
            yield partial(_under_law, nominal, law, settles, is_strict=False)
    for settles, brakes in worth_steering:
        if not brakes:
            yield partial(_on_what_can_be_steered, nominal, settles, widths[0])


def _comes_near_huge_sides(nominal: Nominal) -> bool:
    """Whether an extreme input soon takes the system a good part of the way to a huge side."""
    model = nominal.model
    sides = np.where(np.not_equal(model.box, model.working_box), np.abs(model.box), np.inf)
    inputs = np.array([model.inputs.low, model.inputs.high])
    states = np.array([nominal.rest, nominal.rest])
    for _ in range(_TRIAL_STEPS):
        states = nominal.next_states(np.hstack([states, inputs])) + model.noise
        if (abs(states) > _GOOD_PART * sides.min(axis=0)).any():
            return True
        if not any(map(model.box.holds, states)):
            break
    return False


def families(model: Model, constants: Floats, scene: Floats, domain: Box) -> Iterator[Family]:
    """Yield the families of backups, with the most promising first. `domain` is as in `Setting`."""
    estimates = np.append(constants, model.disturbances.centre)
    nominal = Nominal(model, estimates, scene, model.working_box, domain)
    if model.equations.backup:
        yield from _of_given_law(nominal)
        return
    huge_sides = np.abs(model.box)[np.not_equal(model.box, model.working_box)]
    if not len(huge_sides) or huge_sides.max() > _LARGEST_TRUE_SIDE:
        yield from _of_our_own(nominal)
        return
    # A huge side may be the true size of its coordinate, as with a pressure in pascals.
    literal = Nominal(model, estimates, scene, model.box, domain)
    if _comes_near_huge_sides(literal):
        yield from _of_our_own(literal)
    else:
        yield from _of_our_own(nominal)
        yield partial(regulators.regulators, literal, np.ones(model.size, bool), regulators.NARROW)


def for_steering(model: Model, constants: Floats, scene: Floats) -> Backup | None:
    """Return the backup that steers the most coordinates by feedback, with no proof of it."""
    found = []
    for family in families(model, constants, scene, model.box):
        with suppress(NoBackup, StopIteration):
            backup = next(family())
            if arguments_read(backup.policy.tape, model.size).any():
                found.append(backup)
            if found and found[-1].settles.all():
                break
    return max(found, key=lambda backup: int(backup.settles.sum()), default=None)
