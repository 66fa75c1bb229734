"""Modbus RTU, served and mastered over pseudo-terminals."""

import errno
import random
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import serial
from structlog.testing import capture_logs

from cstr_core.errors import UserError
from cstr_core.tags.link import LinkError
from cstr_core.tags.table import Quality
from modbus_config.client.probe import probe
from modbus_config.framing import REQUESTS, take_rtu_frame
from tests.links import free_port, read_when_up, soon
from tests.live.harness import wait_for
from tests.modbus.rig import bindings, floats, plan_for, read_pdu, settings_of, write_pdu
from tests.modbus.serial_cable import Cable, Plug, rtu
from tests.peers.outside import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")

READ_CB, CB = rtu(1, read_pdu(4, 20, 2)), rtu(1, b"\x04\x04" + floats(1.25))


def on(port, **rules):
    return {"serial": {"device": str(port), "parity": "none"}, **rules}


def url_of(port):
    return f"modbus+rtu://{port}?baud=19200&parity=none"


@pytest.fixture
def plug(closing, tmp_path):
    return closing(Plug(tmp_path / "port"))


@pytest.fixture
def rig(serve, plug):
    return serve(loops=2, plant=on(plug.path))


def test_the_checksum_is_the_standards():
    assert rtu(2, b"\x07") == bytes.fromhex("02 07 41 12")


def test_reads_writes_and_exceptions(rig, plug):
    for request, reply in [
        (READ_CB, CB),
        (rtu(2, write_pdu(0, floats(0.5))), rtu(2, read_pdu(16, 0, 2))),
        (rtu(1, write_pdu(0, floats(9))), rtu(1, b"\x90\x03")),
        (rtu(1, b"\x11"), rtu(1, b"\x91\x01")),
        (rtu(1, b"\x41\x01\x02\x03"), rtu(1, b"\xc1\x01")),
    ]:
        plug.send(request)
        assert plug.receive(len(reply)) == reply
    assert rig.loops[1].writes == [({"mv.flow": 0.5}, f"modbus+rtu {plug.path}")]


def test_broadcasts_and_other_units_get_no_reply(rig, plug):
    others = [
        rtu(7, read_pdu(3, 0, 6)),
        rtu(7, b"\x03\x0c" + rtu(1, read_pdu(6, 40, 1)) + bytes(4)),  # data that looks like a frame
        rtu(7, write_pdu(0, floats(0.25))),
        rtu(7, read_pdu(16, 0, 2)),
        rtu(255, read_pdu(4, 20, 2)),
        rtu(1, b"\x83\x02"),
        rtu(0, read_pdu(4, 0, 2)),
        rtu(0, write_pdu(0, floats(0.5))),
    ]
    plug.send(b"".join(others) + READ_CB)
    assert plug.receive(len(CB)) == CB
    assert [[changes for changes, _ in loop.writes] for loop in rig.loops] == [
        [{"mv.flow": 0.5}]
    ] * 2


def test_it_recovers_from_noise(rig, plug):
    chance = random.Random(5)
    write = rtu(1, write_pdu(0, floats(0.5)))
    corrupt = write[:8] + b"\x01" + write[9:]
    for noise in (b"\0", corrupt, write[:7], b"\x01\x10\0\0\0\x7b\xf6", chance.randbytes(600)):
        plug.send(noise + READ_CB)
        assert plug.receive(len(CB)) == CB
    assert rig.device.writes == []


def test_frames_are_found_however_they_are_cut_and_whatever_precedes_them():
    chance = random.Random(6)
    for _ in range(300):
        pdu = write_pdu(chance.randrange(100), chance.randbytes(2 * chance.randint(1, 20)))
        stream = chance.randbytes(chance.randrange(12)) + rtu(1, pdu)
        buffer, found = bytearray(), []
        while True:
            size = chance.randint(1, 9)
            piece, stream = stream[:size], stream[size:]
            buffer += piece
            while frame := take_rtu_frame(buffer, lambda _: (REQUESTS,), silent=not piece):
                found.append(frame)
            if not piece:
                break
        assert found == [(1, pdu)]


def test_read_only_holds_on_the_serial_line(serve, plug):
    rig = serve(plant=on(plug.path, read_only=True))
    plug.send(rtu(0, read_pdu(6, 40, 1)) + rtu(1, read_pdu(6, 40, 1)))
    assert plug.receive(5) == rtu(1, b"\x86\x01")
    assert rig.device.writes == []


def test_the_server_survives_its_port_going_away(rig, plug, closing, connect):
    with capture_logs() as logs:
        plug.close()
        wait_for(lambda: any(line["event"] == "serial port lost" for line in logs))
        assert connect(rig).registers(4, 20, 2) == floats(1.25)
        plug = closing(Plug(plug.path))
        wait_for(lambda: any(line["event"] == "serial port back" for line in logs))
    plug.send(READ_CB)
    assert plug.receive(len(CB)) == CB


