"""An actuator that does not follow, and an output that somebody else writes."""

import pytest

from tests.live.harness import MANUAL, PATIENT, PROTOCOLS, Bench, sets, wait_for
from tests.live.heater import FEEDBACK, WRITE, Controller

ACTIVE = "unacknowledged"


@pytest.mark.slow
def test_a_stuck_actuator_is_an_alarm_and_is_not_called_safe(bench, heater):
    controller = Controller(bench, heater, FEEDBACK, "controller.fail_safe.on_stop=safe")
    controller.by_hand(heater, 70)
    heater.stuck_at = 70.0
    heater.next_writes(50)
    assert controller["alarm.not_following"] == "normal"
    controller.write({"mode": "fail-safe"})
    controller.wait_for("alarm.not_following", ACTIVE)
    assert controller["alarm.second_writer"] == "normal"
    controller.process.stop()
    (said,) = (entry for entry in controller.process.log if entry["event"].startswith("stopped"))
    assert (said["level"], said["cause"]) == ("error", "power stays at 70 %")


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [[], [FEEDBACK]], ids=["read back", "feedback"])
def test_one_write_by_somebody_else_is_an_alarm(bench, heater, feedback):
    controller = Controller(bench, heater, *feedback)
    for power in (10, 90, 70):
        controller.by_hand(heater, power)
    heater.next_writes(60)
    assert controller["alarm.second_writer"] == "normal"

    def overwrite():
        heater.command = 20.0

    def is_alarmed():
        controller.by_hand(heater, 70)  # after a gap, Manual would have taken up the other value
        heater.before_reply[WRITE] = overwrite
        heater.next_writes(20)
        return controller["alarm.second_writer"] == ACTIVE

    wait_for(is_alarmed, "the alarm")
    (said,) = controller.process.wait_for_log("somebody else writes our output")
    assert said["cause"] == "mv.power holds 20, and we wrote 70"


@pytest.mark.slow
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_two_controllers_on_our_plant_do_not_fight_in_silence(bench, tmp_path_factory, protocol):
    arguments = ["controller", "--plant", bench.url("plant", protocol), *PATIENT]
    bench.run("plant", *PATIENT)
    bench.run(*arguments)
    first = bench.tag_client("controller")
    first.wait_for("time", lambda seconds: seconds > 100)
    bench.tag_client("plant")["reset"] = 1  # which sets the outputs too
    first.wait_for("heartbeat", lambda scans, now=first["heartbeat"]: scans > now + 20)
    assert first["alarm.second_writer"] == 0
    with Bench(tmp_path_factory.mktemp("second")) as other:
        other.run(*arguments, "--mode", "manual", *sets("controller.manual.dilution_rate=50"))
        second = other.tag_client("controller")
        assert second["mode"] == MANUAL
        wait_for(lambda: first["alarm.second_writer"] or second["alarm.second_writer"], "an alarm")
