"""The scan's timing and the service's own state."""

from collections import deque
from collections.abc import Iterator

import structlog
from prometheus_client import Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric as MetricFamily
from prometheus_client.registry import Collector

from controller_service.scan.messages import Scanned
from controller_service.supervisor.start import Start
from cstr_core.formats.durations import format_duration

log = structlog.get_logger()

_BUCKETS = [step * 10.0**power / 1e6 for power in range(1, 6) for step in (1, 2, 5)] + [1.0]
_RECENT_SCANS = 500
_HEADROOM = 1.25


class Health(Collector):
    """The scan's counts and timing, and their metrics. Counts run on over restarts of the scan."""

    def __init__(self, period: float) -> None:
        self.scans = self.skipped = self.unreported = self.restarts = self.dropped_rows = 0
        self.start = Start.COLD
        self.running = self.retain_failing = self.standby_ready = False
        self.last = Scanned(0.0, period, 0.0, 0.0, 0, 0, False, [])
        self._busy: deque[float] = deque(maxlen=_RECENT_SCANS)
        self.sustainable = 0.0
        self._duration = _histogram("duration", "How long a scan took.")
        self._lateness = _histogram("lateness", "How long after its deadline a scan began.")

    def count(self, scanned: Scanned, link_is_up: bool) -> None:
        last, self.last = self.last, scanned
        self.scans += 1 + scanned.dropped - last.dropped
        self.skipped += scanned.skipped - last.skipped
        self.unreported += scanned.dropped - last.dropped
        self._lateness.observe(scanned.lateness)
        if link_is_up:
            self._duration.observe(scanned.duration)
            self._busy.append(scanned.lateness + scanned.duration)
        if scanned.overrun and not last.overrun:
            self.assess()
            log.warning(
                "the scan is not holding its period; lower the speed, or try --realtime",
                period=format_duration(scanned.period),
                would_hold=format_duration(self.sustainable),
            )
        elif last.overrun and not scanned.overrun:
            log.info("the scan is holding its period again")

    def assess(self) -> None:
        """Name a period that would hold: the 99th percentile of recent scans, with headroom."""
        if self._busy:
            needed = sorted(self._busy)[len(self._busy) * 99 // 100]
            # A period that is failing must never be named as one that would hold.
            failing = self.last.period if self.last.overrun else 0.0
            self.sustainable = _HEADROOM * max(needed, failing)

    def count_restart(self) -> None:
        self.restarts += 1
        self.last = self.last._replace(skipped=0, dropped=0)

    def collect(self) -> Iterator[MetricFamily]:
        yield from self._duration.collect()
        yield from self._lateness.collect()
        for name, text, count in (
            ("scans", "Scans run.", self.scans),
            ("skipped_scans", "Scans skipped because an earlier one ran late.", self.skipped),
            ("unreported_scans", "Scans that the supervisor missed.", self.unreported),
            ("scan_restarts", "Times that the scan's process was started again.", self.restarts),
            ("dropped_rows", "Rows missing from the recording.", self.dropped_rows),
        ):
            yield CounterMetricFamily(f"cstr_controller_{name}", text, count)
        for name, text, value in (
            ("scan_period_seconds", "The scan's period.", self.last.period),
            ("sustainable_period_seconds", "The period that recent scans fit.", self.sustainable),
            ("scan_running", "1 while the scan's process is at work.", self.running),
            ("standby_ready", "1 while a second scan is ready to take over.", self.standby_ready),
            ("retain_failing", "1 while the state cannot be retained.", self.retain_failing),
            ("start", "The start: 0 cold, 1 warm, 2 retained state rejected.", self.start),
        ):
            yield GaugeMetricFamily(f"cstr_controller_{name}", text, float(value))


def _histogram(what: str, text: str) -> Histogram:
    return Histogram(f"cstr_controller_scan_{what}_seconds", text, buckets=_BUCKETS, registry=None)
