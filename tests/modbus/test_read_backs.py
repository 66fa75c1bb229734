"""An output that is read back: on ordinary devices, on couplers, and where that fails."""

import math
from dataclasses import replace

import pytest

from cstr_core.tags.binding import Binding
from cstr_core.tags.link import LinkPlan
from cstr_core.tags.table import Quality
from modbus_config.client import optional_reads
from modbus_config.client.link import open_link
from modbus_config.client.probe import probe
from tests.links import soon
from tests.modbus.foreign_server import IGNORE
from tests.modbus.rig import TAGS, settings_of

NAMES = ("pv.cb", "applied.heat", "mv.heat")
WAGO = {0x2002: 0x1234, 0x2003: 0xAAAA}
ZEROS = dict.fromkeys(range(0x2100), 0)


def plan_on(device, table="input", address=0):
    """The output is at holding 10, in tenths."""
    output = Binding(address=10, type="int16", scale=0.1)
    measured = Binding(table=table, address=address, type="int16", scale=0.01)
    reads, bound = tuple(TAGS[name] for name in NAMES), [measured, output, output]
    bindings = dict(zip(NAMES, bound, strict=True))
    return LinkPlan(device.url, TAGS, reads, reads[-1:], 1, bindings, frozenset(NAMES[1:]))


@pytest.fixture
def link_on(foreign, closing):
    def link_on(registers, inputs=None, **where):
        foreign.tables = {"holding": registers, "input": registers if inputs is None else inputs}
        return closing(open_link(plan_on(foreign, **where), settings_of()))

    return link_on


def position(link, patience=30):
    [(values, qualities)] = link.read(soon(patience))
    assert (values[0], qualities[0]) == (4.15, Quality.GOOD)
    assert values[1] == pytest.approx(values[2], nan_ok=True)
    return None if math.isnan(values[1]) else values[1]


def write_to_a_coupler(device, link, value):
    registers = device.tables["holding"]
    an_input = registers[10]
    assert link.write([[value]], soon()) == [None]
    registers[10], registers[522] = an_input, registers[10]


@pytest.mark.parametrize(
    ("registers", "inputs", "where"),
    [
        (ZEROS | {0: 415, 10: 400}, None, {}),
        (ZEROS | {0: 415, 10: 400}, None, {"table": "holding"}),
        ({0: 415, 10: 400, 522: 7}, None, {"table": "holding"}),
        (ZEROS | {10: 400}, ZEROS | {10: 415}, {"address": 10}),
        (ZEROS | {10: 400, 522: 7}, ZEROS | {10: 415, 522: 9}, {"address": 10}),
    ],
    ids=["one table", "all in holding", "a setting 512 on", "two tables", "two full tables"],
)
def test_an_ordinary_device_is_believed(foreign, link_on, registers, inputs, where):
    link = link_on(dict(registers), inputs, **where)
    assert position(link) == 40
    link.write([[41]], soon())
    assert position(link) == 41
    foreign.requests.clear()
    foreign.put("holding", 10, "h", 0)  # by somebody else
    assert position(link) == 0
    assert len(foreign.requests) == 2


def test_a_wago_coupler_is_known_by_its_constants_and_read_where_its_outputs_are(foreign, link_on):
    link = link_on(WAGO | {0: 415, 10: 9999, 522: 400})
    assert position(link) == 40
    write_to_a_coupler(foreign, link, 41)
    assert position(link) == 41
    plan = plan_on(foreign)
    finding = probe(replace(plan, reads=plan.reads[:1]), settings_of())[-1]
    assert (finding.value, finding.problem) == (41, None)


@pytest.mark.parametrize("output", [0, 400])
@pytest.mark.parametrize("table", ["input", "holding"])
def test_a_bound_input_is_never_taken_for_the_output(foreign, link_on, table, output):
    link = link_on({10: 415, 522: output}, table=table, address=10)
    assert [position(link), position(link)] == [None, None]
    assert "holding 10 reads as pv.cb" in link.faults["applied.heat"]
    write_to_a_coupler(foreign, link, 25)
    assert [position(link), position(link)] == [25, 25]


def test_a_coupler_that_cannot_be_told_is_warned_of_and_found_by_the_first_write(foreign, link_on):
    link = link_on({0: 415, 10: 123, 522: 400})
    link.read(soon())
    [advice] = link.advice
    assert "bind applied.heat to holding 522" in advice
    write_to_a_coupler(foreign, link, 12.3)
    link.read(soon())
    write_to_a_coupler(foreign, link, 20)
    assert position(link) == 20


def test_one_lost_frame_does_not_hide_a_coupler(foreign, link_on):
    link, codes = link_on(WAGO | {0: 415, 10: 123, 522: 400}), [11]
    foreign.intercept = lambda _, address: codes.pop() if address == 522 and codes else None
    assert [position(link), position(link)] == [None, 40]


def test_a_device_that_ignores_addresses_which_it_lacks_is_believed(foreign, link_on):
    link = link_on({0: 415, 10: 400})
    foreign.intercept = lambda _, address: 11 if address > 10 else None
    assert [position(link) for _ in range(4)] == [None, 40, 40, 40]
    assert sum(address > 10 for _, _, address, _ in foreign.requests) == 2


@pytest.mark.parametrize("how", ["silence", "hang-up", "gateway"])
def test_a_read_back_that_fails_costs_no_scan_and_is_tried_ever_less(foreign, link_on, how):
    link = link_on({9: 415, 10: 400}, table="holding", address=9)
    code = IGNORE if how == "silence" else 11
    foreign.intercept = lambda *request: code if request == (3, 10) else None
    foreign.tamper = lambda reply: None if how == "hang-up" and reply[7] & 0x80 else reply
    scans_that_asked = []
    for scan in range(1, 21):
        foreign.requests.clear()
        assert position(link, 1.5 if how == "silence" else 30) is None
        assert link.write([[41]], soon()) == [None]
        scans_that_asked += [scan] * ((1, 3, 10, 1) in foreign.requests)
    assert scans_that_asked == [1, 2, 6]
    assert link.faults.keys() == {"applied.heat", "mv.heat"}


def test_a_read_back_that_worked_once_is_never_given_up(foreign, link_on, monkeypatch):
    monkeypatch.setattr(optional_reads, "_PAUSE_AFTER_A_MISS", 0)
    link = link_on({0: 415, 10: 400})
    assert position(link) == 40
    foreign.intercept = lambda _, address: 11 if address == 10 else None
    assert {position(link) for _ in range(100)} == {None}
    foreign.intercept = None
    assert [position(link) for _ in range(16)][-1] == 40
