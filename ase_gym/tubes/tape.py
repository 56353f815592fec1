"""A function as a list of operations, and its value at a point.

The first registers hold the arguments, and each operation writes the next one.
"""

import math
from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints, inner, kernel

# These are the operations. Each has the operands a and b, and the literals α, β and γ. LINEAR is
# αa + βb + γ, CLIP holds a between α and β, and PARAMETER is the parameter whose number is α.
(LINEAR, PARAMETER, PRODUCT, SQUARE, RECIPROCAL, SQRT, EXP, LOG) = range(8)
(SIN, COS, TAN, TANH, ABS, CLIP, SIGN) = range(8, 15)
# These are the columns of `Tape.codes`, and then those of `Tape.literals`.
OPERATION, A, B, RESULT = range(4)
ALPHA, BETA, GAMMA = range(3)


class Tape(NamedTuple):
    """A traced function.

    Attributes:
        codes: (N, 4) each operation, and the registers of its two operands and of its result.
        literals: (N, 3) the numbers α, β and γ of each operation.
        outputs: The registers that hold the function's results.
    """

    codes: Ints
    literals: Floats
    outputs: Ints


NO_TAPE = Tape(np.zeros((0, 4), np.int64), np.zeros((0, 3)), np.zeros(0, np.int64))


def is_same_function(one: Tape, other: Tape) -> bool:
    """Whether two tapes have the same operations. Another machine may round the literals apart."""
    return (
        np.array_equal(one.codes, other.codes)
        and np.array_equal(one.outputs, other.outputs)
        and np.allclose(one.literals, other.literals, rtol=1e-12, atol=0)
    )


@inner
def _clip(value: float, floor: float, ceiling: float) -> float:
    """Unlike `min` and `max`, this keeps a NaN."""
    if value < floor:
        return floor
    return ceiling if value > ceiling else value


@inner
def _sign(value: float) -> float:
    if value > 0:
        return 1.0
    return -1.0 if value < 0 else value


@kernel
def evaluate(tape: Tape, parameters: Floats, values: Floats) -> None:
    """Fill in the registers after the arguments."""
    for place in range(len(tape.codes)):
        code = tape.codes[place, OPERATION]
        a = values[tape.codes[place, A]]
        b = values[tape.codes[place, B]]
        alpha = tape.literals[place, ALPHA]
        beta = tape.literals[place, BETA]
        if code == LINEAR:
            # An unused b may be infinite, as is the logarithm by which a power of 0 goes.
            value = alpha * a + (beta * b if beta else 0.0) + tape.literals[place, GAMMA]
        elif code == PARAMETER:
            value = parameters[int(alpha)]
        elif code in (PRODUCT, SQUARE):
            value = a * b
        elif code == RECIPROCAL:
            value = 1 / a
        elif code == SQRT:
            value = math.sqrt(a)
        elif code == EXP:
            value = math.exp(a)
        elif code == LOG:
            value = math.log(a)
        elif code == SIN:
            value = math.sin(a)
        elif code == COS:
            value = math.cos(a)
        elif code == TAN:
            value = math.tan(a)
        elif code == TANH:
            value = math.tanh(a)
        elif code == ABS:
            value = abs(a)
        elif code == CLIP:
            value = _clip(a, alpha, beta)
        else:
            value = _sign(a)
        values[tape.codes[place, RESULT]] = value


@kernel
def _evaluate_rows(
    tape: Tape, parameters: Floats, rows: Floats, values: Floats, out: Floats
) -> None:
    for row in range(len(rows)):
        for place in range(rows.shape[1]):
            values[place] = rows[row, place]
        evaluate(tape, parameters, values)
        for place in range(len(tape.outputs)):
            out[row, place] = values[tape.outputs[place]]


def values_at(tape: Tape, parameters: Floats, rows: Floats) -> Floats:
    """Return the outputs for each row of arguments."""
    out = np.empty((len(rows), len(tape.outputs)))
    values = np.zeros(rows.shape[1] + len(tape.codes))
    _evaluate_rows(tape, parameters, rows, values, out)
    return out


def uses_parameters(tape: Tape, first: int) -> bool:
    """Whether a function reads any parameter from number `first` on."""
    reads_parameter = tape.codes[:, OPERATION] == PARAMETER
    return bool((tape.literals[reads_parameter, ALPHA] >= first).any())


def shifts(tape: Tape, argument: int, parameter: int | None = None) -> list[float]:
    """Return how much each output grows if 1 is added to an argument, and to a parameter too.

    NaN stands for a change that is not the same everywhere. A sum is trusted only if its terms are
    whole numbers or are plainly opposite, so that no rounding can hide a dependence.
    """
    shift_of = {argument: 1.0}
    for codes, literals in zip(tape.codes.tolist(), tape.literals.tolist(), strict=True):
        code, a, b, result = codes
        alpha, beta, _ = literals
        of_a = shift_of.get(a, 0.0)
        of_b = shift_of.get(b, 0.0)
        if code == PARAMETER:
            shift_of[result] = 1.0 if alpha == parameter else 0.0
        elif code != LINEAR:
            shift_of[result] = math.nan if of_a or of_b else 0.0
        else:
            first = alpha * of_a if alpha else 0.0
            second = beta * of_b if beta else 0.0
            are_whole = first.is_integer() and second.is_integer()
            are_opposite = alpha == -beta and of_a == of_b
            shift_of[result] = first + second if are_whole or are_opposite else math.nan
    return [shift_of.get(output, 0.0) for output in tape.outputs.tolist()]
