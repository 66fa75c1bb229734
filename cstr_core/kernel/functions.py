"""The functions of a model's equations that sympy does not have in a form that suits us."""

from collections.abc import Callable
from typing import ClassVar

import sympy

from cstr_core.kernel.arithmetic import clamp, quotient, where
from cstr_core.kernel.system import Expression

# These leave an interval in which Newton's method reaches the last digit.
_HALVINGS = 18
_NEWTON_STEPS = 2


class Where(sympy.Function):  # type: ignore[misc]
    """The second argument if the first is above zero, and else the third."""

    is_real = True

    @classmethod
    def eval(cls, excess: Expression, then: Expression, otherwise: Expression) -> Expression:
        if excess.is_Number:
            return then if excess > 0 else otherwise
        return then if then == otherwise else None

    def _eval_derivative(self, symbol: Expression) -> Expression:
        excess, then, otherwise = self.args
        return Where(excess, then.diff(symbol), otherwise.diff(symbol))


def chosen(excess: Expression, then: Expression, otherwise: Expression) -> Expression:
    """`Where`, of which the side that is not taken cannot fail. Both are always worked out."""
    return Where(
        excess,
        _guarded(then, lambda operand: Where(excess, operand, 1)),
        _guarded(otherwise, lambda operand: Where(excess, 1, operand)),
    )


def _guarded(term: Expression, guard: Callable[[Expression], Expression]) -> Expression:
    # A delay records its operand on either side, so a guard would falsify its history.
    if term.is_Atom or isinstance(term, Root | Delay):
        return term
    parts = [_guarded(part, guard) for part in term.args]
    if isinstance(term, sympy.exp | sympy.log):
        parts = [guard(parts[0])]
    elif term.is_Pow and not (term.exp.is_Integer and term.exp > 0):
        parts = [part if part.is_Number else guard(part) for part in parts]
    return term.func(*parts)


class Delay(sympy.Function):  # type: ignore[misc]
    """What the first argument was, the second argument ago. Only the plant keeps that history."""

    is_real = True


class Root(sympy.Function):  # type: ignore[misc]
    """The `unknown` in a range at which a `residual` is zero, as a function of its other symbols.

    Each equation has a subclass, which `root_of` makes.
    """

    is_real = True
    residual: ClassVar[Expression]
    unknown: ClassVar[Expression]
    given: ClassVar[tuple[Expression, ...]]
    range: ClassVar[tuple[float, float]]

    def fdiff(self, argindex: int = 1) -> Expression:
        slope = -self.residual.diff(self.given[argindex - 1]) / self.residual.diff(self.unknown)
        return slope.xreplace({**dict(zip(self.given, self.args, strict=True)), self.unknown: self})


def root_of(residual: Expression, unknown: Expression, low: float, high: float) -> Expression:
    given = tuple(sorted(residual.free_symbols - {unknown}, key=str))
    own = sympy.Dummy(real=True)
    facts = {"residual": residual.xreplace({unknown: own}), "unknown": own, "given": given}
    # sympy tells functions apart by their names.
    kind = sympy.FunctionClass(f"root{own.dummy_index}", (Root,), facts | {"range": (low, high)})
    return kind(*given)


def find_root(
    residual: Callable[[float], float], slope: Callable[[float], float], low: float, high: float
) -> float:
    """By bisection and Newton's method, with a fixed amount of work and no branch.

    With no root in the range it extrapolates from the nearer end, so that a sensor is off scale.
    """
    span = high - low
    low, high = low + 1e-12 * span, high - 1e-12 * span  # at an end it may have no value
    at_low, at_high = residual(low), residual(high)
    is_inside = ((at_low <= 0.0) & (at_high >= 0.0)) | ((at_low >= 0.0) & (at_high <= 0.0))
    end = where(abs(at_low) < abs(at_high), low, high)
    direction, width = where(at_high > at_low, 1.0, -1.0), high - low
    for _ in range(_HALVINGS):
        width *= 0.5
        low = where(direction * residual(low + width) < 0.0, low + width, low)
    root = low + 0.5 * width
    for _ in range(_NEWTON_STEPS):
        root = clamp(root - quotient(residual(root), slope(root)), low, low + width)
    reach = clamp(abs(quotient(residual(end), slope(end), span)), 0.0, span)
    return where(is_inside, root, where(end == high, end + reach, end - reach))
