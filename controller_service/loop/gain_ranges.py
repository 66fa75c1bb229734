"""The values that a gain's tag accepts, from the bounds on its key."""

import math
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from pydantic.fields import FieldInfo

# A gain has no natural range. Beyond these sizes it is a slip of the finger, or a PLC's register
# in the wrong word order. Both give way to a scenario whose own gain is near them.
_LARGEST, _SMALLEST, _ROOM = 1e9, 1e-9, 1e3


class GainRange(NamedTuple):
    """As the fields of a Tag. Each end is itself accepted."""

    low: float | None
    high: float | None
    largest: float


def gain_range(field: FieldInfo, value: float) -> GainRange:
    """Of a number in this key, which the scenario sets to `value`."""
    ranges = [*_ranges(field.annotation, field.metadata, value)] or [_range(field.metadata, value)]
    low, high = min(low for low, _ in ranges), max(high for _, high in ranges)
    return GainRange(
        low if math.isfinite(low) else None,
        high if math.isfinite(high) else None,
        max(_LARGEST, _ROOM * abs(value)),
    )


def _ranges(hint: Any, rules: list[Any], value: float) -> Iterator[tuple[float, float]]:
    """One for each float in a type such as `dict[str, Positive] | None`."""
    if hint is float:
        yield _range(rules, value)
    elif get_origin(hint) is Annotated:
        inner, *marks = get_args(hint)
        own = [rule for mark in marks for rule in getattr(mark, "metadata", [mark])]
        yield from _ranges(inner, rules + own, value)
    else:
        for inner in get_args(hint):
            yield from _ranges(inner, rules, value)


def _range(rules: Iterable[Any], value: float) -> tuple[float, float]:
    """A bound that is itself refused, as in `> 0`, becomes the nearest value that is accepted."""
    bounds = {
        key: float(bound)
        for rule in rules
        for key in ("ge", "gt", "le", "lt")
        if (bound := getattr(rule, key, None)) is not None
    }

    def step(bound: float) -> float:
        return max(min(_SMALLEST, abs(value - bound) / _ROOM), math.ulp(bound))

    return (
        bounds["gt"] + step(bounds["gt"]) if "gt" in bounds else bounds.get("ge", -math.inf),
        bounds["lt"] - step(bounds["lt"]) if "lt" in bounds else bounds.get("le", math.inf),
    )
