"""A running `cstr-hil up` whose scans are timed."""

import contextlib
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import timed
from tests.live.harness import Bench, wait_for

WARM_UP = 3.0


@contextlib.contextmanager
def scratch_bench():
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder), shows_logs=False) as bench:
        yield bench


class Rig:
    def __init__(self, bench, arguments):
        self.bench = bench
        self._file = bench.folder / "timings"
        self._file.write_bytes(bytes(timed.CAPACITY * timed.RECORD.size))
        self.started = time.monotonic()
        env = {timed.VARIABLE: str(self._file), "PYTHONPATH": str(Path(__file__).parents[1])}
        self.command = bench.start("up", *arguments, env=env, module=timed.__name__)

    def first_scan(self):
        """When the first closed-loop scan ended."""
        return wait_for(lambda: np.fromfile(self._file, count=3)[2], "the first scan")

    def scans(self, since, until):
        """Deadlines, starts, ends, and the times of the writes' replies."""
        rows = np.fromfile(self._file).reshape(-1, 4)
        return rows[(rows[:, 0] >= since) & (rows[:, 0] < until)].T

    def watch(self, seconds):
        since = time.monotonic()
        time.sleep(seconds + 0.2)
        return self.scans(since, since + seconds)


@contextlib.contextmanager
def running(protocol, period, *arguments):
    """vdv-seom, whose sample time is 1 s, at this wall period, and warmed up."""
    with scratch_bench() as bench:
        rig = Rig(bench, ["--protocol", protocol, "--speed", round(1 / period), *arguments])
        rig.command.wait_until_listening()
        rig.first_scan()
        time.sleep(WARM_UP)
        yield rig


def skipped_percent(deadlines, period, seconds):
    due = round(seconds / period)
    return 100 * max(due - len(deadlines), 0) / due
