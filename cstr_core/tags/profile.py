"""A setpoint that follows straight lines between timed points."""

from array import array
from bisect import bisect_right
from collections.abc import Sequence
from itertools import chain, pairwise

from cstr_core.kernel.arithmetic import load, minimum, where
from cstr_core.kernel.graph import tracing
from cstr_core.kernel.structure import Traceable
from cstr_core.tags.schedule import TIME_TOLERANCE


class Profile(Traceable):
    """Points of (process second, value), the first at 0. The last value is then held."""

    def __init__(self, points: Sequence[tuple[float, float]]) -> None:
        slopes = [(b - a) / (t - s) if t > s else 0.0 for (s, a), (t, b) in pairwise(points)]
        self._table = array("d", chain(*zip(*points, strict=True), slopes, [0.0]))
        self._count = len(points)

    def has_ended(self, time: float) -> bool:
        return self._table[self._count - 1] <= time + TIME_TOLERANCE

    def at(self, time: float) -> float:
        return self.line_at(time)[0]

    def line_at(self, time: float) -> tuple[float, float]:
        """The value, and its slope per second. A trace searches with no branch."""
        table, count = self._table, self._count
        if tracing.get():
            place = 0.0 * time
            for power in reversed(range(count.bit_length())):
                probe = minimum(place + 2.0**power, count - 1.0)
                place = where(load(table, probe) <= time + TIME_TOLERANCE, probe, place)
        else:
            place = float(max(bisect_right(table, time + TIME_TOLERANCE, hi=count) - 1, 0))
        start, slope = load(table, place), load(table, place + 2 * count)
        return load(table, place + count) + slope * (time - start), slope
