import contextlib
import gc
import random
import socket
import struct
import sys

import pytest
from asyncua import ua
from asyncua.crypto.security_policies import SecurityPolicyNone
from structlog.testing import capture_logs

from opcua_config import caps, wire
from opcua_config.client.channel import Channel, ChannelError
from opcua_config.client.login import Login
from opcua_config.settings import OpcUaSettings
from opcua_config.status import StatusError
from tests.links import PATIENCE, read_when_up, soon
from tests.live.harness import wait_for
from tests.opcua.rig import TAGS, link_to, node, plan_for

VALUE = ua.AttributeIds.Value


def bare_channel(served):
    return Channel(served.url, ("127.0.0.1", served.port), SecurityPolicyNone())


def scada(served):
    """A logged-in channel that is not a controller's, and that sends only what it is told to."""
    channel = bare_channel(served)
    try:
        created = channel.ask("CreateSession", ua.CreateSessionParameters(), ua.CreateSessionResult)
        channel.token = created.AuthenticationToken.to_binary()
        channel.ask("ActivateSession", ua.ActivateSessionParameters(), ua.ActivateSessionResult)
    except StatusError:
        channel.abort()
        raise
    return channel


def subscribe(channel, nodes):
    asked = ua.CreateSubscriptionParameters(0.0, 10**9, 10**9)
    created = channel.ask("CreateSubscription", asked, ua.CreateSubscriptionResult)
    wishes = ua.MonitoringParameters(QueueSize=10**9)
    items = [
        ua.MonitoredItemCreateRequest(ua.ReadValueId(n, VALUE), ua.MonitoringMode.Reporting, wishes)
        for n in nodes
    ]
    asked = ua.CreateMonitoredItemsParameters(created.SubscriptionId, ItemsToCreate=items)
    return created, channel.ask("CreateMonitoredItems", asked, list[ua.MonitoredItemCreateResult])


def read(channel, nodes):
    asked = ua.ReadParameters(NodesToRead=[ua.ReadValueId(each, VALUE) for each in nodes])
    return channel.ask("Read", asked, list[ua.DataValue])


def is_closed(peer):
    peer.settimeout(PATIENCE)
    with contextlib.suppress(ConnectionError):
        while peer.recv(65536):
            pass
    return True


def test_200_clients_that_vanish_while_subscribed_leave_memory_level(served):
    def vanish(count):
        for number in range(count):
            channel = scada(served)
            subscribe(channel, [node(tag.name) for tag in TAGS])
            channel.abort()
            served.set({"pv.cb": number})
        wait_for(lambda: len(served.server._connections) == 1)
        assert read_when_up(link)[0].values[0] == count - 1
        gc.collect()
        return sys.getallocatedblocks()

    with link_to(plan_for(served.url)) as link:
        read_when_up(link)
        before = vanish(OpcUaSettings().max_sessions)  # that many wait for their clients
        # One subscription that stayed would be over 30 blocks.
        assert vanish(200) - before < 200 * 5


def test_200_clients_that_fall_silent_never_lock_out_a_controller(serve, opened, monkeypatch):
    monkeypatch.setattr(caps, "SILENCE_BEFORE_GIVING_WAY", 0)
    served = serve(settings={"max_sessions": 20})
    for _ in range(200):
        subscribe(opened(scada(served)), [node("pv.cb")])
    wait_for(lambda: len(served.server._connections) == 20)
    monkeypatch.setattr(caps, "SILENCE_BEFORE_GIVING_WAY", 600)
    with pytest.raises(StatusError, match="BadTooManySessions"):
        scada(served)
    with link_to(plan_for(served.url)) as link:
        assert link.write([[1, 2]], soon()) == [None]


