"""The controller service: shows what the scan reports, passes changes to it, and keeps it alive."""

import asyncio
import itertools
import json
import time
from functools import partial
from pathlib import Path
from typing import Protocol

import structlog

from controller_service.loop.config import mode_named
from controller_service.loop.sample import LinkState
from controller_service.scan.messages import (
    Checkpoint,
    Failed,
    Notice,
    Predicted,
    Scanned,
    Stop,
    Stopped,
    Write,
    Written,
)
from controller_service.scan.plan import link_plan, longest_scan
from controller_service.scan.scan import ScanJob
from controller_service.supervisor.health import Health
from controller_service.supervisor.journal import Journal
from controller_service.supervisor.retained import RetainedFile, Start
from controller_service.supervisor.scan_process import ScanProcess
from controller_service.supervisor.standby import Standby
from controller_service.supervisor.tags import (
    HEALTH,
    LoopStatus,
    controller_sources,
    controller_tags,
)
from cstr_core.errors import UserError
from cstr_core.runtime.clock import monotonic
from cstr_core.runtime.repeats import RepeatLog
from cstr_core.tags.device import Changes, Device
from cstr_core.tags.table import Quality, Refusal, WriteRefusedError

log = structlog.get_logger()

_POLL = 0.02
_POLL_FOR_A_REPLY = 0.002
_SAVE_INTERVAL = 1.0
_LONGEST_WAIT_FOR_THE_DISK = 5.0
_MAX_WAITING_WRITES = 256


class Recorder(Protocol):
    """A receiver of the scan's stream.

    It is told in order, on the event loop, and must not block it.
    """

    dropped_rows: int

    def take(self, message: Scanned | Checkpoint | Written) -> None: ...


