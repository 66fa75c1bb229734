"""Devices that are busy, deaf after a reply, short of functions, or that report a broken sensor."""

import math
import time
from itertools import cycle, pairwise

import pytest

from cstr_core.tags import link as link_module
from cstr_core.tags.link import Deadlines, LinkError
from cstr_core.tags.table import Quality
from modbus_config.client import probe as probe_module
from modbus_config.client import requester
from modbus_config.client.link import open_link
from tests.links import soon
from tests.live.harness import wait_for
from tests.modbus.foreign_server import IGNORE
from tests.modbus.rig import bindings, plan_for, settings_of
from tests.modbus.test_probe import problems

BUSY = 6


@pytest.fixture
def with_gap(foreign, closing):
    plan = plan_for(foreign.url, bindings=bindings())
    return lambda gap: closing(open_link(plan, settings_of(request_gap=gap)))


def test_the_gap_is_left_before_reads_writes_and_further_tries(foreign, with_gap):
    arrivals, codes = [], iter([None, BUSY, None, None])
    foreign.intercept = lambda *_: arrivals.append(time.monotonic()) or next(codes)
    link = with_gap("60 ms")
    link.read(soon())
    assert link.write([[0.5, 1.0]], soon()) == [None]
    link.read(soon())
    assert len(arrivals) == 4
    assert min(later - earlier for earlier, later in pairwise(arrivals)) > 0.04


def test_a_gap_that_is_longer_than_the_time_out_is_named_and_nothing_is_sent(foreign, with_gap):
    with pytest.raises(LinkError, match=r"request_gap .* make controller\.link\.timeout longer"):
        with_gap("1 h").write([[0.5, 1.0]], soon())
    assert foreign.requests == []


def test_a_busy_device_is_asked_again_and_the_reads_stay_together(foreign, link_to):
    codes = cycle([BUSY, BUSY, None])
    foreign.intercept = lambda *_: next(codes)
    link = link_to(foreign.url, bindings=bindings())
    for _ in range(2):
        assert link.read(soon())[0].values == pytest.approx([1.1, 387.3])
        assert link.write([[0.5, 1.0]], soon()) == [None]
    assert [request[1:] for request in foreign.requests] == (
        [(4, 100, 4)] * 3 + [(16, 200, 4)] * 3
    ) * 2
    assert "busy just after a reply" in link.advice[0]


@pytest.mark.parametrize("code", [4, 5, BUSY, 11])
def test_a_refusal_that_passes_does_not_split_the_reads_for_good(
    foreign, link_to, code, monkeypatch
):
    monkeypatch.setattr(requester, "_FIRST_PAUSE", 1000)
    link = link_to(foreign.url, bindings=bindings())
    foreign.intercept = lambda *_: code
    try:
        assert link.read(soon())[0].qualities == [Quality.BAD] * 2
        cause = link.faults["pv.cb"]
    except LinkError as error:
        cause = str(error)
    assert f"exception {code:02X}" in cause
    foreign.intercept = None
    foreign.requests.clear()
    assert link.read(soon())[0].qualities == [Quality.GOOD] * 2
    assert foreign.requests == [(1, 4, 100, 4)]


def test_a_write_is_not_tried_again_after_its_deadline(foreign, link_to, monkeypatch):
    """The process is frozen in its pause, and the device would take the write by then."""
    deadline, codes = soon(0.5), iter([BUSY, None])
    link = link_to(foreign.url, bindings=bindings())
    foreign.intercept = lambda *_: next(codes)
    monkeypatch.setattr(
        requester,
        "sleep_until",
        lambda _: foreign.requests and wait_for(lambda: soon(0) > deadline),
    )
    try:
        [refusal] = link.write([[0.5, 1.0]], deadline)
    except LinkError as error:
        refusal = error
    assert refusal
    assert foreign.get("holding", 200, "f") == 0


