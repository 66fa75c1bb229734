"""The whole scan, against a bare read and write with the same library at the same period."""

from contextlib import ExitStack

import numpy as np

from benchmarks import bare
from benchmarks.result import Result, at_most
from benchmarks.rig import running

# protocol, period, whether it is encrypted, and the ratio to stay within
CASES = (("modbus", 0.002, False, 0.6), ("opcua", 0.005, False, 0.25), ("opcua", 0.005, True, 0.5))
_ENCRYPTED = ("--set", "opcua.encryption=required", "--state-dir", "state")
_TURNS = 5


def measure(scale):
    for protocol, period, is_encrypted, ratio in CASES:
        ours, cycles, theirs = [], [], []
        with ExitStack() as stack:
            keys = [stack.enter_context(bare.certificate())] if is_encrypted else []
            port = stack.enter_context(bare.server(protocol, *keys))
            # In turns, so that a slow spell of the machine falls on both alike.
            for _ in range(_TURNS):
                with running(protocol, period, *(_ENCRYPTED if is_encrypted else ())) as rig:
                    _, starts, ends, replies = rig.watch(3 * scale)
                ours.append(np.median(ends - starts))
                cycles.append(np.median(replies - starts))
                with bare.exchange(protocol, port, *keys) as read_and_write:
                    theirs.append(np.median(bare.paced(read_and_write, period, 3 * scale)))
        figure = f"whole scan p50, {protocol}{', encrypted' if is_encrypted else ''}"
        scan, cycle, baseline = (1e6 * np.median(times) for times in (ours, cycles, theirs))
        yield at_most(figure, scan, baseline, "µs", ratio)
        yield Result("the same, until the write's reply", cycle, baseline, "µs")
