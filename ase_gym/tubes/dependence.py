"""What a tape's outputs depend on, judged from its operations alone."""

import math
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Ints, Mask
from ase_gym.tubes import tape as op
from ase_gym.tubes.operations import operations_of
from ase_gym.tubes.tape import Tape


def parameters_read(tape: Tape) -> Ints:
    """Return the numbers of the parameters that a function reads."""
    reads_parameter = tape.codes[:, op.OPERATION] == op.PARAMETER
    return np.array(tape.literals[reads_parameter, op.ALPHA], int)


def has_jumps(tape: Tape) -> bool:
    return bool(np.isin(tape.codes[:, op.OPERATION], (op.SIGN, op.SELECT, op.MODULO)).any())


def arguments_read(tape: Tape, count: int) -> Mask:
    """Return a row for each output, which marks those of the first `count` arguments it reads."""
    # Each register's set of arguments is kept as the bits of an integer.
    bits = defaultdict(int, {argument: 1 << argument for argument in range(count)})
    for result, operation in operations_of(tape).items():
        for operand in operation.operands:
            bits[result] |= bits[operand]
    rows = [[bits[output] >> i & 1 for i in range(count)] for output in tape.outputs.tolist()]
    return np.array(rows, bool).reshape(-1, count)


class LinearSum(NamedTuple):
    """A value as a constant, plus multiples of registers that are no sums themselves."""

    factors: dict[int, Fraction]
    constant: Fraction


def linear_sum(tape: Tape, register: int) -> LinearSum:
    """Multiply out the sums that lead to a register. Fractions keep this free of rounding."""
    factors = defaultdict(Fraction, {register: Fraction(1)})
    constant = Fraction(0)
    for result, operation in reversed(operations_of(tape).items()):
        if result in factors and operation.code == op.LINEAR:
            factor = factors.pop(result)
            factors[operation.a] += factor * Fraction(operation.alpha)
            factors[operation.b] += factor * Fraction(operation.beta)
            constant += factor * Fraction(operation.gamma)
    return LinearSum({term: factor for term, factor in factors.items() if factor}, constant)


def shifts(tape: Tape, argument: int, parameter: int | None = None) -> list[float]:
    """Return how much each output grows if 1 is added to an argument, and to a parameter too.

    NaN stands for a change that is not the same everywhere. A sum is trusted only if its terms are
    whole numbers or are plainly opposite, so that no rounding can hide a dependence.
    """
    shift_of = defaultdict(float, {argument: 1.0})
    for result, operation in operations_of(tape).items():
        alpha = operation.alpha
        beta = operation.beta
        if operation.code == op.PARAMETER:
            shift_of[result] = 1.0 if alpha == parameter else 0.0
        elif operation.code != op.LINEAR:
            is_moved = any(shift_of[operand] for operand in operation.operands)
            shift_of[result] = math.nan if is_moved else 0.0
        else:
            of_a = shift_of[operation.a]
            of_b = shift_of[operation.b]
            first = alpha * of_a if alpha else 0.0
            second = beta * of_b if beta else 0.0
            are_whole = first.is_integer() and second.is_integer()
            are_opposite = alpha == -beta and of_a == of_b
            shift_of[result] = first + second if are_whole or are_opposite else math.nan
    return [shift_of[output] for output in tape.outputs.tolist()]