def test_each_request_gets_a_time_out_but_a_freeze_buys_none(monkeypatch):
    now = 100.0
    monkeypatch.setattr(link_module, "monotonic", lambda: now)
    slow, frozen = Deadlines(101, most=3), Deadlines(101, most=3)
    taken = []
    for now in (100, 100.75, 101.5, 102.25, 103):  # noqa: B007
        taken.append(slow.take())
    assert taken == [101, 101.75, 102.5, 103, 103]
    assert [frozen.take(), frozen.take()] == [101, 102]


def test_the_probe_finds_the_gap_that_a_deaf_device_needs(foreign, monkeypatch):
    monkeypatch.setattr(probe_module, "_GAPS_TO_TRY", (0.3,))
    monkeypatch.setattr(probe_module, "_SHORTEST_TRIAL", 1.0)
    heard = [-math.inf]

    def deaf(*_):
        if time.monotonic() < heard[0] + 0.25:
            return IGNORE
        heard[0] = time.monotonic()
        return None

    foreign.intercept = deaf
    found = problems(foreign.url, bindings=bindings())
    assert list(found) == ["modbus.request_gap"]
    assert "too soon after its last reply" in found["modbus.request_gap"]
    assert 'modbus.request_gap = "300 ms"' in found["modbus.request_gap"]


def test_one_lost_frame_is_not_taken_for_deafness(foreign, monkeypatch):
    foreign.intercept = lambda *_: IGNORE if len(foreign.requests) == 2 else None
    monkeypatch.setattr(probe_module, "_SHORTEST_TRIAL", 2.0)
    assert problems(foreign.url, bindings=bindings()) == {}


@pytest.mark.parametrize(("kind", "code"), [("float64", "d"), ("int32", "i")])
def test_what_cannot_be_sent_in_pieces_is_refused_and_its_neighbour_is_written(
    foreign, link_to, kind, code
):
    foreign.intercept = lambda function, _: 1 if function == 16 else None
    foreign.put("holding", 202, code, 15)
    link = link_to(foreign.url, bindings=bindings(heat={"type": kind}))
    [refusal] = link.write([[0.5, 16.0]], soon())
    assert f"refuses function 16, without which the {kind} of mv.heat" in refusal
    assert (foreign.get("holding", 200, "f"), foreign.get("holding", 202, code)) == (0.5, 15)


@pytest.mark.parametrize(
    ("binding", "code", "raw"),
    [
        ({"type": "int16", "fault_values": [32767, 0x8000]}, "h", -32768),
        ({"type": "uint16", "fault_values": [32767, 0x8000]}, "h", -32768),
        ({"type": "uint16", "fault_values": [-32768]}, "H", 0x8000),
        ({"type": "int16", "fault_values": [32767, 0x8000]}, "h", 32767),
        ({"type": "int32", "word_order": "CDAB", "fault_values": [0x80000000]}, "i", -(2**31)),
        ({"fault_values": [-999.9]}, "f", -999.9),
        ({"type": "uint16", "bit": 0, "fault_values": [0xFFFF]}, "H", 0xFFFF),
    ],
)
def test_a_fault_value_is_a_bad_signal_for_as_long_as_it_stands(
    foreign, link_to, binding, code, raw
):
    plan, order = bindings(cb=binding | {"scale": 1e-5}), binding.get("word_order", "ABCD")
    link = link_to(foreign.url, bindings=plan)
    foreign.put("input", 100, code, raw, order)
    [reading] = link.read(soon())
    assert math.isnan(reading.values[0])
    assert reading.qualities == [Quality.BAD, Quality.GOOD]
    cause = problems(foreign.url, bindings=plan)["pv.cb"]
    assert cause.startswith("the device reports a broken sensor")
    assert link.faults["pv.cb"].endswith(cause)
    foreign.put("input", 100, code, 1, order)
    assert link.read(soon())[0].values[0] == 1e-5
    assert link.faults == {}
