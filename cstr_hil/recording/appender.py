"""Appends rows to a recording from a thread, so that a slow or full disk holds up nobody."""

import threading
from collections import deque
from collections.abc import Callable

import structlog

from cstr_core.runtime.clock import monotonic
from cstr_hil.recording.parts import Parts

log = structlog.get_logger()

_WRITE_INTERVAL = 0.2
_SYNC_INTERVAL = 1.0
_ROWS_PER_WRITE = 200
_TIME_TO_FINISH = 4.0

_Row = tuple[Callable[[], str], int]


class Appender:
    """A queue of rows for each part of a recording, and the thread that writes them.

    Rows wait, up to `capacity` bytes of memory, until the disk takes them.

    A part is always a prefix of what was added: a write that fails is taken up where it ended.
    """

    def __init__(self, parts: Parts, capacity: int) -> None:
        self.lost_rows = 0
        self._parts = parts
        self._capacity = capacity
        self._rows: deque[_Row] = deque()
        self._next_rows: deque[_Row] = deque()
        self._part_has_ended = False
        self._swapping = threading.Lock()  # of those three, and never held for the disk
        self._unwritten = b""
        self._bytes_added = self._bytes_taken = 0  # one for each thread, so they need no lock
        self._failing = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recording", daemon=True)

    @property
    def is_full(self) -> bool:
        return self._bytes_added - self._bytes_taken >= self._capacity

    def wants_next_part(self, now: float) -> bool:
        return not self._part_has_ended and self._parts.is_due(now)

    def add(self, line: Callable[[], str], size: int, to_next_part: bool = False) -> None:
        """`line` is called on the thread. Until then it holds about `size` bytes."""
        if self._thread.ident is None:  # not sooner: no thread may exist when the scan is forked
            self._thread.start()
        self._bytes_added += size
        with self._swapping:
            rows = self._next_rows if to_next_part or self._part_has_ended else self._rows
            rows.append((line, size))

    def end_part(self) -> None:
        """All further rows go to the next part."""
        self._part_has_ended = True

    def close(self) -> None:
        """Write what is left, and count the rows that the disk did not take."""
        with self._swapping:
            self._part_has_ended |= bool(self._next_rows)
        self._closing.set()
        if self._thread.ident is None:
            self._run()
        else:
            self._thread.join(_TIME_TO_FINISH)
        if not self._thread.is_alive():
            self._parts.close()
        self.lost_rows += len(self._rows) + len(self._next_rows) + self._unwritten.count(b"\n")

    def _run(self) -> None:
        synced, closing = monotonic(), False
        while not closing:
            closing = self._closing.wait(_WRITE_INTERVAL)
            try:
                self._parts.check()
                has_ended = self._part_has_ended  # read first, so that no row comes after it
                self._write_waiting()
                if has_ended:
                    self._begin_next_part()
                if closing or monotonic() - synced >= _SYNC_INTERVAL:
                    self._parts.sync()
                    synced = monotonic()
            except OSError as error:
                if not self._failing:
                    log.error("cannot write the recording; control goes on", cause=error.strerror)
                self._failing = True
            else:
                if self._failing:
                    log.info("the recording can be written again")
                self._failing = False

    def _begin_next_part(self) -> None:
        self._parts.begin_next()
        with self._swapping:
            self._rows, self._next_rows, self._part_has_ended = self._next_rows, deque(), False
        self._write_waiting()

    def _write_waiting(self) -> None:
        while self._unwritten or self._rows:
            if not self._unwritten:
                batch = [self._rows.popleft() for _ in range(min(len(self._rows), _ROWS_PER_WRITE))]
                self._unwritten = "".join(line() for line, _ in batch).encode()
                self._bytes_taken += sum(size for _, size in batch)
            try:
                self._unwritten = self._unwritten[self._parts.write(self._unwritten) :]
            except OSError:
                if not self._parts.is_gone:
                    raise
                # Its disk was pulled out, say. Waiting for that would hold back the next part.
                self.lost_rows += self._unwritten.count(b"\n")
                self._unwritten = b""
