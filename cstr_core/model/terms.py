"""Terms of a formula, and the limits that keep sympy's work on them short."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import sympy

from cstr_core.errors import NUMERIC_FAULTS, UserError
from cstr_core.kernel.real_functions import with_our_abs
from cstr_core.kernel.system import Expression
from cstr_core.model.spelling import MAX_DEPTH, TOO_DEEP

MAX_TERMS = 1000  # numbers, names and operations, with definitions written out
MAX_EXPONENT = 16
# Of the expression itself, where `sign` and `where` repeat their operands. Nested, they double it.
MAX_EXPANDED_TERMS = 10_000
_MAX_EXPANDED_DEPTH = 2 * MAX_DEPTH + 5


class Term(NamedTuple):
    """An expression, with its size and depth once definitions are written out."""

    expression: Expression
    size: int = 1
    depth: int = 1
    is_flag: bool = False  # it is 1 or 0, so it can stand as a condition
    choices: tuple[str, ...] = ()  # the words for its values 0, 1 and so on


class Operator(NamedTuple):
    """An operator or a function, on expressions and on floats."""

    symbolic: Callable[..., Expression]
    numeric: Callable[..., float]
    arity: int = 2

    def __call__(self, *terms: Term) -> Term:
        size = 1 + sum(term.size for term in terms)
        depth = 1 + max(term.depth for term in terms)
        if size > MAX_TERMS:
            raise UserError(
                f"it has more than {MAX_TERMS} terms once its definitions are written out"
            )
        if depth > MAX_DEPTH:
            raise UserError(f"{TOO_DEEP} once its definitions are written out")
        operands = [term.expression for term in terms]
        # Constants are folded as floats, which overflow at once where sympy's numbers would grow.
        if all(operand.is_Number for operand in operands):
            return Term(number(self.numeric, operands))
        if self.symbolic is operator.pow:
            _check_exponent(operands[1])
        result = self.symbolic(*operands)
        expanded_size, expanded_depth = _checked_extent(result)
        if expanded_size > MAX_EXPANDED_TERMS or expanded_depth > _MAX_EXPANDED_DEPTH:
            raise UserError(
                f"it grows past the limit of {MAX_EXPANDED_TERMS:,} terms or "
                f"{_MAX_EXPANDED_DEPTH} levels, because each sign, where and condition repeats "
                "what is inside it; nest fewer of them"
            )
        return Term(with_our_abs(result), size, depth)


def number(function: Callable[..., float], arguments: Sequence[Any]) -> Expression:
    try:
        value = function(*map(float, arguments))
    except NUMERIC_FAULTS:
        value = math.nan
    if not math.isfinite(value):
        raise UserError("a constant part of it is too large, or is not a real number")
    return sympy.Integer(int(value)) if value in range(-99, 100) else sympy.Float(value)


@lru_cache(maxsize=4 * MAX_EXPANDED_TERMS)
def _checked_extent(part: Expression) -> tuple[int, int]:
    """Its size and depth as a tree. The cache visits a repeated part once, as sympy does not."""
    if part in (sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I):
        raise UserError("a part of it divides by zero, or is not a real number")
    if part.is_Number:
        for constant in part.as_numer_denom():
            number(float, [constant])
    elif part.is_Pow:
        _check_exponent(part.exp)
    extents = [*map(_checked_extent, part.args)]
    return 1 + sum(size for size, _ in extents), 1 + max((d for _, d in extents), default=0)


def _check_exponent(exponent: Expression) -> None:
    if exponent.is_Number and abs(exponent) > MAX_EXPONENT:
        raise UserError(f"an exponent is larger than {MAX_EXPONENT}; make it a parameter")
