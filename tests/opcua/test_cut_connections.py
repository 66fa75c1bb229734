"""Sessions that outlive their sockets, on our server and from our client."""

import asyncio
import threading

import pytest
from asyncua import ua

from cstr_core.tags.link import LinkError
from opcua_config import caps
from opcua_config.certificates import CLIENT, CertificateStore
from opcua_config.client import channel as channel_module
from opcua_config.client.login import Login, RefusedError
from opcua_config.server.connection import Connection
from opcua_config.settings import OpcUaSettings
from opcua_config.status import StatusError
from tests.links import read_when_up, soon
from tests.live.harness import wait_for
from tests.opcua.rig import link_to, node, plan_for, users
from tests.opcua.test_caps import bare_channel, read, scada, subscribe
from tests.opcua.test_security import log_in_as


def reactivated(served, token):
    channel = bare_channel(served)
    channel.token = token
    try:
        channel.ask("ActivateSession", ua.ActivateSessionParameters(), ua.ActivateSessionResult)
    except StatusError:
        channel.abort()
        raise
    return channel


def publish(channel):
    return channel.ask("Publish", ua.PublishParameters(), ua.PublishResult)


@pytest.mark.parametrize("is_noticed", [True, False])
def test_a_subscription_carries_on_and_a_lost_message_can_be_had_again(served, opened, is_noticed):
    first = opened(scada(served))
    created, _ = subscribe(first, [node("time")])
    publish(first)
    if is_noticed:
        first.abort()
        wait_for(lambda: not served.server._connections)
    served.set({"time": 7})
    second = opened(reactivated(served, first.token))
    published = publish(second)
    assert (
        published.NotificationMessage.NotificationData[0].MonitoredItems[0].Value.Value.Value == 7
    )
    assert (published.SubscriptionId, published.AvailableSequenceNumbers) == (
        created.SubscriptionId,
        [1, 2],
    )
    if not is_noticed:
        with pytest.raises(StatusError, match="BadSessionIdInvalid"):
            read(first, [node("time")])


def test_it_ends_at_its_timeout_and_its_first_activation_is_on_its_own_channel(
    served, opened, monkeypatch
):
    first = opened(bare_channel(served))
    created = first.ask("CreateSession", ua.CreateSessionParameters(), ua.CreateSessionResult)
    with pytest.raises(StatusError, match="BadSessionIdInvalid"):
        reactivated(served, created.AuthenticationToken.to_binary())
    monkeypatch.setattr(caps, "SHORTEST_SESSION_TIMEOUT", 0.1)
    monkeypatch.setattr(caps, "LONGEST_SESSION_TIMEOUT", 0.1)
    lost = scada(served)
    lost.abort()
    wait_for(lambda: not served.server._sessions._active)
    with pytest.raises(StatusError, match="BadSessionIdInvalid"):
        reactivated(served, lost.token)


def test_one_with_no_connection_gives_way_to_newcomers_and_their_items(serve, opened, monkeypatch):
    monkeypatch.setattr(caps, "ITEMS_PER_SERVER", 4)
    served = serve(settings={"max_sessions": 2})
    for count in (0, 0, 0, 4):
        lost = scada(served)
        subscribe(lost, [node("time")] * max(count, 1))
        lost.abort()
        wait_for(lambda: not served.server._connections)
    _, items = subscribe(opened(scada(served)), [node("time")] * 4)
    assert all(item.StatusCode.is_good() for item in items)


def test_a_subscription_that_has_expired_says_so(served, opened, monkeypatch):
    monkeypatch.setattr(caps, "SHORTEST_SESSION_TIMEOUT", 0.1)
    channel = opened(scada(served))
    asked = ua.CreateSubscriptionParameters(50.0, 3, 1)
    created = channel.ask("CreateSubscription", asked, ua.CreateSubscriptionResult)
    (subscriber,) = served.server._sessions._subscriptions._subscribers.values()
    wait_for(lambda: subscriber.farewells)
    published = publish(channel)
    assert published.SubscriptionId == created.SubscriptionId
    assert published.NotificationMessage.NotificationData[0].Status.name == "BadTimeout"
    with pytest.raises(StatusError, match="BadNoSubscription"):
        publish(channel)


