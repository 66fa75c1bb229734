"""The scenario's events for one loop, and what it takes to play them again."""

import math
from collections import Counter
from collections.abc import Callable, Container, Sequence
from typing import Any

from controller_service.method import State
from cstr_core.kernel.structure import Traceable
from cstr_core.tags.schedule import Change, Schedule, triggers_of
from cstr_core.tags.sources import TagSources
from cstr_core.tags.trigger import Watch

# A scan has these before it acts. Any other tag is up to date only at the scan's end.
_READINGS = ("time", "pv", "quality", "applied", "applied_quality")


class ScenarioEvents(Traceable):
    """The player of one loop's events.

    Keeps each tag's value from before an event changed it, until someone else changes it.
    """

    def __init__(
        self, changes: Sequence[Change], value: Callable[[str], float], sources: TagSources[Any]
    ) -> None:
        watches = [Watch.of(trigger, sources) for trigger in triggers_of(changes)]
        late = [watch for watch in watches if not _needs_only_readings(watch)]
        self.schedule = Schedule(changes, [*filter(_needs_only_readings, watches)], late)
        self._names = _lasting_names(changes)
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
        self.schedule.go_to(0, {}, {})
        return {tag: value for tag, value in before.items() if value is not None}

    def save(self) -> State:
        schedule = self.schedule
        saved = {"events_done": schedule.done, "before_events": self._before}
        armed = {self._names[n]: [at, schedule.fired.get(n)] for n, at in schedule.armed.items()}
        return saved | {"events_armed": armed} if armed else saved

    def restore(self, saved: State) -> None:
        stored = saved.get("events_armed", {})
        times = {number: stored[name] for number, name in self._names.items() if name in stored}
        armed = {number: float(due) for number, (due, _) in times.items()}
        fired = {number: float(at) for number, (_, at) in times.items() if at is not None}
        self.schedule.go_to(saved["events_done"], armed, fired)
        self._before = {tag: _known(value) for tag, value in saved["before_events"].items()}


def _needs_only_readings(watch: Watch) -> bool:
    return all(tag.partition(".")[0] in _READINGS for tag in watch.condition.tags)


def _lasting_names(changes: Sequence[Change]) -> dict[int, str]:
    """What a stored state calls each event that waits. Its number changes if another is added."""
    names, alike = {}, Counter[str]()
    for trigger in triggers_of(changes):
        tags = sorted({change.tag for change in changes if change.trigger == trigger})
        name = f"{' '.join(tags)} when {''.join(trigger.when.split())}"
        alike[name] += 1
        names[trigger.number] = f"{name} #{alike[name]}"
    return names


def _known(value: float | None) -> float | None:
    return None if value is None or math.isnan(value) else value
