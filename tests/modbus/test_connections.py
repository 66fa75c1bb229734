"""Order, caps and the server's life, on uvloop and on the standard event loop."""

import asyncio
import contextlib
import socket
import struct
import sys

import pytest

from cstr_core.errors import UserError
from tests.live.harness import wait_for
from tests.modbus import rig as rigs
from tests.modbus.rig import TAGS, Rig, floats, frame, read_pdu, write_pdu

READ_FLOW = read_pdu(3, 0, 2)


@pytest.fixture(params=[rigs.new_event_loop, asyncio.SelectorEventLoop], ids=["best", "standard"])
def serve(request, closing):
    return lambda **options: closing(Rig(new_loop=request.param, **options))


def connections_of(rig):
    return rig.server._running[0].connections


def test_requests_in_one_segment_are_answered_in_order(rig, client):
    async def suspend():
        await asyncio.sleep(0)

    rig.device.before_write = suspend
    pdus = [pdu for n in range(100) for pdu in (write_pdu(0, floats(n / 256)), READ_FLOW)]
    client.socket.sendall(b"".join(frame(pdu, 1, n) for n, pdu in enumerate(pdus)))
    client.socket.shutdown(socket.SHUT_WR)
    for n in range(100):
        assert client.receive() == (2 * n, 1, read_pdu(16, 0, 2))
        assert client.receive() == (2 * n + 1, 1, b"\x03\x04" + floats(n / 256))
    assert client.was_closed()


def test_a_request_in_pieces(rig, client, connect):
    other = connect(rig)
    for byte in frame(write_pdu(0, floats(0.5))):
        assert other.registers(3, 0, 2) == floats(0)  # also lets the server see the last byte
        client.socket.sendall(bytes([byte]))
    assert client.receive()[2] == read_pdu(16, 0, 2)
    assert rig.device.value("mv.flow") == 0.5


def test_a_suspended_write_holds_up_only_what_is_behind_it(rig, client, connect):
    waiting, release = rig.hold_writes()
    client.socket.sendall(frame(READ_FLOW) + frame(write_pdu(0, floats(0.5))) + frame(READ_FLOW))
    assert client.receive()[2][2:] == floats(0)
    wait_for(waiting.is_set)
    assert connect(rig).registers(3, 0, 2) == floats(0)
    release()
    assert client.receive()[2][0] == 16
    assert client.receive()[2][2:] == floats(0.5)


def test_samples_are_never_torn(rig, client):
    def advance(step):
        rig.device.update([float(step)] * len(TAGS))
        rig.event_loop.call_later(0.0005, advance, step + 1)

    rig.event_loop.call_soon_threadsafe(advance, 1)
    wait_for(lambda: rig.device.value("heartbeat"))
    seen = set()
    while len(seen) < 30:
        data = client.registers(4, 0, 122)
        [heartbeat] = struct.unpack_from(">I", data)
        assert data[40:44] == data[240:244] == floats(heartbeat)
        seen.add(heartbeat)


@pytest.mark.parametrize(
    "noise",
    [b"GET / HTTP/1.1\r\n\r\n", b"\0\1\0\0\xff\xff\1\3", b"\0\1\0\0\0\1\1", b"\0\1\0\0\0\0\1"],
)
def test_what_is_not_modbus_closes_that_connection(rig, client, connect, noise):
    client.socket.sendall(frame(READ_FLOW) + noise + frame(write_pdu(0, floats(0.5))))
    assert client.receive()[2][0] == 3
    assert client.was_closed()
    assert connect(rig).registers(3, 0, 2) == floats(0)


def test_a_client_that_never_reads_is_no_longer_read_from(rig, client, connect):
    client.registers(3, 0, 2)
    [connection] = connections_of(rig)
    request, sent = frame(read_pdu(4, 0, 120)), 0
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    client.socket.settimeout(0.01)

    def stopped():
        nonlocal sent
        with contextlib.suppress(TimeoutError):
            sent += client.socket.send((request * 1000)[sent % len(request) :])
        return not connection._reading and not connection._may_send.is_set()

    wait_for(stopped)
    other = connect(rig)
    for _ in range(200):  # each is a turn of the server's loop, in which it could answer more
        assert other.registers(3, 0, 2) == floats(0)
    assert len(connection._inbox) + connection._transport.get_write_buffer_size() < 410_000
    client.socket.settimeout(rigs.PATIENCE)
    for _ in range(sent // len(request)):
        assert len(client.receive()[2]) == 242


def test_abandoned_connections_lock_nobody_out_and_spare_the_writer(serve, connect):
    rig = serve(max_connections=8)
    scan = connect(rig)
    scan.ask(write_pdu(0, floats(0.5)))
    crowd = []
    for _ in range(200):
        crowd.append(connect(rig))
        crowd[-1].registers(3, 0, 2)
    assert len(connections_of(rig)) == 8
    assert all(client.was_closed() for client in crowd[:-7])
    for client in (scan, *crowd[-7:]):
        assert client.registers(3, 0, 2) == floats(0.5)


def test_an_idle_connection_is_closed_even_inside_a_request(serve, connect):
    rig = serve(idle_timeout="0.1 s")
    silent, halfway = connect(rig), connect(rig)
    with contextlib.suppress(ConnectionError):
        halfway.socket.sendall(frame(READ_FLOW)[:9])
    assert silent.was_closed()
    assert halfway.was_closed()
    wait_for(lambda: not connections_of(rig))


@pytest.mark.skipif(sys.platform == "win32", reason="Wine turns a reset into an orderly close")
def test_a_write_outlives_its_client_and_those_queued_behind_it_do_not(rig, client):
    waiting, release = rig.hold_writes()
    client.socket.sendall(frame(write_pdu(0, floats(0.5))) + frame(write_pdu(0, floats(0.25))))
    wait_for(waiting.is_set)
    [connection] = connections_of(rig)
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()
    wait_for(lambda: connection._lost)
    release()
    wait_for(lambda: not connections_of(rig))
    assert [changes for changes, _ in rig.device.writes] == [{"mv.flow": 0.5}]


def test_stop_does_not_wait_for_a_write_or_a_client(rig, client):
    waiting, _ = rig.hold_writes()
    client.socket.sendall(frame(write_pdu(0, floats(0.5))))
    wait_for(waiting.is_set)
    rig.run(rig.server.stop())
    assert client.was_closed()
    assert rig.device.writes == []


def test_a_busy_port_is_named(rig, serve):
    with pytest.raises(UserError, match=f"port {rig.port} is in use"):
        serve(port=rig.port)
