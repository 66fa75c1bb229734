"""A setpoint that follows straight lines between timed points."""

import math
from bisect import bisect_right
from collections.abc import Sequence

from cstr_core.kernel.structure import Traceable
from cstr_core.tags.schedule import TIME_TOLERANCE


class Profile(Traceable):
    """A player of (process second, value) points. After the last, its value stands."""

    traced = ("_start", "_end", "_origin", "_value", "slope")

    def __init__(self, points: Sequence[tuple[float, float]]) -> None:
        self._points = points
        self._enter(0.0)

    def at(self, time: float) -> float:
        """It leaves the `slope` there, per second."""
        if not self._start <= time + TIME_TOLERANCE < self._end:
            self._enter(time + TIME_TOLERANCE)
        return self._value + self.slope * (time - self._origin)

    def _enter(self, time: float) -> None:
        points = self._points
        passed = bisect_right(points, time, key=lambda point: point[0])
        self._origin, self._value = points[max(passed - 1, 0)]
        self._start = self._origin if passed else -math.inf
        self._end, target = points[passed] if passed < len(points) else (math.inf, self._value)
        self.slope = (target - self._value) / (self._end - self._start)
