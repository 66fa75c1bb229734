"""The scenario's events for one loop, and what it takes to play them again."""

import math
from collections.abc import Callable, Container, Sequence

from controller_service.method import State
from cstr_core.kernel.structure import Traceable
from cstr_core.tags.schedule import Change, Schedule


class ScenarioEvents(Traceable):
    """The player of one loop's timed events.

    Keeps each tag's value from before an event changed it, until someone else changes it.
    """

    def __init__(self, changes: Sequence[Change], value: Callable[[str], float]) -> None:
        self.schedule = Schedule(changes)
        self._value = value
        self._before: dict[str, float | None] = {}

    def due(self, time: float) -> dict[str, float]:
        changes = self.schedule.due(time, self._value)
        if changes:
            self._before = {tag: _known(self._value(tag)) for tag in changes} | self._before
        return changes

    def overrule(self, tags: Container[str]) -> None:
        """These were changed since by an operator or by a fault, so a rewind leaves them."""
        self._before = {tag: value for tag, value in self._before.items() if tag not in tags}

    def rewind(self) -> dict[str, float]:
        """The values to put back."""
        before, self._before = self._before, {}
        self.schedule.done = 0
        return {tag: value for tag, value in before.items() if value is not None}

    def save(self) -> State:
        return {"events_done": self.schedule.done, "before_events": self._before}

    def restore(self, saved: State) -> None:
        self.schedule.done = saved["events_done"]
        self._before = {tag: _known(value) for tag, value in saved["before_events"].items()}


def _known(value: float | None) -> float | None:
    return None if value is None or math.isnan(value) else value