def test_parked_sockets_make_way_and_leave_sessions_alone(served, opened, monkeypatch):
    monkeypatch.setattr(caps, "CONNECTIONS_BEFORE_LOGIN", 5)
    working = opened(scada(served))
    with contextlib.ExitStack() as stack:
        address = ("127.0.0.1", served.port)
        parked = [stack.enter_context(socket.create_connection(address)) for _ in range(8)]
        assert all(is_closed(peer) for peer in parked[:3])
        assert read(opened(scada(served)), [node("pv.cb")])[0].Value.Value == 1.25
        assert read(working, [node("pv.cb")])[0].Value.Value == 1.25
        monkeypatch.setattr(caps, "TIME_TO_LOG_IN", 0)
        assert is_closed(parked[-1])


def test_a_silent_session_times_out(served, opened, monkeypatch):
    monkeypatch.setattr(caps, "SHORTEST_SESSION_TIMEOUT", 0.1)
    monkeypatch.setattr(caps, "LONGEST_SESSION_TIMEOUT", 0.1)
    assert is_closed(opened(scada(served))._socket)


def test_subscriptions_and_items_are_capped_and_given_back(served, opened, monkeypatch):
    monkeypatch.setattr(caps, "ITEMS_PER_SESSION", 3)
    monkeypatch.setattr(caps, "ITEMS_PER_SERVER", 5)

    def granted(channel):
        created, items = subscribe(channel, [node("pv.cb")] * 4)
        assert created.RevisedPublishingInterval == 50
        assert created.RevisedLifetimeCount * 0.05 <= caps.LONGEST_SESSION_TIMEOUT
        assert items[-1].StatusCode.name == "BadTooManyMonitoredItems"
        return sum(item.RevisedQueueSize for item in items)

    first, second = opened(scada(served)), opened(scada(served))
    assert [granted(first), granted(second)] == [3, 2]
    first.call(wire.type_id("CloseSessionRequest"), b"\x00", soon())
    assert granted(second) == 1
    for _ in range(caps.SUBSCRIPTIONS_PER_SESSION - 2):
        granted(second)
    with pytest.raises(StatusError, match="BadTooManySubscriptions"):
        granted(second)


def test_unacknowledged_messages_are_capped_and_can_be_sent_again(served, opened, monkeypatch):
    monkeypatch.setattr(caps, "UNACKNOWLEDGED_PER_SESSION", 4)
    channel = opened(scada(served))
    created, _ = subscribe(channel, [node("time")])
    for second in range(1, 8):
        served.set({"time": second})
        published = channel.ask("Publish", ua.PublishParameters(), ua.PublishResult)
    assert published.AvailableSequenceNumbers == [4, 5, 6, 7]
    again = channel.ask(
        "Republish", ua.RepublishParameters(created.SubscriptionId, 5), ua.NotificationMessage
    )
    assert again.NotificationData[0].MonitoredItems[0].Value.Value.Value == 5
    with pytest.raises(StatusError, match="BadMessageNotAvailable"):
        channel.ask(
            "Republish", ua.RepublishParameters(created.SubscriptionId, 3), ua.NotificationMessage
        )


def test_request_and_response_sizes_are_capped(served, opened):
    channel = opened(scada(served))
    assert len(read(channel, [node("pv.cb")] * caps.NODES_PER_REQUEST)) == caps.NODES_PER_REQUEST
    with pytest.raises(StatusError, match="BadTooManyOperations"):
        read(channel, [node("pv.cb")] * (caps.NODES_PER_REQUEST + 1))
    with pytest.raises(StatusError, match="BadResponseTooLarge"):
        read(channel, [ua.NodeId(ua.ObjectIds.OpcUa_BinarySchema)] * 1000)
    with pytest.raises((ChannelError, ConnectionError)):
        read(channel, [node("x" * caps.REQUEST_SIZE)])
    long_url = ua.GetEndpointsParameters("x" * caps.REQUEST_SIZE_BEFORE_LOGIN)
    with pytest.raises((ChannelError, ConnectionError)):
        opened(bare_channel(served)).ask("GetEndpoints", long_url, list[ua.EndpointDescription])


