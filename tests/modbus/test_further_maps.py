"""For a PLC with 16-bit numbers only, and for a master that has only function 3."""

import json
import struct

import pytest
from pymodbus.client import ModbusTcpClient

from controller_service.supervisor.tags import controller_tags
from cstr_hil.scenario.built_in import BUILT_IN_SCENARIOS
from modbus_config.register_map import locate_fixed_point, places_of
from modbus_config.settings import ModbusSettings
from tests.live.harness import PATIENT, sets
from tests.loop.rig import scenario

ALL_MAPS = {"scaled_integers": True, "fixed_point": True, "mirror_inputs": True}
OPTIONS = sets(*(f"modbus.{key}=true" for key in ALL_MAPS))


@pytest.mark.parametrize("name", ["vdv-seom", "series-2dof", "jacketed-mvpid", "cooled-observer"])
def test_a_variable_has_one_step_everywhere_and_no_two_places_meet(name):
    assert name in BUILT_IN_SCENARIOS
    loaded, steps = scenario(name), {}
    for tags in (loaded.reactor().tags, controller_tags(loaded.loop_config)):
        places = [
            p for tag in tags for p in places_of(tag, ModbusSettings(**ALL_MAPS)).values() if p
        ]
        taken = [(p.table, address) for p in places for address in range(p.address, p.end)]
        assert len(set(taken)) == len(taken)
        for tag in tags:
            variable = tag.name.partition(".")[2]
            if variable in loaded.model.variables and (place := locate_fixed_point(tag)):
                steps.setdefault(variable, set()).add((place.scale, place.offset))
    assert {*loaded.model.state_index, *loaded.model.input_index} <= set(steps)
    assert all(len(found) == 1 for found in steps.values()), steps


def test_copying_the_measurement_to_the_setpoint_with_function_3_alone(bench, cli):
    """The plant is paused before its time begins, so cb is where the scenario puts it."""
    options = ["--speed", 10, *OPTIONS, *PATIENT, *sets("plant.initial.cb=0.95")]
    bench.run("plant", "--wait-for-controller", *options)
    plant, controller = bench.tag_client("plant"), bench.tag_client("controller")
    plant["pause"] = 1
    bench.run("controller", "--plant", bench.url("plant", "modbus"), *options)
    bench.wait_until_ready()
    controller.wait_for("pv.cb", plant["pv.cb"])
    assert plant["time"] == 0
    listed = json.loads(cli("tags", "--of", "controller", "--format", "json", *OPTIONS).out)
    where = {tag["name"]: tag for tag in listed}
    assert where["pv.cb"]["fixed_point_mirror"]["address"] == 18010
    with ModbusTcpClient(
        "127.0.0.1", port=bench.port("controller", "modbus"), timeout=30
    ) as master:

        def read(address, count=1):
            return master.read_holding_registers(address, count=count).registers

        (counts,) = read(18010)
        assert counts == round(10_000 * plant["pv.cb"])
        assert not master.write_register(10010, counts).isError()
        assert controller["sp.cb"] == pytest.approx(plant["pv.cb"], abs=5e-5)
        assert struct.unpack(">f", struct.pack(">2H", *read(8020, 2)))[0] == plant["pv.cb"]
        assert read(where["link_up"]["modbus_mirror"]["address"]) == [1]
        assert master.write_registers(8020, [0, 0]).exception_code == 2
    with ModbusTcpClient("127.0.0.1", port=bench.port("plant", "modbus"), timeout=30) as master:
        assert master.read_holding_registers(10020).registers == [100]  # speed, in tenths
