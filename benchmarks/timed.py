"""The cstr-hil command, with each closed-loop scan timed from outside into a shared file."""

import mmap
import os
import struct
import time
from pathlib import Path

from cstr_core.runtime.memory import collect_seldom

VARIABLE = "CSTR_HIL_TIMINGS"
CAPACITY = 200_000
RECORD = struct.Struct("4d")  # deadline, start, end and the write's reply, on the monotonic clock


def main():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    collect_seldom()
    from controller_service.scan.scan import Scan
    from cstr_hil import cli

    with Path(os.environ[VARIABLE]).open("r+b") as file:
        shared = mmap.mmap(file.fileno(), 0)
    scan, places = Scan.scan, iter(range(0, CAPACITY * RECORD.size, RECORD.size))

    confirm, last = Scan.confirm, []

    def timed_scan(self, deadline):
        began = time.monotonic()
        scan(self, deadline)
        last[:] = deadline, began, time.monotonic()

    def timed_confirm(self):
        confirm(self)
        if self.has_contact and (place := next(places, None)) is not None:
            RECORD.pack_into(shared, place, *last, time.monotonic())

    Scan.scan, Scan.confirm = timed_scan, timed_confirm
    cli.main()


if __name__ == "__main__":
    main()
