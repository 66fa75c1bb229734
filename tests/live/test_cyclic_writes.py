"""A PLC or SCADA that writes the same on every cycle."""

import pytest

from tests.live.harness import PATIENT, PROTOCOLS, sets, wait_for_a_stretch
from tests.live.peers import SinglePrecisionClient
from tests.marks import slow_except
from tests.recording.rig import rows_of

NAME = "jacketed-mvpid"
SETTINGS = ["events=[]", "speed=120", "controller.sample_time=2 s"]


@pytest.mark.parametrize("protocol", slow_except(["modbus"], PROTOCOLS))
def test_echoed_values_do_nothing_and_refusals_are_counted(bench, protocol):
    up = bench.run(
        "up", NAME, "--protocol", protocol, "--record", "run.csv", *PATIENT, *sets(*SETTINGS)
    )
    bench.wait_until_ready()
    plant, controller = (bench.tag_client(side, NAME, SETTINGS) for side in ("plant", "controller"))
    peer = (
        controller
        if protocol == "modbus"
        else SinglePrecisionClient(bench.url("controller", protocol))
    )
    echoed = [name for name in controller.names if name.startswith(("tuning.", "sp.", "mode"))]
    refusals = []

    def cycle():
        assert not any(peer.write(name, peer[name]) for name in echoed)
        controller["acknowledge.trip"] = 1
        refusals.append(peer.write("sp.ca", -1 - len(refusals)))
        return abs(plant["state.temperature"] - 311.5) < 0.2

    try:
        assert peer.write("sp.temperature", 311.5) == 0
        wait_for_a_stretch(plant, 600, cycle, "the unstable reactor to hold its new setpoint")
    finally:
        peer.close()
    assert up.stop() == 0
    assert [entry["tag"] for entry in up.logged("write")] == ["sp.temperature"]
    changes = [row["changes"] for row in rows_of(bench.folder / "run.csv") if row["changes"]]
    assert changes == ["sp.temperature=311.5"]
    assert all(refusals)
    assert len(up.logged("write refused")) == 1
    assert (
        sum(entry["count"] for entry in up.logged("write refused again")) == len(refusals) - 1 > 0
    )
