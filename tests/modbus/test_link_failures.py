"""The link when the plant is slow, silent, gone or talking nonsense.

A call that ignored its deadline would hang these tests, since the peers never give in.
"""

import contextlib
import math
import random
import socket
import threading

import pytest

from cstr_core.errors import UserError
from cstr_core.tags.link import LinkError
from cstr_core.tags.table import Quality
from tests.links import free_port, read_when_up, soon
from tests.live.harness import wait_for
from tests.modbus.rig import bindings

BRIEF = 0.05


def reading_from(link):
    return read_when_up(link)[0].values


def fail_until(condition, call):
    """On a loaded machine a brief deadline can pass before anything is sent."""
    while not condition():
        with pytest.raises(LinkError):
            call()


@pytest.fixture
def link(foreign, link_to):
    link = link_to(foreign.url, bindings=bindings())
    link.read(soon())
    foreign.requests.clear()
    return link


def test_it_starts_before_the_plant_and_outlives_it(serve, link_to):
    port = free_port()
    link = link_to(f"modbus://127.0.0.1:{port}")
    for _ in range(2):
        with pytest.raises(LinkError, match=f"127.0.0.1:{port}"):
            link.read(soon())
        rig = serve(port=port)
        assert reading_from(link) == [1.25, 400.0]
        rig.close()


def test_a_connection_closed_between_scans_costs_no_scan(foreign, link):
    foreign.hang_up()
    assert link.read(soon())[0].values == pytest.approx([1.1, 387.3])
    foreign.hang_up()
    assert link.write([[0.5, 1.0]], soon()) == [None]
    assert len(foreign.connections) == 3


def test_a_late_reply_is_discarded(foreign, link):
    held = []
    foreign.tamper = lambda reply: held.append(reply) or b""
    with pytest.raises(LinkError, match="in time"):
        link.read(soon(0.5))
    wait_for(lambda: held)
    foreign.put("input", 100, "f", 2.0)
    foreign.tamper = lambda reply: held[0] + reply
    assert link.read(soon())[0].values[0] == 2.0
    assert len(foreign.connections) == 1


def test_a_silent_connection_is_replaced(foreign, link):
    foreign.tamper = lambda reply: b""
    fail_until(lambda: len(foreign.connections) > 1, lambda: link.read(soon(BRIEF)))
    foreign.tamper = None
    assert reading_from(link) == pytest.approx([1.1, 387.3])


@pytest.mark.parametrize("instead", [b"", None], ids=["silence", "hang-up"])
def test_an_unanswered_write_is_not_repeated(foreign, link, instead):
    foreign.tamper = lambda reply: instead if reply[7] == 16 else reply
    with pytest.raises(LinkError):
        link.write([[0.5, 1.0]], soon(0.5))
    wait_for(lambda: foreign.requests)
    reading_from(link)
    assert [request[1] for request in foreign.requests] == [16, 4]
    assert len(foreign.connections) == 2


def test_nothing_is_sent_after_the_deadline(foreign, link):
    with pytest.raises(LinkError):
        link.write([[0.5, 1.0]], soon(-0.001))
    link.read(soon())
    assert [request[1] for request in foreign.requests] == [4]


def test_loops_that_were_answered_count_when_another_stalls(serve, link_to):
    rig = serve(loops=2)
    _, release = rig.hold_writes(rig.loops[1])
    link = link_to(rig.url, loops=2)
    link.read(soon())
    taken, stalled = link.write([[0.5, 1.0]] * 2, soon(1.0))
    release()
    assert taken is None
    assert "no reply in time" in stalled


def test_a_write_is_posted_without_waiting_and_its_receipt_tells(serve, link_to):
    rig = serve()
    link = link_to(rig.url)
    link.read(soon())
    _, release = rig.hold_writes(rig.loops[0])
    receipt = link.post([[0.5, 1.0]], soon())
    release()
    assert receipt() == [None]
    _, release = rig.hold_writes(rig.loops[0])
    with pytest.raises(LinkError, match="in time"):
        link.post([[0.4, 1.0]], soon(BRIEF))()
    release()


