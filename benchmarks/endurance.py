"""Memory over a million scans and, beside that, another plant's clock over ten minutes."""

import time

import psutil

from benchmarks.result import Result
from benchmarks.rig import scratch_bench

SCANS = 1_000_000
WARM_UP_SCANS = 30_000
DRIFT_SECONDS = 600
SPEED = 60  # of vdv-seom, whose step is 1 s


def clock_lead(plant):
    """Steps by which the plant is ahead of the monotonic clock, just after it has stepped."""
    return max(plant["time_exact"] - SPEED * time.monotonic() for _ in range(3000))


def memory(command):
    """Resident megabytes of each process."""
    pids = {**command.service_pids, "scan": command.scan_pid}
    return {name: psutil.Process(pid).memory_info().rss / 1e6 for name, pid in pids.items()}


def wait_for_scans(bench, count):
    while (done := bench.metrics("controller")["cstr_controller_scans_total"]) < count:
        time.sleep(1)
    return done


def measure(scale):
    with scratch_bench() as fast, scratch_bench() as slow:
        # Lockstep is the quickest way through a million whole scans.
        flat_out = ["--protocol", "modbus", "--lockstep", "--speed", 5000, "--realtime"]
        loop = fast.run("up", *flat_out, "--state-dir", "state")
        slow.run("plant")
        plant = slow.door("plant")
        lead, end = clock_lead(plant), time.monotonic() + DRIFT_SECONDS * scale
        warm = wait_for_scans(fast, WARM_UP_SCANS * scale)
        before = memory(loop)
        wait_for_scans(fast, warm + SCANS * scale)
        for name, size in memory(loop).items():
            growth = size - before[name]
            yield Result(f"memory growth, {name}", growth, None, "MB", "< 2", growth < 2)
        time.sleep(max(end - time.monotonic(), 0))
        drift = abs(clock_lead(plant) - lead)
        yield Result("plant clock drift", drift, None, "steps", "< 1", drift < 1)
