"""The manual station, which holds the operator's outputs.

Nothing here is remembered over an absence, or assumed. An output is the operator's value that has
not yet been sent, or else the actuator's position, or else it has no value and is not written.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

from controller_service.blocks.records import Shown
from cstr_core.kernel.arithmetic import is_finite
from cstr_core.kernel.system import Vector


class Station(NamedTuple):
    """The outputs in Manual, with NaN for one that has no value."""

    manual: Annotated[Vector, Shown("manual")]
    unsent: Sequence[int] = ()  # the places of those that are the operator's latest word

    @property
    def is_complete(self) -> bool:
        return is_finite(sum(self.manual))

    def given(self, values: Mapping[int, float]) -> "Station":
        manual = [values.get(place, value) for place, value in enumerate(self.manual)]
        return Station(manual, sorted({*self.unsent, *values}))

    def unsent_or(self, others: Vector) -> "Station":
        manual = [self.manual[i] if i in self.unsent else other for i, other in enumerate(others)]
        return Station(manual, self.unsent)

    def forgotten(self) -> "Station":
        return self.unsent_or([math.nan] * len(self.manual))


def or_else(values: Vector, others: Vector) -> list[float]:
    """`values`, with `others` in the place of those that are NaN."""
    return [value if value == value else other for value, other in zip(values, others, strict=True)]
