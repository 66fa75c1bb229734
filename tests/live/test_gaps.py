"""A controller that freezes or is answered late, judged by the writes that its plant gets."""

import contextlib
import os
import signal
import threading
import time

import pytest

from tests.live.harness import PATIENT, PROTOCOLS, posix_only, sets, wait_for
from tests.live.heater import FEEDBACK, GRACE, LINK, MODEL, READ, WRITE, Controller
from tests.marks import slow_except

pytestmark = posix_only

SHORT, LONG = 1.1, GRACE + 0.5
RAISED = ("unacknowledged", "returned-unacknowledged")
NO_RESUME = "controller.fail_safe.resume=false"
FAN = "inputs.fan = { low = 0, high = 100, initial = 0, safe = 0 }"
NO_READ_BACK = "controller.link.mv.power.write_only=true"


@contextlib.contextmanager
def frozen_in_a_read(heater, controller, function=READ):
    heater.before_reply[function] = controller.freeze
    wait_for(lambda: not heater.before_reply, "the request")
    yield
    controller.thaw()


def frozen_in_a_write(heater, controller):
    return frozen_in_a_read(heater, controller, WRITE)


@contextlib.contextmanager
def frozen_between_scans(heater, controller):
    heater.before_reply[WRITE] = threading.Timer(0.02, controller.freeze).start
    yield
    controller.thaw()


@contextlib.contextmanager
def a_late_reply(heater, _):
    may_answer = threading.Event()
    heater.before_reply[READ] = may_answer.wait
    wait_for(lambda: not heater.before_reply, "the request")
    yield
    may_answer.set()


@contextlib.contextmanager
def refused_writes(heater, controller):
    heater.refuses = True
    yield
    controller.wait_for("applied.power", heater.power)
    heater.refuses = False


STALLS = [frozen_in_a_read, frozen_in_a_write, frozen_between_scans, a_late_reply]


def writes_after(gap, heater, controller, seconds, watchdog=True):
    with gap(heater, controller):
        heater.wait_unwritten(seconds)
        if watchdog:
            heater.command = 0.0
        before = len(heater.writes)
    return heater.next_writes(since=before)


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [[], [FEEDBACK]], ids=["read back", "feedback"])
def test_no_gap_undoes_a_watchdog_in_manual(bench, heater, feedback):
    controller = Controller(bench, heater, *feedback)
    for gap in [*STALLS, refused_writes]:
        controller.by_hand(heater, 70)
        assert writes_after(gap, heater, controller, SHORT) == [0] * 10, gap
        controller.wait_for("alarm.moved", *RAISED)
        assert (controller["mode"], controller["manual.power"]) == ("manual", 0)


def test_two_late_replies_in_a_row_are_not_taken_for_a_slow_device(bench, heater):
    controller = Controller(bench, heater, FEEDBACK)
    controller.by_hand(heater, 70)
    second = threading.Event()

    def first():
        heater.wait_unwritten(SHORT)
        heater.before_reply[READ] = second.wait

    heater.before_reply[READ] = first
    heater.wait_unwritten(2 * SHORT)
    heater.command, before = 0.0, len(heater.writes)
    second.set()
    assert heater.next_writes(since=before) == [0] * 10


def test_a_late_reply_between_two_outputs_does_not_undo_a_watchdog(bench, heater):
    (bench.folder / "two.toml").write_text(MODEL + FAN)
    fan = "controller.link.mv.fan={table='holding', address=4}"
    by_hand = "controller.manual={power=70, fan=70}"
    open_loop = "controller={sample_time='50 ms'}", f"controller.link={LINK}"
    Controller(bench, heater, "plant.model=two.toml", *open_loop, fan, by_hand)
    may_answer = threading.Event()

    def hold_the_first():
        if heater.written_last == "power":
            may_answer.wait()
        else:
            heater.before_reply[WRITE] = hold_the_first

    wait_for(lambda: heater.fan == 70, "the fan")
    heater.before_reply[WRITE] = hold_the_first
    heater.wait_unwritten(SHORT)
    heater.command = heater.fan = 0.0
    may_answer.set()
    assert (heater.next_writes(), heater.fan) == ([0] * 10, 0)


@pytest.mark.slow
def test_a_gap_that_moved_nothing_changes_nothing(bench, heater):
    controller = Controller(bench, heater, NO_RESUME, "controller.fail_safe.grace=1 min")
    controller.by_hand(heater, 70)
    for gap in STALLS:
        assert writes_after(gap, heater, controller, 0.5, watchdog=False) == [70] * 10, gap
    assert (controller["mode"], controller["alarm.moved"]) == ("manual", "normal")


@pytest.mark.slow
def test_with_no_position_to_read_manual_waits_for_a_value_after_a_gap(bench, heater):
    controller = Controller(bench, heater, NO_READ_BACK, "controller.mode=manual")
    for gap in STALLS:
        controller.by_hand(heater, 70)
        with gap(heater, controller):
            heater.wait_unwritten(SHORT)
            before = len(heater.writes)
        controller.wait_for("manual.power", None)
        assert heater.writes[before:] == [], gap


