"""What a scenario has the plant tell a controller, or do to it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cstr_core.tags.profile import Profile
from cstr_core.tags.schedule import Change, EventTimes, as_played
from cstr_core.tags.trigger import Trigger

PAUSE = "pause"  # a change of this holds the plant for so many wall seconds

Points = Sequence[tuple[float, float]]


class Cues(NamedTuple):
    """Each setpoint's profile, and the `changes` of `sp.*` and of PAUSE.

    `triggers` are those of all the scenario's events, whichever keys they have.
    """

    profiles: Mapping[str, Points] = {}
    changes: Sequence[Change] = ()
    triggers: Sequence[Trigger] = ()
    steps_per_sample: int = 1

    def setpoints(self, fired: EventTimes) -> dict[str, Points]:
        """The corners of each setpoint's line. An event ends its profile."""
        lines = {f"sp.{name}": points for name, points in self.profiles.items()}
        for at, tag, value, operation, _ in as_played(self.changes, fired):
            if tag in lines:
                before = Profile(lines[tag]).at(at)
                after = value * before if operation == "scale" else value
                kept = (point for point in lines[tag] if point[0] <= at)
                lines[tag] = [*kept, (at, before), (at, after)]
        return dict(zip(self.profiles, lines.values(), strict=True))

    def pauses(self, fired: EventTimes) -> list[Change]:
        return [change for change in as_played(self.changes, fired) if change.tag == PAUSE]