def test_a_missing_or_busy_port_is_named_and_leaves_nothing_open(rig, plug, serve, tmp_path):
    port = free_port()
    with pytest.raises(UserError, match="absent: No such file"):
        serve(port=port, plant=on(tmp_path / "absent"))
    socket.create_server(("127.0.0.1", port)).close()
    with pytest.raises(UserError, match="another program is using it"):
        serve(plant=on(plug.path))


def test_a_closed_link_frees_the_port_for_a_probe(serve, link_to, closing, tmp_path):
    near, far = closing(Cable(tmp_path)).ends
    serve(plant=on(far))
    link = link_to(url_of(near))
    link.read(soon())
    link.close()
    findings = probe(plan_for(url_of(near)), settings_of())
    assert [(f.value, f.problem) for f in findings[:2]] == [(1.25, None), (400.0, None)]


def test_the_link_runs_our_plant(serve, link_to, closing, tmp_path):
    near, far = closing(Cable(tmp_path)).ends
    rig = serve(loops=2, plant=on(far))
    link = link_to(url_of(near), loops=2)
    assert [reading.values for reading in link.read(soon())] == [[1.25, 400.0]] * 2
    assert link.write([None, [0.5, 2.0]], soon()) == [None, None]
    assert [loop.value("mv.heat") for loop in rig.loops] == [0, 2]


def test_a_dead_unit_leaves_time_for_the_next(serve, link_to, closing, tmp_path):
    near, far = closing(Cable(tmp_path)).ends
    serve(loops=2, plant=on(far)).server._responder.loops = {2}
    readings = link_to(url_of(near), loops=2).read(soon(2.0))
    assert [reading.qualities[0] for reading in readings] == [Quality.NO_LINK, Quality.GOOD]


def leave_unanswered(link, plug):
    """On a loaded machine a brief deadline can pass before the request is sent."""
    while not plug.receive(len(READ_CB), patience=0):
        with pytest.raises(LinkError):
            link.read(soon(0.1))


def test_the_link_skips_noise_and_late_replies(plug, link_to):
    link = link_to(url_of(plug.path), bindings=bindings())
    request = rtu(1, read_pdu(4, 100, 4))
    leave_unanswered(link, plug)
    plug.send(rtu(1, b"\x04\x08" + floats(1, 301)))

    def answer():
        assert plug.receive(len(request)) == request
        plug.send(b"\xff\x00" + rtu(2, b"\x04\x08" + floats(2, 302)))
        plug.send(rtu(1, b"\x04\x08" + floats(3, 303)))

    with ThreadPoolExecutor() as pool:
        answered = pool.submit(answer)
        assert read_when_up(link)[0].values == [3, 303]
        answered.result()


def test_a_unit_that_may_still_answer_is_not_asked_again(plug, link_to, monkeypatch):
    monkeypatch.setattr("modbus_config.client.rtu_channel.QUARANTINE", 1000)
    link = link_to(url_of(plug.path), bindings=bindings())
    leave_unanswered(link, plug)
    with pytest.raises(LinkError):
        link.read(soon(0.5))
    assert plug.receive(1, patience=0) == b""


def test_the_link_survives_its_port_coming_and_going(serve, link_to, closing, tmp_path):
    link = link_to(url_of(tmp_path / "a"))
    for _ in range(2):
        with pytest.raises(LinkError, match="serial port"):
            link.read(soon())
        cable = closing(Cable(tmp_path))
        rig = serve(plant=on(cable.ends[1]))
        assert read_when_up(link)[0].values == [1.25, 400.0]
        rig.close()
        cable.close()


def test_a_port_that_the_user_may_not_open_names_the_group(link_to, monkeypatch, tmp_path):
    def refuse(*_, **__):
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial.Serial, "open", refuse)  # root may open any real file
    with pytest.raises(LinkError, match=r"Permission denied.*dialout"):
        link_to(url_of(tmp_path / "a")).read(soon())


@pytest.mark.parametrize("stop_bits", [1, 2])
def test_silence_on_a_line_with_no_parity_and_one_stop_bit_asks_for_two(plug, link_to, stop_bits):
    link = link_to(f"{url_of(plug.path)}&stop_bits={stop_bits}", bindings=bindings())
    leave_unanswered(link, plug)
    with pytest.raises(LinkError, match="no reply on") as silence:
        link.read(soon(0.5))
    assert ("two stop bits" in str(silence.value)) == (stop_bits == 1)


@pytest.mark.parametrize("service", ["plant", "controller"])
def test_the_systemd_units_may_open_a_serial_port(service):
    unit = (ROOT / "deploy" / "systemd" / f"cstr-hil-{service}.service").read_text()
    settings = dict(line.split("=", 1) for line in unit.splitlines() if line[:1].isalpha())
    assert "dialout" in settings["SupplementaryGroups"].split()
    assert not {"PrivateDevices", "DevicePolicy", "DeviceAllow", "ProtectClock"} & settings.keys()
