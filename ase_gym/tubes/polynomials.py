"""Multiplying out a traced value, so that terms which cancel do so exactly.

Affine arithmetic cannot see that k · (x / k) - x is 0 if k is uncertain. Here a value is written as
a sum of *terms*, each times a product of powers of the constants. Fractions keep that free of
rounding.
"""

from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

from ase_gym.tubes import tape as op
from ase_gym.tubes.operations import Operation, Operations

# A product is left as it is if it would have more monomials than this.
_MOST_MONOMIALS = 200
_NO_TERM = -1


class Monomial(NamedTuple):
    """A register that varies, or none, times some powers of registers that hold constants."""

    term: int = _NO_TERM
    powers: tuple[tuple[int, int], ...] = ()

    def times(self, other: "Monomial") -> "Monomial":
        """At most one of the two may have a term."""
        powers = defaultdict(int, self.powers)
        for register, power in other.powers:
            powers[register] += power
        kept = sorted((register, power) for register, power in powers.items() if power)
        return Monomial(max(self.term, other.term), tuple(kept))


Polynomial = dict[Monomial, Fraction]


def _is_constant(polynomial: Polynomial) -> bool:
    return all(monomial.term == _NO_TERM for monomial in polynomial)


def _collected(pairs: list[tuple[Monomial, Fraction]]) -> Polynomial:
    total: Polynomial = defaultdict(Fraction)
    for monomial, factor in pairs:
        total[monomial] += factor
    return {monomial: factor for monomial, factor in total.items() if factor}


def _product(one: Polynomial, other: Polynomial) -> Polynomial | None:
    can_multiply = _is_constant(one) or _is_constant(other)
    if not can_multiply or len(one) * len(other) > _MOST_MONOMIALS:
        return None
    return _collected([(a.times(b), one[a] * other[b]) for a in one for b in other])


def _reciprocal(polynomial: Polynomial) -> Polynomial | None:
    if len(polynomial) != 1 or not _is_constant(polynomial):
        return None
    ((monomial, factor),) = polynomial.items()
    powers = tuple((register, -power) for register, power in monomial.powers)
    return {Monomial(_NO_TERM, powers): 1 / factor}


def _multiplied_out(operation: Operation, known: dict[int, Polynomial]) -> Polynomial | None:
    """Return an operation's result from those of its operands, if it is a polynomial in them."""
    a = known[operation.a]
    b = known[operation.b]
    if operation.code == op.LINEAR:
        pairs = [(Monomial(), Fraction(operation.gamma))]
        pairs += [(monomial, Fraction(operation.alpha) * a[monomial]) for monomial in a]
        pairs += [(monomial, Fraction(operation.beta) * b[monomial]) for monomial in b]
        return _collected(pairs)
    if operation.code == op.PRODUCT:
        return _product(a, b)
    if operation.code == op.SQUARE:
        return _product(a, a)
    return _reciprocal(a) if operation.code == op.RECIPROCAL else None


def _polynomials(operations: Operations, constants: range) -> dict[int, Polynomial]:
    def alone(register: int, is_constant: bool) -> Polynomial:
        monomial = Monomial(_NO_TERM, ((register, 1),)) if is_constant else Monomial(register)
        return {monomial: Fraction(1)}

    known = {one: alone(one, one in constants) for one in range(operations.n_arguments)}
    for register, operation in operations.by_register().items():
        found = _multiplied_out(operation, known)
        if found is None:
            operands = [known[operand] for operand in operation.operands]
            found = alone(register, bool(operands) and all(map(_is_constant, operands)))
        known[register] = found
    return known


def _record_monomial(operations: Operations, monomial: Monomial) -> int:
    factors = []
    for register, power in monomial.powers:
        base = register if power > 0 else operations.record(op.RECIPROCAL, register, register)
        factors += [base] * abs(power)
    if monomial.term != _NO_TERM:
        factors.append(monomial.term)
    if not factors:
        return operations.record(op.LINEAR, gamma=1)
    product = factors[0]
    for factor in factors[1:]:
        product = operations.record(op.PRODUCT, product, factor)
    return product


def simplified(operations: Operations, register: int, constants: range) -> int:
    """Record a register's value again, without what cancels. Return the new register.

    `constants` are the arguments that hold constants.
    """
    total = operations.record(op.LINEAR)
    for monomial, factor in _polynomials(operations, constants)[register].items():
        term = _record_monomial(operations, monomial)
        total = operations.record(op.LINEAR, total, term, alpha=1, beta=float(factor))
    return total
