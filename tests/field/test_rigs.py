"""The controller's own process on devices that behave as real ones do."""

import pytest
from asyncua import ua

from cstr_hil.practice.modbus_server import Habit
from cstr_hil.practice.tank import ANALYSER_OK, FULL_SCALE, RUNNING
from tests.live.harness import AUTO, FAIL_SAFE, MANUAL, sets, wait_for
from tests.marks import slow_except
from tests.peers.outside import ROOT

MODBUS, OPCUA = (ROOT / "deploy" / "scenarios" / f"rig-{name}.toml" for name in ("modbus", "opcua"))
SPEED = 4
HANDSHAKE = ["controller.link.life={reference=40003}", "controller.link.enable={reference=1}"]
PATIENT = ["controller.link.timeout=2 s"]
GOOD, BAD, OUT_OF_RANGE = 0, 2, 3
HABITS = [habit for habit in Habit if habit not in (Habit.SLOW, Habit.OTHER_UNIT)]


def control(bench, rig, *overrides, scenario=MODBUS, speed=SPEED):
    process = bench.run(
        "controller", scenario, "--plant", rig.url, *sets(f"speed={speed}", *overrides)
    )
    return process, bench.tag_client("controller", scenario)


def assert_settles(rig, controller):
    """At 0.8 mol/L the feed is 4 L/s, as feed / 10 L * (2 - 0.8) = 0.6 / s * 0.8."""
    looks = []

    def has_settled():
        tank = rig.tank
        looks.append(
            abs(tank.concentration - 0.8) < 0.004 and abs(tank.valve / FULL_SCALE - 0.4) < 0.005
        )
        return looks[-20:] == [True] * 20 and controller["actual_mode"] == AUTO

    wait_for(has_settled, "the tank to settle")


@pytest.mark.parametrize("habit", slow_except([Habit.COUPLER, Habit.RTU], HABITS))
def test_the_loop_closes_with_no_setting(bench, modbus_rig, habit):
    rig = modbus_rig(habit, speed=SPEED)
    _, controller = control(bench, rig)
    assert_settles(rig, controller)
    assert controller["alarm.position"] != 1
    assert controller["applied.feed"] == pytest.approx(4, abs=0.06)


@pytest.mark.slow
def test_the_time_out_is_for_each_request_of_a_slow_device(bench, modbus_rig):
    rig = modbus_rig(Habit.SLOW)
    _, controller = control(
        bench,
        rig,
        "controller.link.applied.feed={reference=30005, raw_range='0..27648', range='0..10'}",
        *HANDSHAKE,
        speed=1,
    )
    assert_settles(rig, controller)
    controller.wait_for("scan.duration", lambda seconds: seconds > 0.4)


