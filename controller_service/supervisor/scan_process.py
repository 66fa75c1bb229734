"""Starting, watching and ending the scan's process."""

import socket

from controller_service.scan.channel import Channel
from controller_service.scan.messages import Alive, Begin, Scanned, StandingBy
from controller_service.scan.process import run_scan_process
from controller_service.scan.scan import ScanJob
from cstr_core.runtime.clock import monotonic
from cstr_core.runtime.processes import process_context

_START_ALLOWANCE = 120.0


class ScanProcess:
    """A child process for one life of the scan, which stands by until `begin`."""

    def __init__(self, job: ScanJob, patience: float, may_fork: bool) -> None:
        ours, theirs = socket.socketpair()
        context = process_context(may_fork)
        self._process = context.Process(
            target=run_scan_process,
            args=(job, theirs, ours if context.get_start_method() == "fork" else None),
            name="scan",
            daemon=True,
        )
        self._process.start()
        theirs.close()
        self.pid: int = self._process.pid
        self.channel = Channel(ours)
        self.is_ready = False  # it stands by, and says so
        self.has_spoken = False  # since `begin`
        self.has_scanned = False
        self.stall = 0.0  # seconds since it last finished a scan, or said that none was due
        self._has_begun = self._was_ready = False
        self._patience = patience
        self._silence = 0.0
        self._polled = monotonic()

    def begin(self, begin: Begin) -> None:
        self.channel.send(begin)
        self._was_ready = self.is_ready
        self._has_begun, self.is_ready, self._silence = True, False, 0.0

    def poll(self) -> list[object]:
        self.channel.flush()
        messages = self.channel.receive()
        now = monotonic()
        # Capped, because a stall of our own is not the scan's silence.
        waited, self._polled = min(now - self._polled, 0.2), now
        self._silence = 0.0 if messages else self._silence + waited
        self.stall += waited
        for message in messages:
            self.has_scanned |= type(message) is Scanned
            if type(message) is Scanned or (type(message) is Alive and message.is_idle):
                self.stall = 0.0
        news = [message for message in messages if type(message) is not StandingBy]
        self.is_ready |= len(news) < len(messages) and not self._has_begun
        self.has_spoken |= bool(news)
        return news

    @property
    def silence(self) -> float:
        return self._silence

    @property
    def failure(self) -> str | None:
        if self.channel.closed:
            return "its process crashed or was killed"
        is_up = self.has_spoken or self.is_ready or self._was_ready
        if self._silence > (self._patience if is_up else _START_ALLOWANCE):
            return f"it was silent for {self._silence:.0f} s"
        return None

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        self._process.close()
        self.channel.close()
