import math
import socket
import subprocess
import sys

import pytest

from cstr_core.errors import UserError
from cstr_core.tags.link import LinkError
from cstr_core.tags.table import Quality, Refusal
from opcua_config import caps, wire
from opcua_config.client import channel
from opcua_config.client import link as link_module
from tests.links import free_port, read_when_up, soon
from tests.live.harness import wait_for
from tests.opcua.rig import link_to, plan_for

GOOD = Quality.GOOD


def test_all_loops_share_one_read_and_one_write(served, proxy_to):
    proxy = proxy_to(served.port)
    served.set({"pv.cb": 0.1 + 0.2, "time": 7}, loop=3)
    with link_to(plan_for(proxy.url, loops=3)) as link:
        readings = link.read(soon())
        assert link.write([[1, 2], None, [0.1 + 0.2, -4]], soon()) == [None] * 3
    assert readings == [([1.25, 0], [GOOD] * 2)] * 2 + [([0.1 + 0.2, 7], [GOOD] * 2)]
    assert [[changes for changes, _ in loop.writes] for loop in served.loops] == [
        [{"mv.flow": 1, "mv.heat": 2}],
        [],
        [{"mv.flow": 0.1 + 0.2, "mv.heat": -4}],
    ]
    messages = bytes(proxy.sent).split(b"MSGF")
    assert [m.count(b"pv.cb") for m in messages if b"pv.cb" in m] == [3]
    assert [m.count(b"mv.flow") for m in messages if b"mv.flow" in m] == [2]


def test_the_outputs_are_read_back_in_the_same_request(served, proxy_to):
    proxy = proxy_to(served.port)
    with link_to(plan_for(proxy.url, 2, None, ["pv.cb", "mv.flow"])) as link:
        link.write([None, [0.1 + 0.2, 2]], soon())
        assert [reading.values for reading in link.read(soon())] == [[1.25, 10], [1.25, 0.1 + 0.2]]
    [read] = [message for message in bytes(proxy.sent).split(b"MSGF") if b"pv.cb" in message]
    assert read.count(b"mv.flow") == 2


@pytest.mark.parametrize("quality", list(Quality))
def test_quality_arrives_unchanged(served, quality):
    served.set({"quality.cb": quality})
    with link_to(plan_for(served.url)) as link:
        [reading] = link.read(soon())
    assert reading.qualities == [quality, GOOD]
    assert math.isnan(reading.values[0]) == (quality >= Quality.BAD)


def test_one_loops_fault_leaves_the_others(served):
    served.loops[1].refusal = Refusal.WRONG_STATE
    with link_to(plan_for(served.url, loops=4)) as link:
        readings = link.read(soon())
        refusals = link.write([[1, 2], [1, 2], [1, math.nan], [1, 2]], soon())
    assert [reading.qualities[0] for reading in readings] == [GOOD] * 3 + [Quality.NO_LINK]
    assert refusals[0] is None
    assert "BadInvalidState" in refusals[1]
    assert "mv.heat" in refusals[2]
    assert "BadNodeIdUnknown" in refusals[3]
    assert not served.loops[2].writes


def test_starts_before_the_plant_and_follows_its_restart(serve):
    port = free_port()
    with link_to(plan_for(f"opc.tcp://127.0.0.1:{port}")) as link:
        with pytest.raises(LinkError, match="refused"):
            link.read(soon())
        first = serve(port=port)
        read_when_up(link)
        first.stop()
        with pytest.raises(LinkError):
            link.read(soon())
        serve(port=port).set({"pv.cb": 2})
        assert read_when_up(link)[0].values[0] == 2


def test_connecting_spans_calls_that_are_each_too_short_for_it(served, proxy_to):
    proxy = proxy_to(served.port)
    with link_to(plan_for(proxy.url)) as link:

        def logged_in():
            with pytest.raises(LinkError):
                link.read(soon(0))
            return wire.type_id("ActivateSessionRequest") in proxy.sent

        wait_for(logged_in)
        assert link.read(soon())[0].values[0] == 1.25