@pytest.mark.slow
def test_a_reply_from_another_unit_is_named_and_the_url_mends_it(bench, modbus_rig):
    rig = modbus_rig(Habit.OTHER_UNIT, speed=SPEED)
    process, _ = control(bench, rig)
    # On a loaded machine the first cause may be a plain time-out.
    wait_for(lambda: "add ?unit=9 to the URL" in str(process.logged("waiting for the plant")))
    assert (process.stop(), rig.tank.feed) == (0, FULL_SCALE // 5)
    rig.url += "?unit=9"
    assert_settles(rig, control(bench, rig)[1])


@pytest.mark.slow
def test_life_word_and_enable_bit_and_a_stop(bench, modbus_rig):
    rig = modbus_rig(handshake=True, speed=SPEED)
    process, controller = control(bench, rig, *HANDSHAKE, *PATIENT)
    assert_settles(rig, controller)
    assert process.stop() == 0
    assert (rig.tank.feed, rig.tank.enable) == (0, False)


@pytest.mark.parametrize(
    ("habits", "overrides"),
    [([Habit.COUPLER], []), ([Habit.WRITE_ONLY], []), ([], HANDSHAKE)],
    ids=["coupler", "write-only", "waiting for a handshake"],
)
def test_a_start_in_manual_moves_nothing(bench, modbus_rig, habits, overrides):
    rig = modbus_rig(*habits, handshake=bool(overrides), speed=SPEED)
    before = rig.tank.feed, rig.tank.valve
    _, controller = control(bench, rig, "controller.mode=manual", *overrides, *PATIENT)
    controller.wait_for("alarm.position", 1)
    assert (rig.tank.feed, rig.tank.valve) == before
    controller["manual.feed"] = 2.5
    wait_for(lambda: rig.tank.valve == FULL_SCALE // 4, "the operator's value")
    controller.wait_for("alarm.position", 3)


def test_a_start_in_manual_on_a_wago_coupler_takes_over_its_output(bench, modbus_rig):
    rig = modbus_rig(Habit.WAGO, speed=SPEED)
    _, controller = control(bench, rig, "controller.mode=manual", *PATIENT)
    controller.wait_for("mv.feed", lambda feed: abs(feed - 2) < 0.001)
    assert rig.tank.feed == FULL_SCALE // 5


@pytest.mark.slow
def test_each_signal_has_its_own_quality_and_writes_go_on(bench, modbus_rig):
    rig = modbus_rig(speed=SPEED)
    process, controller = control(bench, rig, *PATIENT)
    controller.wait_for("actual_mode", AUTO)

    rig.forced[1] = None
    wait_for(lambda: rig.tank.feed == 0, "the safe output")
    assert [controller[tag] for tag in ("quality.temperature", "quality.ca", "link_up")] == [
        BAD,
        GOOD,
        True,
    ]
    assert process.wait_for_log("a signal cannot be read")[0]["tag"] == "pv.temperature"
    controller["mode"] = MANUAL
    controller["manual.feed"] = 5
    wait_for(lambda: rig.tank.feed == FULL_SCALE // 2, "the operator's value")

    for raw, quality in ((-32768, OUT_OF_RANGE), (-5, GOOD), (32767, OUT_OF_RANGE)):
        rig.forced[0] = raw
        controller.wait_for("quality.ca", quality)
        assert quality or controller["pv.ca"] == 0
    rig.forced = {}
    rig.tank.status &= ~ANALYSER_OK
    controller.wait_for("quality.ca", BAD)
    rig.tank.status |= ANALYSER_OK
    controller["mode"] = AUTO
    assert_settles(rig, controller)


def assert_halt_is_noticed(process, controller, cause):
    controller.wait_for("actual_mode", FAIL_SAFE)
    controller.wait_for("alarm.link", 1)
    assert controller["alarm.not_written"] == 1
    assert cause in process.wait_for_log("the plant has halted")[-1]["cause"]
    assert process.logged("the plant took the safe outputs") == []


@pytest.mark.slow
def test_a_plc_in_stop_is_noticed_by_its_heartbeat_and_by_its_status(bench, modbus_rig):
    rig = modbus_rig(speed=SPEED)
    process, controller = control(bench, rig, *PATIENT)
    assert_settles(rig, controller)
    rig.tank.is_stopped = True
    assert_halt_is_noticed(process, controller, "link.heartbeat has not changed for 3 s")
    wait_for(lambda: rig.tank.feed == 0, "the safe output, for when it runs again")
    rig.tank.is_stopped = False
    assert_settles(rig, controller)
    rig.tank.status &= ~RUNNING
    process.wait_for_log("the plant has halted", 2)
    assert_halt_is_noticed(process, controller, "link.status reads 0")


@pytest.mark.slow
def test_handshakes_arrays_and_the_servers_state_on_opc_ua(bench, opcua_rig):
    rig = opcua_rig
    control_word = rig.server.get_node("ns=2;s=Control")
    rig.run(control_word.write_value(-32767, ua.VariantType.Int16))  # bits 15 and 0
    process, controller = control(bench, rig, *PATIENT, scenario=OPCUA)
    assert_settles(rig, controller)
    assert rig.run(control_word.read_value()) == -32767 + 8

    state = rig.server.get_node(ua.ObjectIds.Server_ServerStatus_State)
    rig.run(state.write_value(ua.ServerState.Suspended, ua.VariantType.Int32))
    assert_halt_is_noticed(process, controller, "ServerStatus.State is Suspended")
    rig.run(state.write_value(ua.ServerState.Running, ua.VariantType.Int32))
    assert_settles(rig, controller)

    assert process.stop() == 0
    assert rig.run(control_word.read_value()) == -32767
