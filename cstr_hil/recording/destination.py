"""Opens the file to record to, without ever losing what is there."""

import csv
import errno
import io
import itertools
import math
import os
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import structlog

from cstr_core.errors import UserError
from cstr_hil.recording.layout import FIRST_COLUMNS, FORMAT, LAST_COLUMNS, MAX_CELL, unpack

log = structlog.get_logger()

_LONGEST_ROW = 8 * MAX_CELL


def open_recording(
    path: Path, header: bytes, description: dict[str, Any], largest: float = math.inf
) -> io.FileIO:
    """The file, open to append: empty, or a recording of this scenario that ends in a whole row.

    A file of more than `largest` bytes is not continued.
    """
    try:
        if path.exists() and not path.is_file():
            raise UserError(f"cannot record to {path}: it is a folder or a device, not a file")
        path = path.resolve()
        file = _open_locked(path)
        fits = file.seek(0, os.SEEK_END) <= largest
        if fits and _can_continue(file, header, description):
            if file.seek(0, os.SEEK_END):
                mend_last_line(file, header)
                log.info("appending to the recording", file=str(path))
            return file
        file.close()
        aside = free_name(path)
        path.rename(aside)
        cause = (
            "is not a recording of this scenario"
            if fits
            else "is too large for recording.total_size"
        )
        log.warning(
            f"the existing file {cause}, so it was renamed and a new recording begins",
            file=str(path),
            kept_as=str(aside),
        )
        return _open_locked(path)
    except OSError as error:
        raise UserError(f"cannot record to {path}: {error.strerror}") from None


def mend_last_line(file: io.FileIO, header: bytes) -> None:
    """Cut off a line that a crash or a full disk has torn."""
    end = size = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(end - _LONGEST_ROW, 0))
        _, newline, last = file.read(end - start).rpartition(b"\n")
        if end == size and _is_whole(last, header):
            file.write(b"\n")
            return
        end -= len(last)
        if newline:
            break
    if end < size:
        file.truncate(end)
        log.warning(
            "removed an incomplete last line, left by a crash or a full disk, from the recording",
            bytes=size - end,
        )


def first_wall_time(file: io.FileIO, header: bytes) -> float | None:
    """The Unix time of the first row, if there is one."""
    file.seek(len(header))
    try:
        return datetime.fromisoformat(file.read(100).split(b",")[1].decode()).timestamp()
    except (IndexError, ValueError):
        return None


def is_ours(path: Path) -> bool:
    """Whether it is a plain file that begins as the recorder writes one."""
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        header = file.readline(_LONGEST_ROW)
    first, last = (",".join(names).encode() for names in (FIRST_COLUMNS, LAST_COLUMNS))
    return header.startswith(first) and header.endswith(last + b"\n")


def _open_locked(path: Path) -> io.FileIO:
    file = io.FileIO(path, "a+")
    if sys.platform != "win32":
        import fcntl

        try:
            # Unlike flock's, this lock does not pass to the forked scan.
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # else the disk has no locks
                file.close()
                raise UserError(
                    f"another controller is recording to {path}; stop it, or give "
                    "--record another file"
                ) from None
    return file


def _can_continue(file: io.FileIO, header: bytes, description: dict[str, Any]) -> bool:
    file.seek(0)
    head = file.read(len(header) + _LONGEST_ROW)
    if header.startswith(head):
        return True
    first_row = head[len(header) :].partition(b"\n")[0]
    if not (head.startswith(header) and _is_whole(first_row, header)):
        return False
    try:
        theirs = unpack(_cells(first_row)[_cells(header).index("scenario")])
    except ValueError:
        return False
    return all(theirs.get(key) == description[key] for key in ("table", "model"))


def _is_whole(line: bytes, header: bytes) -> bool:
    cells = _cells(line)
    return len(cells) == len(_cells(header)) and cells[-1] == str(FORMAT)


def _cells(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode(errors="replace")]))
    except csv.Error:
        return []


def free_name(path: Path, prefix: str = "") -> Path:
    stamp = datetime.fromtimestamp(path.stat().st_mtime, UTC).strftime("%Y%m%dT%H%M%SZ")
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_stem(f"{path.stem}.{prefix}{stamp}{ending}") for ending in endings)
    return next(name for name in names if not os.path.lexists(name))
