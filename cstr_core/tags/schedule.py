"""A scenario's timed events, as writes to tags."""

import math
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from cstr_core.kernel.structure import Traceable

# Process times are sums of decimal steps; this keeps "at 0.3 s" on the third step of 0.1 s.
TIME_TOLERANCE = 1e-6


class Change(NamedTuple):
    """A timed write: at process second `at`, set a tag to `value`, or scale it by that."""

    at: float
    tag: str
    value: float
    operation: Literal["set", "scale"] = "set"


class Schedule(Traceable):
    """A list of timed changes, and how far it has been played.

    Hands out each change once, in order. `done` counts those handed out; 0 rewinds.
    """

    def __init__(self, changes: Iterable[Change]) -> None:
        self.changes = sorted(changes, key=lambda change: change.at)
        self.done = 0

    @property
    def done(self) -> int:
        return self._done

    @done.setter
    def done(self, count: int) -> None:
        self._done = count
        self._next_at = self.changes[count].at if count < len(self.changes) else math.inf

    def is_due(self, time: float) -> bool:
        return self._next_at <= time + TIME_TOLERANCE

    def due(self, time: float, current: Callable[[str], float]) -> dict[str, float]:
        """The new values of the tags whose time has come. `current` gives a tag's value now."""
        values: dict[str, float] = {}
        while self.done < len(self.changes) and self.is_due(time):
            _, tag, value, operation = self.changes[self.done]
            if operation == "scale":
                value *= values[tag] if tag in values else current(tag)
            values[tag] = value
            self.done += 1
        return values
