"""An expression as a function that never raises, and gives NaN where it has no value.

NaN spreads through all arithmetic. A choice that depends on NaN still has a value if both of its
sides agree, so `a or b` is true when `b` is, whatever is wrong with `a`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce

import sympy

from cstr_core.kernel import arithmetic
from cstr_core.kernel.arithmetic import is_finite, where
from cstr_core.kernel.lookup import interpolate
from cstr_core.kernel.system import Expression, Vector

_LARGEST_EXPONENT = 709.0  # of e


def _only(is_valid: bool, function: Callable[..., float], *operands: float) -> float:
    return where(is_valid, function(*(where(is_valid, x, 1.0) for x in operands)), math.nan)


def _choice(excess: float, then: float, otherwise: float) -> float:
    return where(
        excess > 0.0, then, where((excess <= 0.0) | (then == otherwise), otherwise, math.nan)
    )


def _quotient(top: float, bottom: float) -> float:
    return _only(
        (bottom != 0.0) & is_finite(top) & is_finite(bottom), operator.truediv, top, bottom
    )


def _log(x: float) -> float:
    return _only((x > 0.0) & is_finite(x), arithmetic.log, x)


def _power(base: float, exponent: float) -> float:
    is_whole = _only(is_finite(exponent), arithmetic.remainder, exponent, 1.0) == 0.0
    fits = ((base > 0.0) | is_whole) & (exponent * _log(abs(base)) < _LARGEST_EXPONENT)
    is_valid = is_finite(exponent) & (fits | ((base == 0.0) & (exponent >= 0.0)))
    return _only(is_valid, arithmetic.power, base, exponent)


def _extreme(pick: Callable[[float, float], float], *values: float) -> float:
    """`minimum` and `maximum` keep a NaN only in the first place."""
    return reduce(lambda a, b: where(b == b, pick(a, b), b), values)


# By the name of sympy's class. These are all that the parser makes.
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": lambda *factors: reduce(operator.mul, factors),
    "Pow": _power,
    "Where": _choice,
    "Abs": abs,
    "Min": partial(_extreme, arithmetic.minimum),
    "Max": partial(_extreme, arithmetic.maximum),
    "Interp": interpolate,
    "log": _log,
    "exp": lambda x: _only(x < _LARGEST_EXPONENT, arithmetic.exp, x),
    "sin": lambda x: _only(is_finite(x), arithmetic.sin, x),
    "cos": lambda x: _only(is_finite(x), arithmetic.cos, x),
    "tanh": lambda x: _only(x == x, arithmetic.tanh, x),
}


def unfailing(expression: Expression, symbols: Sequence[Expression]) -> Callable[[Vector], float]:
    """A function of the symbols' values, which can be traced."""
    places = {symbol: place for place, symbol in enumerate(symbols)}
    steps: list[tuple[Callable[..., float], list[int]]] = []

    def place_of(part: Expression) -> int:
        if part not in places:
            function, operands = _step(part)
            steps.append((function, [*map(place_of, operands)]))
            places[part] = len(places)
        return places[part]

    last = place_of(expression)

    def evaluate(values: Vector) -> float:
        known = [*values]
        for function, operands in steps:
            known.append(function(*[known[place] for place in operands]))
        return known[last]

    return evaluate


def _step(part: Expression) -> tuple[Callable[..., float], Sequence[Expression]]:
    if part.is_Number or part.is_NumberSymbol:
        return partial(float, float(part)), ()
    # sympy has a / b as a * b^-1, which is rounded twice, so that 49 / 49 would not be 1.
    if part.is_Mul and (parts := sympy.fraction(part, exact=True))[1] != 1:
        return _quotient, parts
    return _FUNCTIONS[type(part).__name__], part.args
