"""Linear interpolation in a table, which is held at its ends.

A table is one flat list of arguments: its rising breakpoints, and then a value for each.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeVar

import sympy

from cstr_core.kernel.arithmetic import clamp, is_surely, where
from cstr_core.kernel.system import Expression

Entry = TypeVar("Entry")


def _halves(table: Sequence[Entry]) -> tuple[Sequence[Entry], Sequence[Entry]]:
    return table[: len(table) // 2], table[len(table) // 2 :]


def interpolate(x: float, *table: float) -> float:
    """It is exact at each breakpoint, and NaN passes through."""
    points, values = _halves(table)
    x, result = clamp(x, points[0], points[-1]), 0.0
    for i, (left, right) in enumerate(pairwise(points)):
        if not is_surely(x >= right):
            line = values[i] + (x - left) * ((values[i + 1] - values[i]) / (right - left))
            result = where(x >= left, line, result) if i else line
        if is_surely(x < right):
            break
    return where(x >= points[-1], values[-1], result)


def slope_in_table(x: float, *table: float) -> float:
    """At a breakpoint it is the slope to the right, but at the last one that to the left.

    So a valve that starts fully open or fully shut still has an effect to design with.
    """
    points, values = _halves(table)
    result = 0.0
    for i, (left, right) in enumerate(pairwise(points)):
        result = where(x >= left, (values[i + 1] - values[i]) / (right - left), result)
    return where(x > points[-1], 0.0, result)


class _Lookup(sympy.Function):  # type: ignore[misc]
    """A function of x and a table, which is linear in the table's values."""

    is_real = True

    @property
    def breakpoints(self) -> Sequence[Expression]:
        return _halves(self.args[1:])[0]

    def _eval_derivative(self, symbol: Expression) -> Expression:
        changes = (value.diff(symbol) for value in _halves(self.args[1:])[1])
        return self.func(self.args[0], *self.breakpoints, *changes)


class Interp(_Lookup):
    """`interpolate` as an expression."""

    @classmethod
    def eval(cls, x: Expression, *table: Expression) -> Expression:
        if all(part.is_Number for part in (x, *table)):
            return sympy.Float(interpolate(*map(float, (x, *table))))
        return table[-1] if len(set(_halves(table)[1])) == 1 else None

    def _eval_derivative(self, symbol: Expression) -> Expression:
        along = InterpSlope(*self.args) * self.args[0].diff(symbol)
        return along + super()._eval_derivative(symbol)


class InterpSlope(_Lookup):
    """`slope_in_table` as an expression."""

    @classmethod
    def eval(cls, _: Expression, *table: Expression) -> Expression:
        return sympy.S.Zero if len(set(_halves(table)[1])) == 1 else None
