"""From `up` to the first closed-loop scan, against one bare asyncua server starting."""

import time
from statistics import median

from benchmarks import bare
from benchmarks.result import at_most
from benchmarks.rig import Rig, scratch_bench


def time_of_up():
    with scratch_bench() as bench:
        rig = Rig(bench, [])
        return rig.first_scan() - rig.started


def time_of_a_bare_server():
    began = time.monotonic()
    with bare.server("opcua"):
        return time.monotonic() - began


def measure(scale):
    rounds = [(time_of_up(), time_of_a_bare_server()) for _ in range(max(1, round(5 * scale)))]
    ours, theirs = (median(times) for times in zip(*rounds, strict=True))
    yield at_most("up to the first scan", ours, theirs, "s", 2.5)