def test_a_late_reply_is_discarded_and_the_connection_kept(served, proxy_to):
    proxy = proxy_to(served.port)
    with link_to(plan_for(proxy.url)) as link:
        link.read(soon())
        connections = proxy.connections
        proxy.stall()

        def read_is_held_up():
            with pytest.raises(LinkError, match="no reply in time"):
                link.read(soon(0.05))
            return proxy.sent.count(b"pv.cb") == 2

        wait_for(read_is_held_up)
        with pytest.raises(LinkError, match="no reply in time"):
            link.write([[5, 5]], soon(0.05))
        proxy.resume()
        assert link.write([[6, 6]], soon()) == [None]
        served.set({"pv.cb": 3})
        assert link.read(soon())[0].values[0] == 3
    assert [changes["mv.flow"] for changes, _ in served.device.writes] == [6]
    assert proxy.connections == connections


def test_a_write_is_posted_without_waiting_and_its_receipt_tells(served, proxy_to):
    proxy = proxy_to(served.port)
    served.loops[0].refusal = Refusal.WRONG_STATE
    with link_to(plan_for(proxy.url)) as link:
        link.read(soon())
        proxy.stall()
        receipt = link.post([[1, 2]], soon())
        proxy.resume()
        assert "BadInvalidState" in receipt()[0]
        proxy.stall()
        with pytest.raises(LinkError, match="in time"):
            link.post([[1, 2]], soon(0.05))()


def test_a_black_holed_connection_is_replaced(served, proxy_to, monkeypatch):
    monkeypatch.setattr(link_module, "SILENCE_LIMIT", 0.2)
    proxy = proxy_to(served.port)
    with link_to(plan_for(proxy.url)) as link:
        read_when_up(link)
        proxy.stall()
        served.set({"pv.cb": 4})
        assert read_when_up(link, budget=0.25)[0].values[0] == 4
    assert proxy.connections >= 2


def test_no_write_is_sent_after_its_deadline(served):
    with link_to(plan_for(served.url)) as link:
        link.read(soon())
        with pytest.raises(LinkError):
            link.write([[1, 1]], soon(-1))
        assert link.write([[2, 2]], soon()) == [None]
    assert [changes["mv.flow"] for changes, _ in served.device.writes] == [2]


def test_an_idle_link_keeps_its_session_and_renews_its_keys(serve, proxy_to, tmp_path, monkeypatch):
    monkeypatch.setattr(link_module, "KEEP_ALIVE", 0.05)
    monkeypatch.setattr(channel, "TOKEN_LIFETIME", 0.3)
    proxy = proxy_to(serve(settings={"encryption": "required"}, state_dir=tmp_path).port)
    with link_to(plan_for(proxy.url), tmp_path) as link:
        read_when_up(link)
        connections = proxy.connections
        proxy.sent.clear()
        wait_for(lambda: proxy.sent.count(b"OPNF") >= 3 and proxy.sent.count(b"MSGF") >= 3)
        assert link.read(soon())[0].values[0] == 1.25
    assert proxy.connections == connections


def test_an_idle_link_is_never_the_silent_session_that_gives_way():
    assert 2 * link_module.KEEP_ALIVE < caps.SILENCE_BEFORE_GIVING_WAY


def test_another_kind_of_server_is_named():
    with (
        socket.create_server(("127.0.0.1", 0)) as other,
        link_to(plan_for(f"opc.tcp://127.0.0.1:{other.getsockname()[1]}")) as link,
    ):
        with pytest.raises(LinkError):
            link.read(soon(0))
        with other.accept()[0] as accepted:
            accepted.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            with pytest.raises(LinkError, match="not an OPC UA server"):
                link.read(soon())


@pytest.mark.parametrize(
    "url",
    [
        "",
        "plant:4840",
        "http://h:1",
        "opc.tcp://",
        "opc.tcp://h:x",
        "opc.tcp://h:70000",
        "opc.tcp://[",
        "opc.tcp://a..b",
        "opc.tcp://a b",
    ],
)
def test_a_bad_url_is_a_user_error(url):
    with pytest.raises(UserError, match="not an OPC UA URL"):
        link_to(plan_for(url))


@pytest.mark.parametrize("url", ["opc.tcp://shift:hunter2@127.0.0.1:1", "shift:hunter2/#@host"])
def test_a_password_in_the_url_is_refused_and_not_shown(url):
    with pytest.raises(UserError, match="CSTR_HIL_PLANT_PASSWORD") as refusal:
        link_to(plan_for(url))
    assert "hunter2" not in str(refusal.value)


def test_settings_and_node_ids_load_without_asyncua():
    code = (
        "import sys, opcua_config.settings, opcua_config.node_ids; print('asyncua' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