def test_a_name_look_up_that_hangs(foreign, link_to, monkeypatch):
    resolve, answer, look_ups = socket.getaddrinfo, threading.Event(), []

    def slow(host, port, type, flags):
        if flags & socket.AI_NUMERICHOST:
            raise socket.gaierror
        look_ups.append(host)
        answer.wait()
        # The first address has nothing behind it, as ::1 often has for localhost.
        return resolve("127.0.0.1", free_port(), type=type) + resolve("127.0.0.1", port, type=type)

    monkeypatch.setattr(socket, "getaddrinfo", slow)
    link = link_to(f"modbus://plant.invalid:{foreign.port}", bindings=bindings())
    assert look_ups == []
    fail_until(lambda: look_ups, lambda: link.read(soon(BRIEF)))
    with pytest.raises(LinkError, match="look-up"):
        link.read(soon(BRIEF))
    answer.set()
    assert reading_from(link) == pytest.approx([1.1, 387.3])
    assert look_ups == ["plant.invalid"]


def test_a_connect_that_hangs(link_to, closing):
    # Once the backlog of a listener that never accepts is full, further connects get no answer.
    listener = closing(socket.create_server(("127.0.0.1", 0), backlog=0))
    for _ in range(4):
        filler = closing(socket.socket())
        filler.setblocking(False)
        filler.connect_ex(listener.getsockname())
    link = link_to(f"modbus://127.0.0.1:{listener.getsockname()[1]}")
    with pytest.raises(LinkError, match="cannot connect"):
        link.read(soon(0.3))


def test_a_web_server_is_not_a_plant(foreign, link):
    foreign.tamper = lambda reply: b"HTTP/1.1 400 Bad Request\r\n\r\n"
    with pytest.raises(LinkError, match="not Modbus"):
        link.read(soon())


def test_a_reply_of_the_wrong_shape_is_never_a_reading(foreign, link):
    chance = random.Random(2)

    def mangle(reply):
        pdu = chance.choice([b"\x04", b"\x04\x08", b"\x03\x08", b"\x84"])
        pdu += chance.randbytes(chance.choice([0, 1, 2, 6, 10, 200]))
        return reply[:4] + (len(pdu) + 1).to_bytes(2) + reply[6:7] + pdu

    foreign.tamper = mangle
    for _ in range(100):
        with contextlib.suppress(LinkError):
            assert min(link.read(soon())[0].qualities) >= Quality.BAD
    foreign.tamper = None
    assert all(map(math.isfinite, link.read(soon())[0].values))


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("127.0.0.1:1502", "write modbus://HOST:PORT"),
        ("modbus://", "write modbus://HOST:PORT"),
        ("modbus://:1502", "write modbus://HOST:PORT"),
        ("modbus://localhost:1502/3", r"\?unit=N"),
        ("modbus://localhost:99999", "port must be"),
        ("modbus://localhost:x", "port must be"),
        ("modbus://[::1", "IPv6"),
        ("modbus://localhost:1502?unit=256", "from 0 to 255"),
        ("modbus://localhost:1502?unit=one", "from 0 to 255"),
        ("modbus://localhost:1502?unit=1&unit=2", "twice"),
        ("modbus://localhost:1502?unit_id=1", "did you mean 'unit'"),
        ("modbus://me:secret@localhost", "^the plant's URL has a login, and Modbus has none$"),
        ("modbus+rtu://COM3?unit=0", "from 1 to 247"),
        ("modbus+rtu://COM3?baudrate=9600", "did you mean 'baud'"),
        ("modbus+rtu://COM3?baud=fast", "URL.*baud: must be a valid integer"),
        ("modbus+rtu://COM3?parity=evn", "did you mean 'even'"),
    ],
)
def test_a_bad_url(link_to, url, message):
    with pytest.raises(UserError, match=message):
        link_to(url)
