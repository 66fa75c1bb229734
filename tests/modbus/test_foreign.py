"""The link against somebody else's plant."""

import math
import random

import pytest

from cstr_core.errors import UserError
from cstr_core.tags.binding import Binding
from cstr_core.tags.link import LinkPlan
from cstr_core.tags.table import Quality, Tag, TagTable
from modbus_config.client.batches import WORD_ORDERS
from modbus_config.client.link import open_link
from modbus_config.points import Point
from modbus_config.register_map import Location
from tests.links import soon
from tests.modbus.foreign_server import number, words
from tests.modbus.rig import bindings, settings_of

CODES = {"float32": "f", "float64": "d", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"}


@pytest.mark.parametrize(
    ("order", "registers"),
    [
        ("ABCD", [0x42F6, 0xE979]),
        ("CDAB", [0xE979, 0x42F6]),
        ("BADC", [0xF642, 0x79E9]),
        ("DCBA", [0x79E9, 0xF642]),
    ],
)
def test_the_foreign_server_follows_the_orders_names(order, registers):
    assert words("f", 123.456, order) == registers


@pytest.mark.parametrize("order", WORD_ORDERS)
def test_every_type_with_scale_and_offset(foreign, link_to, order):
    for kind, code in CODES.items():
        form = {"type": kind, "word_order": order, "scale": 0.01}
        foreign.put("holding", 7, code, 12345, order)
        foreign.put("holding", 900, code, 0, order)
        plan = bindings(
            temperature=form | {"table": "holding", "address": 7, "offset": 273.15},
            heat=form | {"address": 900, "offset": -100.0},
        )
        link = link_to(foreign.url, bindings=plan)
        [reading] = link.read(soon())
        assert reading.values == pytest.approx([1.1, 396.6])
        assert reading.qualities == [Quality.GOOD] * 2
        assert link.write([[0.5, 23.456]], soon()) == [None]
        expected = 12346 if "int" in kind else pytest.approx(12345.6)
        assert foreign.get("holding", 900, code, order) == expected


def test_neighbours_share_a_request_and_gaps_are_not_touched(foreign, link_to):
    link = link_to(f"{foreign.url}?unit=9", bindings=bindings())
    link.read(soon())
    link.write([[0.5, 1.0]], soon())
    assert foreign.requests == [(9, 4, 100, 4), (9, 16, 200, 4)]

    foreign.requests.clear()
    foreign.put("input", 103, "f", 300.0)
    foreign.put("holding", 197, "f", 0.0)
    link = link_to(
        foreign.url, bindings=bindings(temperature={"address": 103}, heat={"address": 197})
    )
    assert link.read(soon())[0].values[1] == 300.0
    link.write([[0.5, 1.0]], soon())
    assert [request[2:] for request in foreign.requests] == [(100, 2), (103, 2), (197, 2), (200, 2)]
    assert foreign.get("holding", 197, "f") == 1.0


@pytest.mark.parametrize("defaults", [{}, {"type": "float32"}, {"scale": 1.0}])
def test_feedback_with_its_commands_binding_reads_the_command_back(foreign, link_to, defaults):
    foreign.put("input", 200, "f", 0.125)
    plan = bindings(cb={"address": 200}) | {"applied.flow": Binding(address=200, **defaults)}
    link = link_to(foreign.url, bindings=plan, reads=("pv.cb", "applied.flow"))
    link.write([[0.5, 1.0]], soon())
    assert link.read(soon())[0].values == [0.125, 0.5]


def test_a_long_run_is_split_between_values(foreign, closing):
    tags = [Tag(f"pv.x{n}", n, "") for n in range(70)]
    for n in range(70):
        foreign.put("input", 2 * n, "f", n)
    bound = {tag.name: Binding(address=2 * tag.slot) for tag in tags}
    plan = LinkPlan(foreign.url, TagTable(tags), tuple(tags), (), bindings=bound)
    assert closing(open_link(plan, settings_of())).read(soon())[0].values == list(range(70))
    assert [request[2:] for request in foreign.requests] == [(0, 124), (124, 16)]


@pytest.mark.parametrize(("kind", "value"), [("int16", 40.0), ("uint16", -1.0), ("uint16", 66.0)])
def test_an_integer_that_does_not_fit_is_refused_with_the_whole_write(
    foreign, link_to, kind, value
):
    link = link_to(foreign.url, bindings=bindings(heat={"type": kind, "scale": 0.001}))
    [refusal] = link.write([[0.5, value]], soon())
    assert "mv.heat" in refusal
    assert kind in refusal
    assert foreign.requests == []


@pytest.mark.parametrize(
    ("form", "raw"),
    [
        ({"type": "uint16", "scale": 0.0001}, 6000),
        ({"type": "uint16", "scale": 0.35}, 1),
        ({"type": "int16", "scale": -0.35}, -1),
        ({}, number("f", [0x3F19, 0x9999])),
    ],
)
def test_rounding_stops_at_the_limit(foreign, link_to, form, raw):
    link = link_to(foreign.url, bindings=bindings(flow=form))
    assert link.write([[0.6, 0.0]], soon()) == [None]
    assert foreign.get("holding", 200, CODES[form.get("type", "float32")]) == raw


def test_any_command_lands_within_the_range_and_one_step_of_its_value():
    chance = random.Random(1)
    sent = 0
    for _ in range(4000):
        low = round(chance.uniform(-50, 50), 2)
        high = low + round(chance.uniform(0.01, 50), 2)
        kind, order = chance.choice(list(CODES)), chance.choice(WORD_ORDERS)
        scale = chance.choice([1, -1]) * chance.choice([1, 0.1, 0.003, 1 / 27648])
        offset = chance.choice([0, low, -273.15])
        place = Location("holding", 0, kind, scale, offset)
        point = Point(Tag("mv.x", 0, "", low=low, high=high), place, order)
        value = chance.choice([low, high, chance.uniform(low, high)])
        try:
            data = point.encode(value)
        except ValueError:
            assert "int" in kind
            continue
        sent += 1
        registers = [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
        landed = number(CODES[kind], registers, order) * scale + offset
        noise = 0 if (scale, offset) == (1, 0) and "float" in kind else 1e-9
        assert low - noise <= landed <= high + noise
        assert abs(landed - value) <= (abs(scale) if "int" in kind else 1e-4)
        assert low <= point.decode(data) <= high
    assert sent > 2000


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_a_non_finite_reading_is_bad(foreign, link_to, value):
    foreign.put("input", 100, "f", value)
    [reading] = link_to(foreign.url, bindings=bindings()).read(soon())
    assert math.isnan(reading.values[0])
    assert reading.qualities == [Quality.BAD, Quality.GOOD]


@pytest.mark.parametrize(("address", "place"), [(5, "5 to 6"), (104, "104 to 105")])
def test_an_illegal_address_is_one_bad_signal_and_names_the_tag(foreign, link_to, address, place):
    link = link_to(foreign.url, bindings=bindings(cb={"address": address}, heat={"address": 9}))
    for _ in range(2):
        foreign.requests.clear()
        [reading] = link.read(soon())
        assert reading.qualities == [Quality.BAD, Quality.GOOD]
        assert f"pv.cb (input {place}): exception 02" in link.faults["pv.cb"]
    assert len(foreign.requests) == 2
    [refusal] = link.write([[0.5, 1.0]], soon())
    assert "mv.heat (holding 9 to 10): exception 02" in refusal
    assert foreign.get("holding", 200, "f") == 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cb": {"address": None, "node_id": "ns=2;s=x"}}, "pv.cb needs a binding with an address"),
        ({"cb": {"address": 65535}}, "past the last register"),
        ({"flow": {"table": "input"}}, 'must be "holding"'),
        ({"heat": {"address": 201}}, "mv.flow .* and mv.heat .* overlap"),
    ],
)
def test_a_bad_binding_is_refused_before_connecting(foreign, link_to, changes, message):
    with pytest.raises(UserError, match=message):
        link_to(foreign.url, bindings=bindings(**changes))
    assert foreign.connections == []
