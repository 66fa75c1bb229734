import re
import struct

import pytest
from asyncua import Client, ua

from tests.live.harness import AUTO, PATIENT, PROTOCOLS, http_get, wait_for
from tests.live.proxy import Proxy
from tests.marks import slow_except


def modbus_requests(stream):
    """Function, address and count of each request."""
    while len(stream) >= 12:
        length, _, function, address, count = struct.unpack_from(">HBBHH", stream, 4)
        yield function, address, count
        stream = stream[6 + length :]


@pytest.mark.parametrize("protocol", slow_except(["opcua"], PROTOCOLS))
def test_the_controller_waits_for_its_plant_reads_no_truth_and_follows_its_clock(bench, protocol):
    with Proxy(bench.port("plant", protocol)) as proxy:
        url = re.sub(r"\d+$", str(proxy.port), bench.url("plant", protocol))
        bench.run("controller", "--plant", url, *PATIENT)
        assert http_get(f"{bench.url('controller', 'http')}/readyz")[0] == 503
        bench.run("plant", *PATIENT)
        bench.wait_until_ready()
        plant, controller = bench.tag_client("plant"), bench.tag_client("controller")
        controller.wait_for("actual_mode", AUTO)

        plant["speed"] = 10
        controller.wait_for("scan.period", pytest.approx(0.1).__eq__)
        plant["pause"] = 1
        controller.wait_for("time", plant["time"])
        scans, output = controller["heartbeat"], controller["mv.dilution_rate"]
        controller.wait_for("heartbeat", lambda count: count > scans + 15)
        assert (controller["actual_mode"], controller["mv.dilution_rate"]) == (AUTO, output)
        plant["reset"] = 1
        controller.wait_for("time", 0)
        assert controller["estimate.ca"] == pytest.approx(2.05)
        sent = [bytes(stream) for stream in proxy.requests]

    if protocol == "opcua":
        names = re.findall(
            rb"(pv|mv|applied|state|parameter|input_offset|sensor)\.", b"".join(sent)
        )
        assert set(names) == {b"pv", b"mv", b"applied"}
    else:
        requests = {request for stream in sent for request in modbus_requests(stream)}
        # The truth starts at input register 200, and the parameters are the holding registers
        # beyond the output, which is read back.
        assert requests == {(4, 0, 102), (3, 0, 2), (16, 0, 2)}


async def test_a_value_written_on_one_protocol_reads_back_on_the_other(bench):
    up = bench.run("up", "--protocol", "modbus", *PATIENT)
    bench.wait_until_ready()
    plant, controller = bench.tag_client("plant"), bench.tag_client("controller")
    async with Client(bench.url("plant", "opcua"), timeout=60) as client:
        offset = client.get_node("ns=2;s=input_offset.dilution_rate")
        await offset.write_value(ua.Variant(2, ua.VariantType.Int32))
        assert plant["input_offset.dilution_rate"] == 2
        plant["input_offset.dilution_rate"] = 0.5
        assert await offset.read_value() == 0.5
    async with Client(bench.url("controller", "opcua"), timeout=60) as client:
        setpoint = client.get_node("ns=2;s=sp.cb")
        await setpoint.write_value(1.0)
        assert controller["sp.cb"] == 1.0
        controller["sp.cb"] = 0.875
        assert await setpoint.read_value() == 0.875
        with pytest.raises(ua.uaerrors.BadOutOfRange):
            await setpoint.write_value(1.5)
        assert controller.write("manual.dilution_rate", 3) != 0
    writes = wait_for(lambda: [w for w in up.logged("write") if w["tag"] == "sp.cb"])
    assert [(write["old"], write["new"]) for write in writes] == [(0.9, 1.0), (1.0, 0.875)]
    assert all("127.0.0.1" in write["who"] for write in writes)
