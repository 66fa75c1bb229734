"""However a client's bytes arrive, each request gets its reply, in order."""

import math
import socket
import threading

import pytest
from asyncua import ua

from opcua_config import caps, wire
from tests.links import soon
from tests.live.harness import wait_for
from tests.opcua.rig import PATIENCE, node
from tests.opcua.test_caps import VALUE, is_closed, scada


def a_read(nodes):
    asked = ua.ReadParameters(0, ua.TimestampsToReturn.Neither)
    asked.NodesToRead = [ua.ReadValueId(each, VALUE) for each in nodes]
    return wire.type_id("ReadRequest"), wire.encode(asked)


def a_write(value):
    item = ua.WriteValue(node("mv.flow"), VALUE, Value=ua.DataValue(ua.Variant(float(value))))
    return wire.type_id("WriteRequest"), wire.encode(ua.WriteParameters([item]))


def on_the_wire(channel, requests):
    """The bytes of the requests, which the test then sends in its own way."""
    chunks = []
    channel._send = lambda data, _: chunks.append(data)
    for request in requests:
        channel._request(*request, soon(), b"MSG")
    channel._socket.settimeout(PATIENCE)
    return b"".join(chunks)


def next_reply(channel, kind):
    whole = None
    while whole is None:
        channel._received = 0
        whole = channel._secure.unwrap(channel._chunk(soon()))
    return wire.decode(kind, wire.Incoming(whole[1]))


@pytest.mark.parametrize("piece", [1, 100, 10**6])
def test_requests_in_any_pieces_are_all_answered_after_the_client_ends(served, opened, piece):
    channel = opened(scada(served))
    pairs = [(a_write(value), a_read([node("mv.flow")])) for value in range(5)]
    data = on_the_wire(channel, [request for pair in pairs for request in pair])
    for start in range(0, len(data), piece):
        channel._socket.sendall(data[start : start + piece])
    channel._socket.shutdown(socket.SHUT_WR)
    for value in range(5):
        assert next_reply(channel, ua.WriteResponse).Results[0].is_good()
        assert next_reply(channel, ua.ReadResponse).Results[0].Value.Value == value
    assert is_closed(channel._socket)


def test_a_client_that_reads_no_replies_is_not_read_until_it_does(served, opened):
    channel, count = opened(scada(served)), 60
    (connection,) = served.server._connections
    transport = connection._transport
    transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
    request = a_read([ua.NodeId(ua.ObjectIds.OpcUa_BinarySchema), node("x" * 10_000)])
    sender = threading.Thread(
        target=channel._socket.sendall, args=[on_the_wire(channel, [request] * count)]
    )
    sender.start()
    wait_for(lambda: not (transport.is_reading() or connection._may_send.is_set()))
    waiting = served.background.call(transport.get_write_buffer_size)
    replies = [next_reply(channel, ua.ReadResponse) for _ in range(count)]
    sender.join()
    assert waiting < len(wire.encode(replies[0])) + 2 * caps.CHUNK_SIZE
    handles = [reply.ResponseHeader.RequestHandle for reply in replies]
    assert handles == list(range(handles[0], handles[0] + count))


def test_a_repeated_read_with_no_timestamps_follows_values_and_qualities(served, opened):
    channel = opened(scada(served))
    request = a_read([node("heartbeat"), node("mode"), node("ack.high"), node("pv.cb", 2)])

    def shown():
        results = wire.decode(list[ua.DataValue], wire.Incoming(channel.call(*request, soon())))
        assert not any(each.SourceTimestamp or each.ServerTimestamp for each in results)
        return [(each.Value.Value, each.StatusCode.name) for each in results]

    served.set({"heartbeat": 7, "mode": 1, "ack.high": 1})
    assert shown() == [(7, "Good"), (1, "Good"), (True, "Good"), (1.25, "Good")]
    for changes, expected in [
        ({"quality.cb": 1}, (1.25, "Uncertain")),
        ({"quality.cb": 2}, (None, "BadSensorFailure")),
        ({"quality.cb": 0, "pv.cb": math.nan}, (None, "BadWaitingForInitialData")),
        ({"pv.cb": 0.5}, (0.5, "Good")),
    ]:
        served.set(changes, loop=2)
        assert shown()[3] == expected
    served.set({"heartbeat": 2**32 + 5})
    assert shown()[0] == (5, "Good")
