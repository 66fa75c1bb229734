"""Arithmetic that works alike on floats and on the nodes of a graph.

`where` and `clamp` take the place of branches. Both sides of a `where` are worked out, as on a PLC,
so neither may divide by zero. Conditions are joined with `&` and `|`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from cstr_core.kernel.graph import Node, tracing

Choice = TypeVar("Choice", float, bool)


def _traceable(name: str) -> Callable[..., float]:
    plain = getattr(math, name)

    def function(*operands: Any) -> Any:
        for operand in operands:
            if type(operand) is Node:
                return operand.graph.apply(name, *operands)
        return plain(*operands)

    return function


exp, expm1, log, sqrt = map(_traceable, ("exp", "expm1", "log", "sqrt"))
sin, cos, tanh = map(_traceable, ("sin", "cos", "tanh"))
power, copysign, fmod, remainder = map(_traceable, ("pow", "copysign", "fmod", "remainder"))


def where(condition: Any, then: Choice, otherwise: Choice) -> Choice:
    if type(condition) is Node:
        chosen: Any = condition.graph.apply("where", condition, then, otherwise)
        return chosen  # type: ignore[no-any-return]
    return then if condition else otherwise


def where_each(condition: Any, then: Sequence[float], otherwise: Sequence[float]) -> list[float]:
    if type(condition) is Node:
        return [where(condition, a, b) for a, b in zip(then, otherwise, strict=True)]
    return [*(then if condition else otherwise)]


def negated(condition: Any) -> Any:
    return condition.graph.apply("not_", condition) if type(condition) is Node else not condition


def is_exported() -> bool:
    """Whether this is being traced for a PLC, where no Python can take over."""
    graph = tracing.get()
    return graph is not None and graph.is_exported


def is_surely(condition: Any) -> bool:
    """For a shortcut that only saves Python some work. A trace goes the long way, with no guard."""
    return type(condition) is not Node and bool(condition)


def are_equal(left: Sequence[float], right: Sequence[float]) -> bool:
    if not tracing.get():
        return [*left] == [*right]
    same = True
    for a, b in zip(left, right, strict=True):
        same &= a == b
    return same


def minimum(a: float, b: float) -> float:
    is_less = b < a
    return a if is_less is False else b if is_less is True else where(is_less, b, a)


def maximum(a: float, b: float) -> float:
    is_more = b > a
    return a if is_more is False else b if is_more is True else where(is_more, b, a)


def clamp(value: float, low: float, high: float) -> float:
    """NaN passes through, so that a limit never hides a fault."""
    below, above = value < low, value > high
    if below is False and above is False:
        return value
    return where(below, low, where(above, high, value))


def limit(value: float, low: float, high: float) -> float:
    """`clamp`, which is exported as LIMIT. That may hide a NaN, so check the value first."""
    graph = tracing.get()
    if graph and graph.is_exported and Node in map(type, (value, low, high)):
        limited: Any = graph.apply("limit", low, value, high)
        return limited  # type: ignore[no-any-return]
    return clamp(value, low, high)


def clamp_each(values: Sequence[float], ranges: Sequence[Sequence[float]]) -> list[float]:
    return [clamp(value, low, high) for value, (low, high) in zip(values, ranges, strict=True)]


def sign(value: float) -> float:
    return where(value > 0.0, 1.0, where(value < 0.0, -1.0, 0.0))


def quotient(numerator: float, denominator: float, otherwise: float = 0.0) -> float:
    """numerator / denominator, or `otherwise` where the denominator is zero."""
    divides = denominator != 0.0
    return where(divides, numerator / where(divides, denominator, 1.0), otherwise)


def is_finite(value: float) -> bool:
    return value - value == 0.0


def load(buffer: Any, place: float) -> float:
    """An entry of an array of floats, at a place that may be traced."""
    value: float = buffer[int(place) if type(place) is float else place]
    return value


def store(buffer: Any, place: float, value: float) -> None:
    buffer[int(place) if type(place) is float else place] = value


def require(condition: Any) -> None:
    """In a shortcut: machine code gives the step up unless this holds."""
    graph = tracing.get()
    assert graph is not None
    graph.require(condition)


def repeat_while(
    condition: Any,
    values: Sequence[float],
    body: Callable[[list[float]], tuple[Any, Sequence[float]]],
    most: int,
    title: str,
) -> list[float]:
    """In a shortcut: `values` after `body` has run on them for as long as its condition holds.

    The body itself has to keep that to `most` times. Exported code has `title` as a comment.
    """
    graph = tracing.get()
    assert graph is not None
    with graph.inner() as nodes:
        carried: list[Any] = [graph.add("carried") for _ in values]
        again, new = body(carried)
    graph.add("repeat", condition, *values, detail=(carried, nodes, [again, *new], most, title))
    return carried


def repeated(
    condition: Any,
    values: Sequence[float],
    body: Callable[[list[float]], tuple[Any, Sequence[float]]],
    most: int,
) -> list[float]:
    """`repeat_while`, for code that Python runs as well."""
    if tracing.get():
        return repeat_while(condition, values, body, most, "")
    while condition:
        condition, values = body([*values])
    return [*values]


def with_shortcut(
    whole: Callable[..., Sequence[float]],
    shortcut: Callable[..., Sequence[float]],
    size: int,
    *arguments: Any,
) -> list[float]:
    """`whole(*arguments)`, which is ordinary Python that gives `size` numbers.

    Machine code takes `shortcut` instead, which must give the same bits wherever all that it
    requires holds.
    """
    graph = tracing.get()
    if graph is None:
        return [*whole(*arguments)]
    if not graph.for_machine:
        call = graph.add("call", detail=(whole, arguments))
        items: list[Any] = [graph.add("item", call, detail=place) for place in range(size)]
        return items
    results: list[Any] = [*shortcut(*arguments)]
    if (example := _values_of(arguments)) is not None:
        token = tracing.set(None)
        try:
            values = whole(*example)
        finally:
            tracing.reset(token)
        for result, value in zip(results, values, strict=True):
            if type(result) is Node:
                result.value = value
    return results


def _values_of(item: Any) -> Any:
    if type(item) is Node:
        return item.value
    if type(item) not in (list, tuple):
        return item
    values = [*map(_values_of, item)]
    return None if None in values else values
