"""A setpoint that follows straight lines between timed points."""

import math
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from itertools import chain, pairwise

from cstr_core.kernel.arithmetic import load, minimum, where
from cstr_core.kernel.graph import tracing
from cstr_core.kernel.structure import Traceable
from cstr_core.tags.schedule import TIME_TOLERANCE


class Profile(Traceable):
    """A player of (process second, value) points. After the last, its value stands."""

    traced = ("_start", "_end", "_origin", "_value", "slope", "_table", "_count")

    def __init__(self, points: Sequence[tuple[float, float]]) -> None:
        self._points = points
        slopes = [(b - a) / (t - s) if t > s else 0.0 for (s, a), (t, b) in pairwise(points)]
        self._table = array("d", chain(*zip(*points, strict=True), slopes, [0.0]))
        self._count = len(points)
        self._enter(0.0)

    def at(self, time: float) -> float:
        """It leaves the `slope` there, per second."""
        if not self._start <= time + TIME_TOLERANCE < self._end:
            self._enter(time + TIME_TOLERANCE)
        return self._value + self.slope * (time - self._origin)

    def peek(self, time: float) -> float:
        """`at`, for any time from the first point's on. It searches with no branch, for a trace."""
        table, count = self._table, self._count
        if tracing.get():
            place = 0.0 * time
            for power in reversed(range(count.bit_length())):
                probe = minimum(place + 2.0**power, count - 1.0)
                place = where(load(table, probe) <= time + TIME_TOLERANCE, probe, place)
        else:
            place = float(max(bisect_right(table, time + TIME_TOLERANCE, hi=count) - 1, 0))
        start, value, slope = (load(table, place + row * count) for row in range(3))
        return value + slope * (time - start)

    def _enter(self, time: float) -> None:
        points = self._points
        passed = bisect_right(points, time, key=lambda point: point[0])
        self._origin, self._value = points[max(passed - 1, 0)]
        self._start = self._origin if passed else -math.inf
        self._end, target = points[passed] if passed < len(points) else (math.inf, self._value)
        self.slope = (target - self._value) / (self._end - self._start)
