"""The fixed-rate scan."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from controller_service.loop.block import LoopBlock
from controller_service.loop.sample import LinkState, Mode, Sample
from controller_service.scan.channel import Channel
from controller_service.scan.device_view import DeviceView
from controller_service.scan.messages import Begin, Scanned
from controller_service.scan.overrun import OverrunMonitor
from controller_service.scan.plan import link_plan, longest_scan
from controller_service.scan.reader import Reader
from controller_service.scan.supervisor_link import SupervisorLink
from controller_service.scan.view import EmulatorView, View
from controller_service.scan.writer import Writer
from cstr_core.runtime.clock import monotonic
from cstr_core.runtime.memory import settle_memory
from cstr_core.runtime.pacing import Pacer
from cstr_core.runtime.realtime import request_realtime, sharpen_timers
from cstr_core.tags.link import Link, LinkPlan, Reading, Receipt

REALTIME_PRIORITY = 60
_RETRY_PERIOD = 0.25  # the longest wait between tries while the link is down
_PATIENCE_AT_A_STOP = 1.0
_FAIL_SAFE = Mode.FAIL_SAFE


@dataclass(frozen=True)
class ScanJob:
    """All that a scan process needs. It can be pickled."""

    make_block: Callable[[], LoopBlock]
    open_link: Callable[[LinkPlan], Link]
    url: str
    loops: int
    speed: float
    lockstep: bool = False
    realtime: bool = False


class Scan:
    """The cycle of read, step and write, over all loops."""

    def __init__(self, job: ScanJob, channel: Channel, begin: Begin) -> None:
        self._job = job
        self._blocks = [job.make_block() for _ in range(job.loops)]
        for block, state in zip(self._blocks, begin.states, strict=True):
            block.laws.time_with(time.perf_counter)
            if state is not None:
                block.restore(json.loads(state))
                block.interrupt()
        config = self._blocks[0].config
        self._settings = settings = config.settings
        plan = link_plan(config, job.url, job.loops)
        self._link = job.open_link(plan)
        self._waiting_time = longest_scan(config, plan)
        now, count = monotonic(), len(config.model.measured)
        self._views: list[View] = [
            DeviceView(block, plan, self._link, job.speed, now, begin.age)
            if plan.bindings
            else EmulatorView(count, job.speed, now, settings.link, settings.sample_time)
            for block in self._blocks
        ]
        self._supervisor = SupervisorLink(channel, self._blocks)
        self._reader = Reader(self._link, plan, settings.link.timeout, self._supervisor)
        self._writer = Writer(self._link, plan, config, self._supervisor)
        self._pacer = Pacer(_RETRY_PERIOD / 10, now)
        self._period = self._pacer.period
        self._monitor = OverrunMonitor(now)
        self._skipped = 0
        self._was_in_contact = False
        self._unconfirmed: tuple[list[list[float] | None], Receipt] | None = None

    @property
    def has_contact(self) -> bool:
        return self._reader.has_contact

    def run(self) -> None:
        """Scan until the supervisor asks to stop, or has gone."""
        supervisor, pacer = self._supervisor, self._pacer
        if self._job.realtime:
            supervisor.notice("info", "real time", **request_realtime(REALTIME_PRIORITY))
        sharpen_timers()
        settle_memory()
        try:
            while True:
                deadline = pacer.deadline
                supervisor.serve_until(deadline)
                if supervisor.stopping:
                    break
                pacer.wait(spins=self._job.realtime)
                self.scan(deadline)
                self._pace()
                # In the idle time, and before the next sample, which must know of a refusal.
                self.confirm()
            self._leave()
        finally:
            self._link.close()

    def scan(self, deadline: float) -> None:
        """Read, step, write, hand over. The reply to the write is left for `confirm`."""
        began, stamp = monotonic(), time.time()
        samples, outputs = self._step(self._reader.read())
        self._reader.note_halt(self._views[0].halted)
        if self._is_overdue(began) and any(outputs):
            self._discard_outputs()
        else:
            self._write(outputs)
        rows = [
            (int(sample.link), _plain(sample) if stepped else None, block.values())
            for (sample, stepped), block in zip(samples, self._blocks, strict=True)
        ]
        self._supervisor.report(
            Scanned(
                stamp,
                self._pacer.period,
                began - deadline,
                monotonic() - began,
                self._skipped,
                self._supervisor.dropped,
                self._monitor.overrun,
                rows,
            )
        )

    def _step(
        self, readings: Sequence[Reading | None]
    ) -> tuple[list[tuple[Sample, bool]], list[list[float] | None]]:
        now, lockstep = monotonic(), self._job.lockstep
        samples, outputs = [], []
        for view, block, reading in zip(self._views, self._blocks, readings, strict=True):
            sample = view.sample(reading, now, self._monitor.overrun)
            # In lockstep the plant waits for us, so a lost link is only a delay.
            stepped = not (lockstep and sample.link == LinkState.DOWN)
            samples.append((sample, stepped))
            outputs.append(block.step(sample) if stepped else None)
        return samples, outputs

    def _write(self, outputs: list[list[float] | None]) -> None:
        are_safe = [
            block.actual_mode is _FAIL_SAFE and not view.halted
            for block, view in zip(self._blocks, self._views, strict=True)
        ]
        self._unconfirmed = outputs, self._writer.post(outputs, are_safe)

    def confirm(self) -> None:
        """Wait for the reply to the last scan's write."""
        if self._unconfirmed is None:
            return
        (outputs, receipt), self._unconfirmed = self._unconfirmed, None
        faults, now = receipt(), monotonic()
        for view, values, fault in zip(self._views, outputs, faults, strict=True):
            has_failed = fault is not None and not self._job.lockstep
            view.note_write(None if self._settings.link.shadow else values, has_failed, now)

    def _is_overdue(self, began: float) -> bool:
        allowed = self._waiting_time + max(self._settings.link.stale_after, self._period)
        return monotonic() - began > allowed and not self._job.lockstep

    def _discard_outputs(self) -> None:
        """The process was held up after its read, and a watchdog may have acted since."""
        self._supervisor.notice(
            "recurring", "the scan was held up; its outputs were too old to write"
        )
        for view in self._views:
            view.note_write(None, True, monotonic())

    def _leave(self) -> None:
        safe = None
        if self._settings.fail_safe.on_stop == "safe":
            safe = [block.shut_down() for block in self._blocks]
            # A link that has just been opened may need more than one time-out to connect.
            give_up = monotonic() + _PATIENCE_AT_A_STOP
            while not self.has_contact and monotonic() < give_up:
                self._reader.read()
                time.sleep(0 if self.has_contact else _RETRY_PERIOD / 5)
        self._writer.leave(safe, self.has_contact, is_halted=bool(self._views[0].halted))
        self._supervisor.finish()

    def _pace(self) -> None:
        now = monotonic()
        period = self._settings.sample_time / max(view.speed for view in self._views)
        if not self.has_contact:
            period = min(period, _RETRY_PERIOD)
        # Connecting, or waiting for a plant that is away, is the link's fault and no overrun.
        was_in_contact, self._was_in_contact = self._was_in_contact, self.has_contact
        if not was_in_contact:
            self._monitor.begin_window(now)
        if period != self._period:
            self._period = period
            self._pacer.set_period(period, now)
            return
        skipped = self._pacer.advance(now)
        if was_in_contact and self.has_contact and not self._job.lockstep:
            self._skipped += skipped
            self._monitor.count(skipped, now)


def _plain(sample: Sample) -> tuple[Any, ...]:
    """Enums are slow to pickle."""
    time, elapsed, measured, qualities, applied, link, interlock, overrun = sample
    return time, elapsed, measured, [*map(int, qualities)], applied, +link, +interlock, overrun
