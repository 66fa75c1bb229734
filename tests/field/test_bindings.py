import random

import pytest

from controller_service.scan.plan import link_plan
from cstr_core.errors import UserError
from cstr_core.formats.settings import validate
from cstr_core.tags.binding import Binding, StatusWord
from cstr_core.tags.ranges import clamped_reading
from cstr_hil import load_scenario
from cstr_hil.protocols import address_types
from modbus_config.address import ModbusAddress
from modbus_config.register_map import Location
from tests.field.test_rigs import MODBUS


def resolved(**table):
    return validate(Binding, table, context=address_types()).resolved()


def place_of(reference):
    return ModbusAddress(**resolved(reference=reference).keys_for(ModbusAddress)).table_and_address


@pytest.mark.parametrize(
    ("reference", "table", "address"),
    [
        (30001, "input", 0),
        (40011, "holding", 10),
        ("40011", "holding", 10),
        (400011, "holding", 10),
        (465536, "holding", 65535),
        ("4x0011", "holding", 10),
        (10017, "discrete", 16),
        ("00001", "coil", 0),
        ("010001", "coil", 10000),
        (17, "coil", 16),
    ],
)
def test_references_as_manuals_print_them(reference, table, address):
    assert place_of(reference) == (table, address)


def test_any_reference_that_we_print_reads_back():
    chance = random.Random(5)
    for _ in range(2000):
        table = chance.choice(["input", "holding", "coil", "discrete"])
        place = Location(table, chance.randrange(chance.choice([20, 10010, 65536])), "uint16")
        assert place_of(place.reference) == (place.table, place.address)


@pytest.mark.parametrize(
    ("raw_range", "ends", "raw", "value", "kind"),
    [
        ("0..27648", "0..2", 13824, 1.0, "int16"),
        ([4000, 20000], "−50..150", 12000, 50.0, "int16"),
        ([0, 65535], "2,5..0", 65535, 0.0, "uint16"),
    ],
)
def test_two_ranges_give_the_scale(raw_range, ends, raw, value, kind):
    binding = resolved(raw_range=raw_range, range=ends)
    assert raw * binding.scale + binding.offset == pytest.approx(value)
    assert ModbusAddress().type_for(binding) == kind


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"reference": 40000}, "count from one"),
        ({"reference": 20001}, "not a Modbus reference"),
        ({"reference": 465537}, "not a Modbus reference"),
        ({"reference": 4.5}, "not a Modbus reference"),
        ({"reference": 30001, "address": 0}, "not both"),
        ({"raw_rang": [0, 1], "range": [0, 2]}, "unknown key .raw_rang.*raw_range"),
        ({"node_id": "i=1", "reference": 30001, "index": -1}, "index: must be greater"),
        ({"range": [0, 2]}, "give both raw_range and range"),
        ({"raw_range": [0, 1], "range": [0, 2], "scale": 2}, "not both"),
        ({"raw_range": [1, 1], "range": [0, 2]}, "two different numbers"),
        ({"raw_range": "0-27648", "range": [0, 2]}, "two different numbers"),
        ({"raw_range": "0..inf", "range": [0, 2]}, "finite"),
        ({"reference": 30001, "type": "int16", "fault_values": [65536]}, "int16 cannot hold"),
        ({"reference": 30001, "type": "uint16", "fault_values": [-32769]}, "uint16 cannot hold"),
        ({"reference": 30001, "type": "int16", "fault_values": [3276.7]}, "before any scaling"),
        ({"reference": 30001, "fault_values": [1e39]}, "float32 cannot hold"),
        ({"reference": 30001, "fault_values": [10**400]}, "float32 cannot hold"),
        ({"reference": 10001, "fault_values": [1]}, "a single bit"),
        ({"fault_values": ["0x8000"]}, "a list of numbers"),
        ({"fault_values": 16}, "a list of numbers"),
        ({"fault_values": [True]}, "a list of numbers"),
        ({"fault_values": [float("nan")]}, "fault_values"),
    ],
)
def test_a_mistake_is_named(table, cause):
    with pytest.raises(UserError, match=cause):
        resolved(**table)


def test_an_output_may_not_leave_its_channels_range():
    scenario = load_scenario(MODBUS, ["controller.link.mv.feed.range=[0, 8]"])
    with pytest.raises(UserError, match=r"its range is 0 to 8.*set controller\.limits\.feed"):
        link_plan(scenario.loop_config, "", 1)


@pytest.mark.parametrize(
    ("good", "verdicts"),
    [({}, "-++-"), ({"good": 0}, "+---"), ({"good": [1, 192]}, "-++-"), ({"good": True}, "-+--")],
)
def test_a_status_word_is_never_good_while_it_cannot_be_read(good, verdicts):
    word = validate(StatusWord, good)
    assert "".join("-+"[word.is_good(value)] for value in (0, 1, 192, float("nan"))) == verdicts


@pytest.mark.parametrize(
    ("milliamps", "reading"), [(3.6, None), (3.81, 4), (12, 12), (20.49, 20), (21, None)]
)
def test_namur_ne_43(milliamps, reading):
    assert clamped_reading(milliamps, 4, 20) == reading