@pytest.mark.parametrize("gap", slow_except([frozen_in_a_read], STALLS))
def test_without_resume_auto_waits_for_an_operator_after_a_gap(bench, heater, gap):
    controller = Controller(bench, heater, NO_RESUME)
    for seconds, watchdog in ((LONG, False), (SHORT, True)):
        controller.by_hand(heater, 41)
        controller.write({"mode": "auto"})
        controller.wait_for("actual_mode", "auto")
        assert writes_after(gap, heater, controller, seconds, watchdog) == [0] * 10
        controller.wait_for("mode", "fail-safe")
        assert controller["alarm.scan"] in RAISED or seconds == SHORT


def test_auto_takes_up_from_where_a_watchdog_left_the_actuator(bench, heater):
    controller = Controller(bench, heater)
    heater.next_writes()
    first, *_, last = writes_after(frozen_in_a_read, heater, controller, SHORT)
    assert first == 0 < last


def test_a_reading_that_is_always_older_than_the_grace_time_is_never_acted_on(bench, heater):
    def dawdle():
        time.sleep(0.5)
        heater.before_reply[READ] = dawdle

    heater.before_reply[READ] = dawdle
    short = "controller.fail_safe.grace=0.3 s", "controller.link.stale_after=0.3 s"
    controller = Controller(bench, heater, *short)
    assert "too old to act on" in controller.process.wait_for_log("link down")[0]["cause"]
    assert heater.writes == []


def test_a_gap_replays_exactly(bench, heater, cli):
    controller = Controller(bench, heater, flags=["--record", "run.csv"])
    heater.next_writes()
    writes_after(frozen_in_a_read, heater, controller, SHORT)
    assert controller.process.stop() == 0
    cli("replay", bench.folder / "run.csv")


@pytest.mark.parametrize("sender_leaves", [False, True])
def test_a_hung_scan_is_shown_and_an_order_for_fail_safe_is_delivered(bench, heater, sender_leaves):
    controller = Controller(bench, heater)
    controller.wait_for("scan.standby_ready", True)
    heater.next_writes()
    os.kill(controller.process.scan_pid, signal.SIGSTOP)
    heater.wait_unwritten(0.2)
    before = len(heater.writes)
    if sender_leaves:
        with contextlib.suppress(TimeoutError):
            controller.write({"mode": "fail-safe"}, patience=1.5)
    else:
        # The standby waits for over a minute with this time-out, so this is not its doing.
        controller.wait_for("scan.running", False)
        shown = controller.values
        assert [shown[name] for name in ("actual_mode", "quality.warmth", "scan.restarts")] == [
            "hold",
            "stale",
            0,
        ]
        assert shown["alarm.scan"] == "unacknowledged"
        controller.write({"acknowledge.scan": True})
        assert controller["alarm.scan"] == "acknowledged"
        controller.write({"mode": "fail-safe"})
    assert heater.next_writes(since=before) == [0] * 10
    controller.wait_for("actual_mode", "fail-safe")


@pytest.mark.slow
def test_a_standby_that_hangs_too_is_replaced(bench, heater):
    controller = Controller(bench, heater, "controller.link.timeout=0.25 s")
    controller.wait_for("scan.standby_ready", True)
    (started,) = controller.process.logged("scan started")
    os.kill(started["standby_pid"], signal.SIGSTOP)
    os.kill(started["pid"], signal.SIGKILL)
    said = controller.process.wait_for_log("the scan stopped; the standby takes over", 2)
    assert said[1]["cause"] == "it was silent for 6 s"
    heater.next_writes()


@pytest.mark.slow
def test_a_setpoint_that_is_given_to_a_hung_scan_reaches_the_standby(bench, heater):
    controller = Controller(bench, heater, "controller.link.timeout=0.5 s")
    controller.wait_for("scan.standby_ready", True)
    os.kill(controller.process.scan_pid, signal.SIGSTOP)
    controller.write({"sp.warmth": 55})
    assert (controller["sp.warmth"], controller["scan.restarts"]) == (55, 1)


@pytest.mark.parametrize("protocol", slow_except(["modbus"], PROTOCOLS))
def test_the_scan_wakes_when_the_speed_is_raised(bench, protocol):
    bench.run("up", "--protocol", protocol, *PATIENT, *sets("controller.link.timeout=5 s"))
    bench.wait_until_ready()
    plant, controller = bench.tag_client("plant"), bench.tag_client("controller")
    plant["speed"] = 0.001
    controller.wait_for("scan.period", lambda seconds: seconds > 900)
    plant["speed"], scans = 60, controller["heartbeat"]
    controller.wait_for("heartbeat", lambda count: count > scans + 20)