class ControllerService:
    """The controller's supervisor.

    Make it before any server exists, since it forks the scan at once.
    """

    def __init__(self, job: ScanJob, state_dir: Path | None = None) -> None:
        self._job = job
        block = job.make_block()
        config, settings = block.config, block.config.settings
        plan = link_plan(config, job.url, job.loops)  # a mistake is best found before the fork
        self.health = Health(settings.sample_time / job.speed)
        self.recorder: Recorder | None = None
        self._reply_time = 2.0 + longest_scan(config, plan)
        self._retained = None if state_dir is None else RetainedFile(state_dir, config, job.loops)
        self._states: list[str | None] = [None] * job.loops
        age = self._recall()
        self._checkpointed = monotonic() - age
        self._rows = [block.values()] * job.loops
        self._link_up = [False] * job.loops
        self._stamp = time.time()
        self._changed = True
        self._waiting: dict[int, asyncio.Future[Written]] = {}
        self._numbers = itertools.count()
        tags, self._sources = controller_tags(config), controller_sources(config)
        self._quality_places = {tags.index[tag.quality_tag] for tag in tags if tag.quality_tag}
        self.devices = [
            Device(
                loop,
                tags,
                self._values(loop, HEALTH.values(self.health)),
                partial(self._write, loop),
            )
            for loop in range(1, job.loops + 1)
        ]
        for device in self.devices:
            device.watchers.append(Journal(device, config, job.loops))
        self._repeats = RepeatLog()
        self._unretained = 0  # changes that are on their way to the disk
        self._has_stopped = False
        self._must_leave_safe = settings.fail_safe.on_stop == "safe"
        new_scan = partial(ScanProcess, job, self._reply_time + 2.0)
        self._scan = new_scan(may_fork=True)
        self._standby = Standby(new_scan(may_fork=True), partial(new_scan, may_fork=False))
        self._begin_scan()

    @property
    def healthy(self) -> bool:
        """The scan is at work, or on its way, and has not lost its standby."""
        return (self.health.running or not self._scan.has_spoken) and not self._standby.failing

    @property
    def ready(self) -> bool:
        """The scan is at work and the plant answers."""
        return self.health.running and any(self._link_up)

    async def run(self) -> None:
        """Until cancelled. Raises UserError if the scan cannot start."""
        chores = asyncio.create_task(self._do_chores())
        try:
            while True:
                self._poll()
                if failure := self._scan.failure:
                    self._replace_scan(failure)
                self._standby.attend()
                await asyncio.sleep(_POLL_FOR_A_REPLY if self._waiting else _POLL)
        finally:
            chores.cancel()

    async def stop(self) -> None:
        """End the scan, which says where it leaves the outputs, and retain its last state."""
        try:
            await self._stop_scan()
            if self._must_leave_safe and not self._has_stopped and self._standby.is_ready:
                self._replace_scan(self._scan.failure or "it did not answer")
                await self._stop_scan()
        finally:
            self._scan.kill()
            self._standby.kill()
        if not self._has_stopped and self.health.scans:
            log.error("stopped; the scan did not answer, so the outputs are wherever it left them")
        await self._retain()

    async def _stop_scan(self) -> None:
        scan, give_up = self._scan, monotonic() + self._reply_time
        if not (scan.has_spoken or self.health.scans):
            return  # it is still getting ready, and has written nothing
        is_asked = False
        while not (self._has_stopped or scan.failure) and monotonic() < give_up:
            if scan.has_spoken and not is_asked:
                scan.channel.send(Stop())
                is_asked = True
            self._poll()
            await asyncio.sleep(_POLL_FOR_A_REPLY)

    def _recall(self) -> float:
        """Fill `_states` from the retained file, and give their age."""
        if self._retained is None:
            return 0.0
        self.health.start, states, age = self._retained.load(self._job.make_block)
        if states:
            self._states = list(states)
            log.info("warm start", file=str(self._retained.path), age_seconds=round(age, 1))
        block = self._job.make_block()
        cold_mode = block.config.settings.restart.cold_mode
        if self.health.start is Start.STATE_REJECTED and cold_mode:
            block.write({"mode": mode_named(cold_mode)})
            self._states = [json.dumps(block.save())] * self._job.loops
        return age

    def _begin_scan(self) -> None:
        self._scan.begin(self._states, monotonic() - self._checkpointed)
        self._standby.attend()
        log.info("scan started", pid=self._scan.pid, standby_pid=self._standby.pid)

    def _replace_scan(self, failure: str) -> None:
        log.error("the scan stopped; the standby takes over", cause=failure)
        self._scan.kill()
        self.health.count_restart()
        self._scan = self._standby.hand_over()
        self._begin_scan()

    def _poll(self) -> None:
        for message in self._scan.poll():
            self._take(message)
        scan = self._scan
        running = scan.has_spoken and not scan.failure and scan.silence < self._reply_time
        health, now = self.health, (running, self._standby.is_ready)
        if self._changed or now != (health.running, health.standby_ready):
            (health.running, health.standby_ready), self._changed = now, False
            self._show()

    def _take(self, message: object) -> None:
        match message:
            case Scanned():
                self._link_up = [link == LinkState.UP for link, _, _ in message.loops]
                self._rows = [values for _, _, values in message.loops]
                self._stamp, self._changed = message.stamp, True
                self.health.count(message, any(self._link_up))
            case Checkpoint(loop, state, _):
                self._states[loop - 1], self._checkpointed = state, monotonic()
            case Predicted(loop, curves):
                self.devices[loop - 1].forecast = curves
            case Written(request, _, values, _):
                self._rows[request.loop - 1], self._changed = values, True
                if (reply := self._waiting.get(request.number)) and not reply.done():
                    reply.set_result(message)
            case Stopped():
                self._has_stopped = True
            case Notice("recurring", event, details):
                self._repeats.warning(event, repr(details), **details)
            case Notice(level, event, details):
                getattr(log, level)(event, **details)
            case Failed(cause):
                raise UserError(cause)
        if self.recorder and isinstance(message, Scanned | Checkpoint | Written):
            self.recorder.take(message)

    def _show(self) -> None:
        self.health.dropped_rows = self.recorder.dropped_rows if self.recorder else 0
        shared = HEALTH.values(self.health)
        for device in self.devices:
            device.update(self._values(device.loop, shared), self._stamp)

    def _values(self, loop: int, shared: list[float]) -> list[float]:
        running = self.health.running
        link_up = float(running and self._link_up[loop - 1])
        values = self._sources.read(LoopStatus(self._rows[loop - 1], shared, link_up))
        if not running:
            for place in self._quality_places:
                values[place] = max(values[place], float(Quality.STALE))
        return values

    async def _write(self, loop: int, changes: Changes, who: str) -> Changes:
        if not self.health.running or len(self._waiting) >= _MAX_WAITING_WRITES:
            raise WriteRefusedError(Refusal.UNAVAILABLE, "the scan cannot take changes just now")
        number, expires = next(self._numbers), monotonic() + self._reply_time
        self._waiting[number] = reply = asyncio.get_running_loop().create_future()
        self._scan.channel.send(Write(number, loop, dict(changes), who, expires))
        try:
            # Longer than the request lives, so that a change is never both refused and applied.
            await asyncio.wait([reply], timeout=self._reply_time + 1.0)
            if not reply.done():
                self._poll()
        finally:
            del self._waiting[number]
        if not reply.done():
            raise WriteRefusedError(Refusal.UNAVAILABLE, "the scan did not answer")
        if refused := reply.result().refused:
            raise refused
        changed: Changes = reply.result().changed
        # A repeat of a change must not be acknowledged before the change itself is safe.
        if changed or self._unretained:
            self._unretained += bool(changed)
            try:
                await self._retain()
            finally:
                self._unretained -= bool(changed)
        return changed

    async def _retain(self) -> None:
        if self._retained is not None:
            saving = asyncio.create_task(self._retained.save(self._states))
            await asyncio.wait([saving], timeout=_LONGEST_WAIT_FOR_THE_DISK)
            self.health.retain_failing = self._retained.failing or not saving.done()

    async def _do_chores(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_INTERVAL)
            self.health.assess()
            if self.health.running:
                await self._retain()
