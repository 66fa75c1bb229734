"""The link against our own plant."""

import math

import pytest

from cstr_core.tags.link import LinkError
from cstr_core.tags.table import Quality, Refusal, WriteRefusedError
from modbus_config.client.batches import WORD_ORDERS
from tests.links import soon


@pytest.mark.parametrize("order", WORD_ORDERS)
def test_reads_and_writes_in_every_word_order(serve, link_to, order):
    rig = serve(word_order=order)
    rig.device.set({"time_exact": 1e6 + 1e-3, "heartbeat": 70000, "quality.cb": Quality.STALE})
    link = link_to(rig.url, order, reads=("pv.cb", "pv.temperature", "time_exact", "heartbeat"))
    [reading] = link.read(soon())
    assert reading.values == [1.25, 400.0, 1e6 + 1e-3, 70000]
    assert reading.qualities == [Quality.STALE, Quality.GOOD, Quality.GOOD, Quality.GOOD]
    assert link.write([[0.3, -12.5]], soon()) == [None]
    assert [changes for changes, _ in rig.device.writes] == [{"mv.flow": 0.3, "mv.heat": -12.5}]


@pytest.mark.parametrize("order", ["CDAB", "BADC", "DCBA"])
def test_a_wrong_word_order_names_the_right_one_and_writes_nothing(serve, link_to, order):
    rig = serve(word_order=order)
    link = link_to(rig.url)
    with pytest.raises(LinkError, match=f'word_order = "{order}"'):
        link.write([[0.5, 8.0]], soon())
    with pytest.raises(LinkError, match=f'word_order = "{order}"'):
        link.read(soon())
    assert rig.device.writes == []


@pytest.mark.parametrize(
    ("change", "message"),
    [({"map_version": 2}, "map version 2"), ({"test_float": 0}, "needs bindings")],
)
def test_another_map_is_noticed_while_running(rig, link_to, change, message):
    link = link_to(rig.url)
    link.read(soon())
    rig.device.set(change)
    with pytest.raises(LinkError, match=message):
        link.read(soon())
    with pytest.raises(LinkError, match=message):
        link.write([[0.5, 8.0]], soon())


def test_a_command_at_its_limit_is_taken_and_reads_back_inside_it(rig, link_to):
    link = link_to(rig.url, reads=("applied.flow", "mv.flow"))
    assert link.write([[0.6, 100.0]], soon()) == [None]
    assert 0.6 - 1e-7 < rig.device.value("mv.flow") <= 0.6
    rig.device.set({"applied.flow": 0.6, "mv.flow": 0.25})
    assert link.read(soon())[0].values == [0.6, 0.25]


@pytest.mark.parametrize("value", [math.nan, math.inf, 0.61, -1e-9])
def test_a_bad_command_is_never_sent(rig, link_to, value):
    [refusal] = link_to(rig.url).write([[value, 1.0]], soon())
    assert "mv.flow" in refusal
    assert "outside 0 to 0.6" in refusal
    assert rig.device.writes == []


@pytest.mark.parametrize("change", [{"pv.cb": math.nan}, {"pv.cb": 1e300}, {"quality.cb": 77}])
def test_what_makes_no_sense_is_bad(rig, link_to, change):
    rig.device.set(change)
    assert link_to(rig.url).read(soon())[0].qualities == [Quality.BAD, Quality.GOOD]


def test_every_loop_has_its_own_values(serve, link_to):
    rig = serve(loops=247)
    for device in rig.loops:
        device.set({"pv.cb": device.loop / 64})
    link = link_to(rig.url, loops=247)
    assert [reading.values[0] for reading in link.read(soon())] == [n / 64 for n in range(1, 248)]
    outputs = [None if n == 5 else [0.5, n / 4] for n in range(247)]
    assert link.write(outputs, soon()) == [None] * 247
    assert [d.value("mv.heat") for d in rig.loops] == [0 if n == 5 else n / 4 for n in range(247)]


def test_one_loop_fails_alone(serve, link_to):
    async def refuse():
        raise WriteRefusedError(Refusal.UNAVAILABLE, "busy")

    rig = serve(loops=2)
    rig.loops[0].before_write = refuse
    link = link_to(rig.url, loops=3)
    readings = link.read(soon())
    assert [r.qualities[0] for r in readings] == [Quality.GOOD, Quality.GOOD, Quality.NO_LINK]
    assert all(map(math.isnan, readings[2].values))
    busy, taken, missing = link.write([[0.5, 1.0]] * 3, soon())
    assert "exception 06" in busy
    assert taken is None
    assert "exception 0B" in missing


def test_a_loop_with_a_wrong_header_is_not_written(serve, link_to):
    rig = serve(loops=2)
    rig.loops[0].set({"map_version": 2})
    refused, taken = link_to(rig.url, loops=2).write([[0.5, 1.0]] * 2, soon())
    assert "map version 2" in refused
    assert taken is None
    assert [len(loop.writes) for loop in rig.loops] == [0, 1]


def test_the_url_picks_the_unit(serve, link_to):
    rig = serve(loops=3)
    rig.loops[2].set({"pv.cb": 3.0})
    assert link_to(f"{rig.url}?unit=3").read(soon())[0].values[0] == 3.0
    with pytest.raises(LinkError, match="unit id"):
        link_to(f"{rig.url}?unit=4").read(soon())
