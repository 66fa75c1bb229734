"""The alarms that the supervisor raises, since they are about the scan and not within it."""

from controller_service.loop.alarms import AlarmRule, Alarms
from cstr_core.tags.device import Changes

# Their places follow those that the loop block keeps for itself. Delays are wall seconds.
SERVICE_ALARMS = [
    AlarmRule(name, place, severity, message, 0.0, return_delay)
    for name, place, severity, return_delay, message in (
        ("scan", 17, 1000, 2.0, "The scan has stalled, so the outputs are not being written"),
        ("retain", 18, 700, 2.0, "The state cannot be saved, or could not be trusted; see the log"),
        (
            "second_writer",
            19,
            900,
            10.0,
            "Another client writes to an output; look for another controller",
        ),
    )
]
_ACKNOWLEDGEMENTS = {f"acknowledge.{rule.name}" for rule in SERVICE_ALARMS}


class ServiceAlarms:
    """One loop's states of `SERVICE_ALARMS`. An alarm is active for as long as it is `sounded`."""

    def __init__(self) -> None:
        self._alarms = Alarms(SERVICE_ALARMS)
        self._sounded: set[str] = set()

    @property
    def states(self) -> list[float]:
        return [*map(float, self._alarms.states)]

    def sound(self, name: str) -> None:
        self._sounded.add(name)

    def update(self, seconds: float) -> bool:
        """Go on by this much wall time. True if a state has changed."""
        if self._alarms.at_rest and not self._sounded:
            return False
        before = self.states
        self._alarms.update([rule.name in self._sounded for rule in SERVICE_ALARMS], seconds)
        self._sounded.clear()
        return self.states != before

    def acknowledge(self, changes: Changes) -> dict[str, float]:
        """Act on those of the changes that acknowledge, and give the ones that did."""
        return {
            tag: value for tag, value in changes.items() if self._alarms.acknowledge({tag: value})
        }


def for_the_scan(changes: Changes) -> dict[str, float]:
    """The changes that are not the supervisor's alone."""
    return {tag: value for tag, value in changes.items() if tag not in _ACKNOWLEDGEMENTS}
