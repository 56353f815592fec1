"""Collecting the operations of a function while it is traced, and making a `Tape` of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common import limits
from ase_gym.tubes import tape as op
from ase_gym.tubes.tape import Tape

_WRITES_INTO_FLOATS = (
    "it writes a traced value into an array of plain numbers, and uses that array again under "
    "another name. Compute a new array instead, or begin with np.zeros_like(x)"
)


class Untraceable(ValueError):
    """A function does something that no tape can hold."""


class Operation(NamedTuple):
    """One row of a tape. The operands `a`, `b` and `c` are registers."""

    code: int
    a: int = 0
    b: int = 0
    c: int = 0
    alpha: float = 0.0
    beta: float = 0.0
    gamma: float = 0.0

    @property
    def operands(self) -> tuple[int, ...]:
        """The registers on which the result depends."""
        if self.code in (op.PARAMETER, op.INTERVAL):
            return ()
        if self.code == op.LINEAR:
            terms = ((self.a, self.alpha), (self.b, self.beta))
            return tuple(register for register, factor in terms if factor)
        return (self.a, self.b, self.c) if self.code == op.SELECT else (self.a, self.b)


def operations_of(tape: Tape) -> dict[int, Operation]:
    """Return each operation of a tape, by the register that it writes."""
    rows = zip(tape.codes.tolist(), tape.literals.tolist(), strict=True)
    return {codes[op.RESULT]: Operation(*codes[: op.RESULT], *literals) for codes, literals in rows}


class Operations:
    """The operations that have been traced so far. One that is repeated is recorded once."""

    def __init__(self, n_arguments: int, most_operations: int = limits.OPERATIONS) -> None:
        self.n_arguments = n_arguments
        self._most_operations = most_operations
        # These map each register after the arguments to its operation, and back.
        self._operations: dict[int, Operation] = {}
        self._registers: dict[Operation, int] = {}
        self._overwritten: list[tuple[Any, Any]] = []

    def overwrite(self, floats: Any) -> None:
        """Note that traced values were written into an array of floats, which cannot hold them.

        `a += x` is still traced rightly, since Python binds `a` to the result. The array itself is
        filled with NaN, so that reading it under any other name is refused.
        """
        self._overwritten.append((floats, floats.copy()))
        floats[...] = np.nan

    def restore_arrays(self) -> None:
        """Give the arrays that were overwritten their numbers back, for they are the user's."""
        for floats, numbers in reversed(self._overwritten):
            floats[...] = numbers

    def record(
        self,
        code: int,
        a: int = 0,
        b: int = 0,
        c: int = 0,
        alpha: float = 0,
        beta: float = 0,
        gamma: float = 0,
    ) -> int:
        """Return the register that holds the result of an operation."""
        literals = (float(alpha), float(beta), float(gamma))
        has_nan = any(map(math.isnan, literals))
        if has_nan and self._overwritten:
            raise Untraceable(_WRITES_INTO_FLOATS)
        if has_nan or (code != op.CLIP and not math.isfinite(sum(literals))):
            raise Untraceable("it computes with NaN or infinity; use finite numbers")
        operation = Operation(code, a, b, c, *literals)
        if operation not in self._registers:
            limits.require("it", len(self._operations) + 1, "operations", self._most_operations)
            register = self.n_arguments + len(self._operations)
            self._registers[operation] = register
            self._operations[register] = operation
        return self._registers[operation]

    def record_tape(self, tape: Tape, replaced: dict[int, int]) -> dict[int, int]:
        """Record another tape, with ours in place of some of its registers.

        Return our register for each of the tape's.
        """
        ours = {argument: argument for argument in range(self.n_arguments)} | replaced
        for result, (code, a, b, c, *literals) in operations_of(tape).items():
            if result not in replaced:
                ours[result] = self.record(code, ours[a], ours[b], ours[c], *literals)
        return ours

    def by_register(self) -> dict[int, Operation]:
        return dict(self._operations)

    def term(self, register: int) -> tuple[float, int]:
        """Return a value as a factor and a register, so that αa + βb takes one operation."""
        operation = self._operations.get(register)
        if operation and operation.code == op.LINEAR and operation.beta == operation.gamma == 0:
            return operation.alpha, operation.a
        return 1.0, register

    def tape(self, outputs: list[int]) -> Tape:
        """Return the operations that some registers need, with their registers numbered anew."""
        if not all(np.isnan(floats).all() for floats, _ in self._overwritten):
            raise Untraceable(_WRITES_INTO_FLOATS)
        needed = set(outputs)
        for register, operation in reversed(self._operations.items()):
            if register in needed:
                needed.update((operation.a, operation.b, operation.c))

        renumbered = {register: register for register in range(self.n_arguments)}
        codes = []
        literals = []
        for register, (code, a, b, c, *numbers) in self._operations.items():
            if register in needed:
                renumbered[register] = len(renumbered)
                codes.append([code, *(renumbered[one] for one in (a, b, c, register))])
                literals.append(numbers)
        return Tape(
            np.array(codes, np.int64).reshape(-1, 5),
            np.array(literals, float).reshape(-1, 3),
            np.array([renumbered[output] for output in outputs], np.int64),
        )


def with_outputs(tape: Tape, chosen: Any, n_arguments: int) -> Tape:
    """Return the tape that computes only some of another's outputs."""
    operations = Operations(n_arguments)
    registers = operations.record_tape(tape, {})
    return operations.tape([registers[output] for output in tape.outputs[chosen].tolist()])