@pytest.mark.parametrize("other", ["user", "certificate", "policy", None])
def test_only_the_same_user_and_certificate_take_a_session_over(
    serve, opened, tmp_path, monkeypatch, other
):
    own, foreign = tmp_path / "own", tmp_path / "foreign"
    served = serve(users=users(), settings={"encryption": "optional"}, state_dir=own)
    stores = [CertificateStore(folder) for folder in (own, foreign)]
    (own / "opcua" / "trusted" / "other.der").write_bytes(stores[1].identity(CLIENT).der)
    (foreign / "opcua" / "trusted" / "server.der").write_bytes(stores[0].identity("controller").der)
    log_in_as(monkeypatch, "shift")
    first = Login(served.url, OpcUaSettings(encryption="required"), own)
    token = opened(first.connect()).token
    log_in_as(monkeypatch, "guest" if other == "user" else "shift")
    settings = OpcUaSettings(encryption="off" if other == "policy" else "required")
    second = Login(served.url, settings, foreign if other == "certificate" else own)
    second._session = first._session
    assert (opened(second.connect()).token == token) == (other is None)


def test_a_client_must_be_the_application_that_its_certificate_names(serve, tmp_path, monkeypatch):
    served = serve(settings={"encryption": "required"}, state_dir=tmp_path)
    monkeypatch.setattr("opcua_config.client.login.application_uri", lambda _: "urn:somebody:else")
    with pytest.raises((StatusError, RefusedError), match="BadCertificateUriInvalid"):
        Login(served.url, OpcUaSettings(), tmp_path).connect()


@pytest.mark.parametrize("encryption", ["off", "required"])
def test_our_client_takes_up_its_own_session_again(serve, proxy_to, tmp_path, encryption):
    served = serve(settings={"encryption": encryption}, state_dir=tmp_path)
    proxy = proxy_to(served.port)
    with link_to(plan_for(proxy.url), tmp_path, encryption=encryption) as link:
        read_when_up(link)
        sessions = set(served.server._sessions._active)
        for _ in range(3):
            proxy.cut()
            with pytest.raises(LinkError):
                link.read(soon())
            read_when_up(link)
        assert set(served.server._sessions._active) == sessions


@pytest.mark.parametrize("encryption", ["off", "required"])
def test_scans_go_on_while_a_key_renewal_takes_its_time(serve, tmp_path, monkeypatch, encryption):
    monkeypatch.setattr(channel_module, "TOKEN_LIFETIME", 0.3)
    renew, asked, may_answer = Connection._open, threading.Semaphore(0), threading.Event()

    async def slowly(connection, *request):
        asked.release()
        await asyncio.to_thread(may_answer.wait)
        may_answer.clear()
        renew(connection, *request)

    def open_or_renew(connection, *request):
        if not connection._secure.is_open():
            return renew(connection, *request)
        return tasks.append(asyncio.create_task(slowly(connection, *request)))

    tasks = []
    monkeypatch.setattr(Connection, "_open", open_or_renew)
    served = serve(settings={"encryption": encryption}, state_dir=tmp_path)
    with link_to(plan_for(served.url), tmp_path, encryption=encryption) as link:
        read_when_up(link)
        connections = set(served.server._connections)
        try:
            for _ in range(3):
                wait_for(lambda: link.read(soon()) and asked.acquire(blocking=False))
                assert [link.write([[1, 2]], soon()) for _ in range(5)] == [[None]] * 5
                may_answer.set()
            assert served.server._connections == connections
        finally:
            monkeypatch.setattr(may_answer, "clear", lambda: None)
            may_answer.set()
