"""Interval arithmetic: bounds on an expression over a stretch of time, which can be traced.

A pulse can hide between any two samples of a condition, but not from its bounds.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import islice

import sympy

from cstr_core.kernel import arithmetic
from cstr_core.kernel.arithmetic import LARGEST, clamp, maximum, minimum, where
from cstr_core.kernel.compiling import compile_function, traceable
from cstr_core.kernel.functions import Where
from cstr_core.kernel.structure import Constant
from cstr_core.kernel.system import Expression, Vector

Interval = tuple[float, float]
_TINY = 1e-30
_MOST_PARTS = 200


class Bounds(Constant):
    """For `terms` of the inputs `u` and the parameters `p`, of which the last is the time."""

    def __init__(
        self, terms: Sequence[Expression], u: Sequence[Expression], p: Sequence[Expression]
    ) -> None:
        self._time = p[-1]
        # An interval has a place: first those of the leaves, and then that of each operation.
        self._leaves: list[Expression] = []
        self._operations: dict[Expression, Callable[..., Interval]] = {}
        # Plain bounds are far too wide where parts cancel, and the bounds on a slope mend that.
        curves = [t for t in terms if not _is_straight(t, self._time) and is_smooth(t)]
        slopes = [curve.diff(self._time) for curve in curves]
        for term in (*terms, *slopes):
            self._add(term)
        places = {term: place for place, term in enumerate([*self._leaves, *self._operations])}
        self._program = [
            (rule, [places[part] for part in term.args]) for term, rule in self._operations.items()
        ]
        self._results = [places[term] for term in terms]
        self._curves = [(places[c], places[slope]) for c, slope in zip(curves, slopes, strict=True)]
        self._at = traceable(compile_function([*self._leaves, *curves], u, p))

    def over(self, u: Vector, p: Vector, start: float, end: float) -> list[Interval]:
        """The least and the most of each term, or wider. `p` is without the time."""
        ends = zip(self._at(u, [*p, start]), self._at(u, [*p, end]), strict=True)
        hulls = [(minimum(a, b), maximum(a, b)) for a, b in ends]
        found = hulls[: len(self._leaves)]
        for rule, places in self._program:
            found.append(rule(*(found[place] for place in places)))
        for (place, slope), (low, high) in zip(
            self._curves, hulls[len(self._leaves) :], strict=True
        ):
            turn = maximum(minimum(-found[slope][0], found[slope][1]), 0.0) * (end - start)
            found[place] = (
                maximum(found[place][0], low - turn),
                minimum(found[place][1], high + turn),
            )
        return [found[place] for place in self._results]

    def _add(self, term: Expression) -> None:
        """A leaf is monotone in time, so its ends bound it. Others are, between their bends."""
        if term in self._operations or term in self._leaves:
            return
        rule = _rule_of(term)
        if rule and term.has(self._time) and not _is_straight(term, self._time):
            for part in term.args:
                self._add(part)
            self._operations[term] = rule
        else:
            self._leaves.append(term)


def is_smooth(term: Expression) -> bool:
    """And small enough to differentiate."""
    bends = sympy.Abs | sympy.Min | sympy.Max
    parts = [*islice(sympy.preorder_traversal(term), _MOST_PARTS)]
    return len(parts) < _MOST_PARTS and all(
        part.is_Atom or (_rule_of(part) and not isinstance(part, bends)) for part in parts
    )


def _is_straight(term: Expression, time: Expression) -> bool:
    if not (term.is_Add or term.is_Mul):
        return bool(term == time)
    moving = [part for part in term.args if part.has(time)]
    return (term.is_Add or len(moving) == 1) and all(_is_straight(part, time) for part in moving)


def _rule_of(term: Expression) -> Callable[..., Interval] | None:
    if term.is_Pow and term.exp.is_Number and float(term.exp).is_integer():
        return partial(_whole_power, int(term.exp))
    return next((_RULES[kind] for kind in type(term).__mro__ if kind in _RULES), None)


def _sum(*terms: Interval) -> Interval:
    return reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), terms)


def _product(*factors: Interval) -> Interval:
    def of_two(left: Interval, right: Interval) -> Interval:
        corners = [a * b for a in left for b in right]
        return reduce(minimum, corners), reduce(maximum, corners)

    return reduce(of_two, factors)


def _size(x: Interval) -> Interval:
    return maximum(maximum(x[0], -x[1]), 0.0), maximum(-x[0], x[1])


def _whole_power(exponent: int, x: Interval, _: Interval) -> Interval:
    ends = x if exponent % 2 else _size(x)
    low, high = (math.prod([end] * abs(exponent), start=1.0) for end in ends)
    if exponent >= 0:
        return low, high
    is_clear = (low > 0.0) | (high < 0.0)
    low, high = where(is_clear, low, 1.0), where(is_clear, high, 1.0)
    return where(is_clear, 1.0 / high, -LARGEST), where(is_clear, 1.0 / low, LARGEST)


def _exp(x: Interval) -> Interval:
    low, high = (arithmetic.exp(clamp(end, -700.0, 700.0)) for end in x)
    return low, high


def _log(x: Interval) -> Interval:
    return arithmetic.log(maximum(x[0], _TINY)), arithmetic.log(maximum(x[1], _TINY))


def _wave(function: Callable[[float], float], crest: float, x: Interval) -> Interval:
    def passes(phase: float) -> bool:
        middle, reach = 0.5 * (x[0] + x[1]), 0.5 * (x[1] - x[0])
        return abs(arithmetic.remainder(middle - phase, math.tau)) <= reach

    a, b = map(function, x)
    trough = crest + math.pi
    return where(passes(trough), -1.0, minimum(a, b)), where(passes(crest), 1.0, maximum(a, b))


def _either(excess: Interval, then: Interval, otherwise: Interval) -> Interval:
    low, high = minimum(then[0], otherwise[0]), maximum(then[1], otherwise[1])
    always, never = excess[0] > 0.0, excess[1] <= 0.0
    return (
        where(always, then[0], where(never, otherwise[0], low)),
        where(always, then[1], where(never, otherwise[1], high)),
    )


def _extreme(pick: Callable[[float, float], float], *terms: Interval) -> Interval:
    return reduce(lambda a, b: (pick(a[0], b[0]), pick(a[1], b[1])), terms)


_RULES: dict[type, Callable[..., Interval]] = {
    sympy.Add: _sum,
    sympy.Mul: _product,
    sympy.Pow: lambda base, exponent: _exp(_product(_log(base), exponent)),
    sympy.exp: _exp,
    sympy.log: _log,
    sympy.sin: partial(_wave, arithmetic.sin, math.pi / 2),
    sympy.cos: partial(_wave, arithmetic.cos, 0.0),
    sympy.tanh: lambda x: (arithmetic.tanh(x[0]), arithmetic.tanh(x[1])),
    sympy.Abs: _size,
    sympy.Min: partial(_extreme, minimum),
    sympy.Max: partial(_extreme, maximum),
    Where: _either,
}