@pytest.mark.parametrize(
    "start", [b"HELF\xff\xff\xff\x7f", b"HELF\0\0\0\0", b"MSGF\x20\0\0\0", b"GET / HT"]
)
def test_a_bad_header_ends_the_connection_without_waiting_for_more(served, start):
    with socket.create_connection(("127.0.0.1", served.port), PATIENCE) as peer:
        peer.sendall(start)
        assert peer.recv(4) == b"ERRF"


@pytest.mark.parametrize(
    "variant",
    [
        b"\x80\xff\xff\xff\x7f",
        b"\x8c\xff\xff\xff\x7f\xfc\xff\xff\xff",
        b"\xcb" + struct.pack("<4i", 0, 2, 1000, 1000),
    ],
    ids=["nulls", "strings of negative length", "an empty matrix"],
)
def test_a_few_bytes_cannot_declare_a_vast_value(served, opened, variant):
    item = node("mv.flow").to_binary() + struct.pack("<Ii", VALUE, -1) + b"\x01" + variant
    with pytest.raises(StatusError, match="BadDecodingError"):
        opened(scada(served)).call(wire.type_id("WriteRequest"), wire.array([item]), soon())


def test_damaged_requests_get_a_status_and_never_an_internal_error(served, opened):
    channel = opened(Login(served.url, OpcUaSettings(), None).connect())
    created, _ = subscribe(channel, [node("pv.cb")])
    target, name = ua.ReadValueId(node("pv.cb"), VALUE), ua.QualifiedName("loop1", 2)
    watch = ua.MonitoringParameters(Filter=ua.DataChangeFilter(DeadbandType=1, DeadbandValue=1.0))
    path = ua.RelativePath([ua.RelativePathElement(ua.NodeId(33), False, True, name)])
    acknowledge = ua.NodeId(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge)
    arguments = [ua.Variant(b"id"), ua.Variant(ua.LocalizedText("seen"))]
    requests = {
        "GetEndpoints": ua.GetEndpointsParameters(served.url),
        "Read": ua.ReadParameters(NodesToRead=[target]),
        "Write": ua.WriteParameters(
            [ua.WriteValue(node("mv.flow"), VALUE, Value=ua.DataValue(1.0))]
        ),
        "Browse": ua.BrowseParameters(NodesToBrowse=[ua.BrowseDescription(node("pv.cb"))]),
        "TranslateBrowsePathsToNodeIds": ua.TranslateBrowsePathsToNodeIdsParameters(
            [ua.BrowsePath(ua.NodeId(85), path)]
        ),
        "HistoryRead": ua.HistoryReadParameters(
            ua.ReadRawModifiedDetails(False), NodesToRead=[ua.HistoryReadValueId(node("pv.cb"))]
        ),
        "Call": ua.CallParameters(
            [ua.CallMethodRequest(node("alarm.high"), acknowledge, arguments)]
        ),
        "ModifySubscription": ua.ModifySubscriptionParameters(created.SubscriptionId, 100.0),
        "CreateMonitoredItems": ua.CreateMonitoredItemsParameters(
            created.SubscriptionId,
            ItemsToCreate=[ua.MonitoredItemCreateRequest(target, RequestedParameters=watch)],
        ),
    }
    chance, outcomes = random.Random(7), set()
    with capture_logs() as logs:
        for service, parameters in requests.items():
            for _ in range(150):
                body = bytearray(wire.encode(parameters))
                at, width = chance.randrange(len(body)), chance.choice([1, 1, 4])
                body[at : at + width] = (
                    bytes([chance.choice([0, 255, chance.randrange(256)])]) * width
                )
                try:
                    channel.call(wire.type_id(f"{service}Request"), bytes(body), soon())
                    outcomes.add("Good")
                except StatusError as error:
                    outcomes.add(str(error))
    assert {"Good", "BadDecodingError"} <= outcomes
    assert not [entry for entry in logs if entry["log_level"] == "error"]
    assert 0 <= served.device.value("mv.flow") <= 60.2
