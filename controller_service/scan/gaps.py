"""Tells a scan that was held up from one that is always slow."""

from collections import deque

# A scan may be this much later than usual. It is the default time-out, so that a freeze or a late
# reply counts from the same length on as a reply that is lost.
_SLACK = 0.25
_MARGIN = 1.5  # on the usual duration
_HABIT = 3  # so many slow scans in a row are the plant's own pace


class GapWatch:
    """The wall time that a scan may take before the plant's watchdog might have acted unseen.

    `allowance` is the age up to which a reading is acted on. It counts from the request, because
    a reply may have waited for any length of time.
    """

    def __init__(self, timeout: float, now: float) -> None:
        self.allowance = self._slack = min(_SLACK, timeout)
        self._durations = deque([0.0], maxlen=_HABIT)
        self._served_at = now

    def note_duration(self, seconds: float) -> None:
        """How long one scan took, from its first request to its last reply."""
        self._durations.append(seconds)
        self.allowance = self._slack + _MARGIN * min(self._durations)

    def note_served(self, now: float) -> None:
        """The outputs are sent now. If the plant does not take them, the block is told of that."""
        self._served_at = now

    def gap(self, now: float, period: float) -> float:
        """The time since the plant was served, or 0 if that is no longer than usual."""
        seconds = now - self._served_at
        return seconds if seconds > period + self.allowance else 0.0
