"""Finds the samples that a PLC had no fair chance to answer, since the plant was late."""

import math
from array import array
from typing import NamedTuple

import numpy as np

from cstr_core.runtime.clock import monotonic
from cstr_hil.studies.responses import Column

# Wall seconds. A PLC may take a longer stall for a lost link, and then nothing it does is a test.
LONG_STALL = 1.0
_TIMER_RESOLUTION = 0.001


class Gap(NamedTuple):
    """The samples from `start` to before `end` were missed, which held up answers by `delay`.

    Those are process seconds. `behind` is the longest stall or lag in it, in wall seconds.
    """

    start: float
    end: float
    delay: float
    behind: float


class Stalls:
    """The stretches of wall time in which this process served nobody."""

    def __init__(self) -> None:
        self._edges, self._looked = array("d"), math.inf

    def look(self, slept: float) -> None:
        """To be called after each sleep of a task that does nothing but short sleeps."""
        now = monotonic()
        if now - self._looked > 1.5 * slept + _TIMER_RESOLUTION:
            self._edges.extend((self._looked, now))
        self._looked = now

    def longest(self, start: float, end: float) -> float:
        """The whole length of the longest stall that reaches into this stretch."""
        begins, ends = np.array(self._edges).reshape(-1, 2).T
        return float((ends - begins)[(ends > start) & (begins < end)].max(initial=0.0))

    def gaps(self, shown_at: Column, lags: Column, sample_time: float, speed: float) -> list[Gap]:
        """`shown_at` is when each sample was published, and `lags` how late that was.

        A sample is missed if it was late by half of its period, or was served for less than half.
        """
        edges, half = np.array([0.0, 0.0, *self._edges]), sample_time / speed / 2
        stalled = np.cumsum(np.diff(edges, prepend=0.0) * (np.arange(len(edges)) % 2))
        served = np.diff(shown_at - np.interp(shown_at, edges, stalled))
        is_missed = (served < half) | (lags[:-1] > half)
        gaps = []
        for first, end in np.flatnonzero(np.diff(is_missed, prepend=0, append=0)).reshape(-1, 2):
            behind = max(self.longest(shown_at[first], shown_at[end]), lags[first:end].max())
            delay = min((end - first) * sample_time, behind * speed + sample_time)
            gaps.append(Gap(first * sample_time, end * sample_time, delay, behind))
        return gaps
