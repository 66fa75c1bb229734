"""A scenario's events, as writes to tags."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from cstr_core.kernel.structure import Traceable
from cstr_core.tags.trigger import Trigger, Watch

# Process times are sums of decimal steps; this keeps "at 0.3 s" on the third step of 0.1 s.
TIME_TOLERANCE = 1e-6

# By an event's number in its scenario, a time in process seconds.
EventTimes = Mapping[int, float]


class Change(NamedTuple):
    """A timed write: at process second `at`, set a tag to `value`, or scale it by that.

    One with a `trigger` has no time in advance, so its `at` is infinite.
    """

    at: float
    tag: str
    value: float
    operation: Literal["set", "scale"] = "set"
    trigger: Trigger | None = None


def as_played(changes: Iterable[Change], fired: EventTimes) -> list[Change]:
    """In order of time, with each trigger replaced by when it fired. Others are left out."""
    timed = (
        Change(fired[change.trigger.number], *change[1:4]) if change.trigger else change
        for change in changes
        if not change.trigger or change.trigger.number in fired
    )
    return sorted(timed, key=lambda change: change.at)


def triggers_of(changes: Iterable[Change]) -> list[Trigger]:
    return sorted({change.trigger for change in changes if change.trigger})


class Schedule(Traceable):
    """A list of changes, and how far it has been played. It hands out each one once, in order.

    `changes` are those that have a time, and `done` counts those of them that were handed out.
    An event with a trigger is `armed` with its due time once its condition has held, and is then
    `fired`. Until then its watch is among the `early` or the `late` ones, which the owner looks at
    before and after the controller has acted on a sample.
    """

    def __init__(
        self, changes: Sequence[Change], early: Sequence[Watch] = (), late: Sequence[Watch] = ()
    ) -> None:
        self.changes = as_played(changes, {})
        self.triggered = [change for change in changes if change.trigger]
        self._watches = early, late
        self.go_to(0, {}, {})

    def go_to(self, done: int, armed: EventTimes, fired: EventTimes) -> None:
        self.done, self.armed, self.fired = done, dict(armed), dict(fired)
        self.early, self.late = (
            [watch for watch in watches if watch.trigger.number not in armed]
            for watches in self._watches
        )
        self._plan()

    def look(self, watches: Iterable[Watch], owner: Any, time: float) -> None:
        for watch in watches:
            if watch.holds(owner):
                self.arm({watch.trigger.number: time + watch.trigger.after})

    def arm(self, due: EventTimes) -> None:
        """An event that is armed already keeps its time."""
        self.go_to(self.done, {**due, **self.armed}, self.fired)

    def is_due(self, time: float) -> bool:
        return self.next_at <= time + TIME_TOLERANCE

    def due(self, time: float, current: Callable[[str], float]) -> dict[str, float]:
        """The new values of the tags whose time has come. `current` gives a tag's value now."""
        values: dict[str, float] = {}
        while self.next_at < math.inf and self.is_due(time):
            for _, tag, value, operation, _ in self._take(time):
                if operation == "scale":
                    value *= values[tag] if tag in values else current(tag)
                values[tag] = value
            self._plan()
        return values

    def _take(self, time: float) -> list[Change]:
        if not self._next_event:
            self.done += 1
            return [self.changes[self.done - 1]]
        self.fired[self._next_event] = time
        return [c for c in self.triggered if c.trigger and c.trigger.number == self._next_event]

    def _plan(self) -> None:
        timed = self.changes[self.done].at if self.done < len(self.changes) else math.inf
        pending = [(at, number) for number, at in self.armed.items() if number not in self.fired]
        self.next_at, self._next_event = min([(timed, 0), *pending])
