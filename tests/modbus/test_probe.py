"""What the probe says about right and wrong maps."""

import pytest

from cstr_core.tags.link import LinkError
from modbus_config.client.probe import probe
from tests.links import free_port
from tests.modbus.rig import bindings, plan_for, settings_of


def problems(url, **plan):
    return {f.tag: f.problem for f in probe(plan_for(url, **plan), settings_of()) if f.problem}


def first_advice(problem):
    return problem.split("; ")[1].split(", or ")[0]


def test_a_right_map_has_values_and_no_problems(foreign):
    findings = probe(plan_for(foreign.url, bindings=bindings()), settings_of())
    assert [f.tag for f in findings] == ["pv.cb", "pv.temperature", "mv.flow", "mv.heat"]
    assert [f.value for f in findings] == pytest.approx([1.1, 387.3, 0, 0])
    assert [f.problem for f in findings] == [None] * 4
    assert findings[0].where == "input 100 (30101) float32"


@pytest.mark.parametrize("order", ["CDAB", "BADC", "DCBA"])
def test_word_order(foreign, order):
    foreign.put("input", 100, "f", 1.1, order)
    foreign.put("input", 102, "f", 387.3, order)
    found = problems(foreign.url, bindings=bindings())
    assert first_advice(found["pv.cb"]) == f'word_order = "{order}" gives 1.1'
    assert first_advice(found["pv.temperature"]) == f'word_order = "{order}" gives 387.3'
    assert {function for _, function, _, _ in foreign.requests} <= {3, 4}


def test_a_swapped_round_number_is_in_range_and_still_noticed(foreign):
    foreign.put("input", 100, "f", 2.0, "CDAB")
    problem = problems(foreign.url, bindings=bindings())["pv.cb"]
    assert "unlikely size" in problem
    assert first_advice(problem) == 'word_order = "CDAB" gives 2'


@pytest.mark.parametrize("step", [1, -1])
def test_off_by_one(foreign, step):
    plan = bindings(cb={"address": 100 + step}, temperature={"address": 102 + step})
    found = problems(foreign.url, bindings=plan)
    assert first_advice(found["pv.cb"]) == "address = 100 (off by one) gives 1.1"
    assert first_advice(found["pv.temperature"]) == "address = 102 (off by one) gives 387.3"


@pytest.mark.parametrize(
    ("binding", "advice"),
    [
        ({"table": "holding"}, 'table = "input" gives 387.3'),
        ({"address": 30103}, 'table = "input", address = 102 (addresses count from zero) gives'),
        ({"type": "int32"}, 'type = "float32" gives 387.3'),
        ({"type": "int16", "scale": 0.1}, 'type = "float32" with no scale or offset gives 387.3'),
        ({"address": 5}, "exception 02 (illegal address"),
        ({"scale": 1000.0}, "its registers hold hex 43C1 A666, so check the binding's type"),
    ],
)
def test_other_slips(foreign, binding, advice):
    found = problems(foreign.url, bindings=bindings(temperature=binding))
    assert list(found) == ["pv.temperature"]
    assert advice in found["pv.temperature"]


def test_an_integer_taken_for_a_float(foreign):
    foreign.put("input", 102, "h", 3873)
    found = problems(foreign.url, bindings=bindings(temperature={"scale": 0.1}))
    assert first_advice(found["pv.temperature"]) == 'type = "int16" gives 387.3'


def test_a_zero_is_doubted_only_if_the_other_table_has_an_unclaimed_value(foreign):
    foreign.put("input", 100, "f", 0.0)
    assert problems(foreign.url, bindings=bindings()) == {}
    foreign.put("holding", 100, "f", 0.5)
    assert 'table = "holding" gives 0.5' in problems(foreign.url, bindings=bindings())["pv.cb"]
    assert problems(foreign.url, bindings=bindings(flow={"address": 100})) == {}


def test_an_output_that_reads_back_as_zero_is_not_doubted(foreign):
    foreign.put("input", 200, "f", 0.5)
    plan = bindings()
    plan["applied.flow"] = plan["mv.flow"]
    assert problems(foreign.url, bindings=plan, reads=("applied.flow",)) == {}


def test_a_device_that_hangs_up_on_an_illegal_address(foreign):
    foreign.tamper = lambda reply: None if reply[7] & 0x80 else reply
    found = problems(foreign.url, bindings=bindings(temperature={"address": 103}))
    assert list(found) == ["pv.temperature"]
    assert "address = 102 (off by one)" in found["pv.temperature"]


def test_our_own_plant(serve):
    rig = serve(loops=2)
    assert problems(rig.url, loops=2) == {}
    missing = probe(plan_for(rig.url, loops=3), settings_of())[0]
    assert missing.where.startswith("unit 3")
    assert "exception 0B" in missing.problem
    assert rig.device.writes == []
    assert 'word_order = "DCBA"' in problems(serve(word_order="DCBA").url)["test_float"]


def test_nothing_listening():
    with pytest.raises(LinkError, match="cannot connect"):
        problems(f"modbus://127.0.0.1:{free_port()}")
