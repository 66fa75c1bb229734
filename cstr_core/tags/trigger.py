"""What an event waits for, when it has a condition in place of a time."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, Self

from cstr_core.errors import quoted
from cstr_core.tags.condition import Condition
from cstr_core.tags.sources import TagSources


class Trigger(NamedTuple):
    """The scenario's event `number` is due `after` seconds from when `when` is first true."""

    number: int
    when: str
    after: float = 0.0
    is_for_controller: bool = False  # the event has a key of the controller

    def __str__(self) -> str:
        return f"events[{self.number}] (when {quoted(self.when, 80)})"


class Watch(NamedTuple):
    """A trigger, with its condition read on the tags of the plant or of the controller."""

    trigger: Trigger
    condition: Condition
    readers: list[tuple[Callable[[Any], Any], int | None]]

    @classmethod
    def of(cls, trigger: Trigger, sources: TagSources[Any]) -> Self:
        """Raises UserError if the condition is not one on those tags."""
        condition = _condition(f"events[{trigger.number}].when", trigger.when, sources)
        return cls(trigger, condition, [*map(sources.reader_of, condition.tags)])

    def holds(self, owner: Any) -> bool:
        """A condition that has no value is not true, even if it begins with `not`."""
        found = (read(owner) if i is None else [*read(owner)][i] for read, i in self.readers)
        values = [float(value) if isinstance(value, int) else value for value in found]
        return bool(self.condition.holds(values))


@lru_cache(maxsize=2048)
def _condition(where: str, text: str, sources: TagSources[Any]) -> Condition:
    """Runs share their machine code only if they share their conditions."""
    return Condition(where, text, sources.tags)
