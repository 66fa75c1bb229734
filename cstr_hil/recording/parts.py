"""The files of a recording: the one that is being written, and its finished parts.

The path that the user named always has the newest rows. When that file is large or old enough it
is renamed, as in `run.000012.20240314T100000Z.csv`. The number orders the parts, since a clock
may be wrong or be set back.
"""

import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import structlog

from cstr_core.errors import UserError
from cstr_core.runtime.clock import monotonic
from cstr_hil.recording import destination
from cstr_hil.scenario.file import RecordingSettings

log = structlog.get_logger()

_PARTS_IN_THE_TOTAL = 10
_RETRY_INTERVAL = 60.0


class Parts:
    """A recording on the disk. After the start, all but `is_due` is for the writing thread.

    Raises UserError if `path` cannot be written.
    """

    def __init__(
        self, path: Path, header: bytes, description: dict[str, Any], settings: RecordingSettings
    ) -> None:
        self._header, self._description = header, description
        self._total_size = settings.total_size or math.inf
        self._part_size = settings.part_size or self._total_size / _PARTS_IN_THE_TOTAL
        self._part_age = settings.part_age or math.inf
        self._finished_size = math.inf  # not counted yet
        self._retry_renaming = self._retry_deleting = 0.0
        self._begun: float | None = None  # the Unix time of the file's first row
        self.is_gone = False  # the path no longer leads to the file
        self._path = Path(os.path.realpath(path))
        # A file that leaves no room for the next part would be deleted as soon as it was renamed.
        self._open(path, self._total_size - self._part_size if settings.total_size else math.inf)
        if hasattr(os, "register_at_fork"):
            # Or the forked scan would keep the first part's space after it has been deleted.
            os.register_at_fork(after_in_child=self._file.close)

    def is_due(self, now: float) -> bool:
        """Whether the next part should begin, at this Unix time."""
        if self._begun is None:
            self._begun = now
        is_over = self._size >= self._part_size or abs(now - self._begun) >= self._part_age
        return self.is_gone or (is_over and monotonic() >= self._retry_renaming)

    def begin_next(self) -> None:
        """After an OSError it can be called again."""
        self.check()
        self.close()
        if self.is_gone:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        elif self._size > len(self._header):
            self._rename()
        self.is_gone = True  # until the next one is open
        try:
            self._open(self._path)
        except UserError as error:
            raise OSError(0, str(error)) from None

    def write(self, data: bytes) -> int:
        """Gives the number of bytes that the disk took."""
        if self._finished_size + self._size + len(data) > self._total_size:
            self._delete_the_oldest(self._total_size - self._size - len(data))
        while self._size < len(self._header):
            self._size += self._file.write(self._header[self._size :])
        written = self._file.write(data)
        self._size += written
        return written

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def check(self) -> None:
        """Writing to a deleted file gives no error, so it has to be looked for."""
        with suppress(OSError):
            if self.is_gone or os.path.samestat(self._identity, self._path.stat()):
                return
        self.is_gone = True
        log.warning("the recording was moved or deleted; a new file follows", file=str(self._path))

    def close(self) -> None:
        if not self._file.closed:
            with suppress(OSError), self._file:
                destination.mend_last_line(self._file, self._header)
                self.sync()

    def _open(self, path: Path, largest: float = math.inf) -> None:
        self._file = destination.open_recording(path, self._header, self._description, largest)
        self._identity = os.fstat(self._file.fileno())
        self._size = self._identity.st_size
        self._begun = destination.first_wall_time(self._file, self._header)
        self.is_gone = False
        with suppress(OSError):
            self.write(b"")

    def _rename(self) -> None:
        try:
            number = max((number for number, _ in self._finished()), default=0) + 1
            self._path.rename(destination.free_name(self._path, f"{number:06d}."))
            self._finished_size += self._size
        except OSError as error:
            self._retry_renaming = monotonic() + _RETRY_INTERVAL
            log.error(
                "cannot rename the recording to begin a new part, so the file keeps growing",
                cause=error.strerror,
            )

    def _finished(self) -> list[tuple[int, Path]]:
        """What is named like a part, with its number, oldest first."""
        stem, suffix = map(re.escape, (self._path.stem, self._path.suffix))
        name = re.compile(rf"{stem}\.([0-9]{{6,}})\.[0-9]{{8}}T[0-9]{{6}}Z{suffix}")
        matches = ((name.fullmatch(path.name), path) for path in self._path.parent.iterdir())
        return sorted((int(match[1]), path) for match, path in matches if match)

    def _delete_the_oldest(self, room: float) -> None:
        if self.is_gone or monotonic() < self._retry_deleting:
            return
        try:
            sizes = {p: p.stat().st_size for _, p in self._finished() if destination.is_ours(p)}
            self._finished_size = sum(sizes.values())
            for path, size in sizes.items():
                if self._finished_size > room:
                    path.unlink()
                    self._finished_size -= size
                    log.info("deleted the oldest part of the recording", file=str(path))
        except OSError as error:
            self._retry_deleting = monotonic() + _RETRY_INTERVAL
            log.error(
                "cannot delete old parts, so the recording may exceed recording.total_size",
                cause=error.strerror,
            )
