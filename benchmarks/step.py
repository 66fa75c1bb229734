"""Observer plus law, one step, against an empty Modbus round trip."""

import time
from statistics import median
from unittest.mock import patch

from benchmarks import bare
from benchmarks.result import at_most
from controller_service.loop.block import LoopBlock
from cstr_hil import load_scenario, simulate

SCENARIOS = ("vdv-seom", "isothermal-2dof", "exothermic-sitsmc", "exothermic-fitsmc")
SAMPLES = 2000


def recorded_steps(scenario):
    """Each call of the observer and the law in the first samples of a real run."""
    calls = []
    methods = scenario.loop_config.observer, scenario.loop_config.laws[0]
    for method in methods:

        def recording(state, given, step=method.step):
            calls.append((step, state, given))
            return step(state, given)

        method.step = recording
    with patch.object(LoopBlock, "is_traceable", False):
        simulate(scenario, f"{(SAMPLES - 1) * scenario.sample_time} s")
    return calls


def time_of_a_sample(calls):
    began = time.perf_counter()
    for step, state, given in calls:
        step(state, given)
    return (time.perf_counter() - began) / SAMPLES


def time_of_a_round_trip(client):
    times = []
    for _ in range(300):
        began = time.perf_counter()
        client.read_input_registers(0, count=1)
        times.append(time.perf_counter() - began)
    return median(times)


def measure(scale):
    with bare.server("modbus") as port, bare.modbus_client(port) as client:
        for name in SCENARIOS:
            calls = recorded_steps(load_scenario(name))
            rounds = [
                (time_of_a_sample(calls), time_of_a_round_trip(client))
                for _ in range(max(3, round(15 * scale)))
            ]
            ours, trip = (1e6 * median(times) for times in zip(*rounds, strict=True))
            yield at_most(f"observer plus law, {name}", ours, trip, "µs", 0.25)
