"""Up to 100 loops at 100 ms: skipped scans, and how the cost grows."""

from itertools import pairwise

import numpy as np
import psutil

from benchmarks.result import Result, at_most
from benchmarks.rig import running, skipped_percent
from tests.live.harness import PROTOCOLS, group_members

PERIOD = 0.1
COUNTS = (10, 50, 100)


def processor_time(command):
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in group_members(command.pid))


def measure(scale):
    for protocol in PROTOCOLS:
        loads = []
        for count in COUNTS:
            seconds = (60 if count == COUNTS[-1] else 20) * scale
            with running(protocol, PERIOD, "--set", f"loops={count}") as rig:
                before = processor_time(rig.command)
                deadlines, starts, ends, _ = rig.watch(seconds)
                loads.append(100 * (processor_time(rig.command) - before) / (seconds + 0.2))
            yield Result(f"load of {count} loops, {protocol}", loads[-1], None, "% of a core")
        skips = skipped_percent(deadlines, PERIOD, seconds)
        yield Result(
            f"skipped with 100 loops, {protocol}", skips, None, "%", "<= 0.1", skips <= 0.1
        )
        yield Result(
            f"scan of 100 loops p50, {protocol}", 1e3 * np.median(ends - starts), None, "ms"
        )
        for (few, less), (many, more) in pairwise(zip(COUNTS, loads, strict=True)):
            figure = f"load of each further loop, {few} to {many}, {protocol}"
            yield Result(figure, (more - less) / (many - few), None, "% of a core")
        each, each_of_ten = loads[-1] / COUNTS[-1], loads[0] / COUNTS[0]
        yield at_most(f"load a loop, 100 against 10, {protocol}", each, each_of_ten, "%", 1)
