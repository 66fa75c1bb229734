"""The whole scan, against a bare read and write with the same library at the same period."""

import numpy as np

from benchmarks import bare
from benchmarks.result import at_most
from benchmarks.rig import running

PERIODS = {"modbus": 0.002, "opcua": 0.005}


def measure(scale):
    for protocol, period in PERIODS.items():
        with running(protocol, period) as rig:
            _, starts, ends = rig.watch(10 * scale)
        with bare.server(protocol) as port, bare.exchange(protocol, port) as read_and_write:
            theirs = bare.paced(read_and_write, period, 10 * scale)
        ours = 1e6 * np.median(ends - starts)
        yield at_most(f"whole scan p50, {protocol}", ours, 1e6 * np.median(theirs), "µs", 1.3)
