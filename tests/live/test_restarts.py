"""What an operator ordered survives an untidy restart, judged by the writes that a plant gets."""

import shutil
import signal

import pytest

from tests.live.harness import DRAFT, Bench, fill_the_disk, posix_only, wait_for
from tests.live.heater import GRACE, Controller, Heater
from tests.marks import slow

pytestmark = posix_only

STATE = ["--state-dir", "state"]
FILE = "state/controller-state.json"
GAIN, INTEGRAL_TIME = "tuning.pid.gain.warmth", "tuning.pid.integral_time.warmth"
CHANGES = {"sp.warmth": 60, GAIN: 1.5, INTEGRAL_TIME: 3}
# An event that has been played, and that the operator has overruled since.
EVENT = "events=[{at='0.1 s', set={'controller.mode'='auto', 'controller.setpoint.warmth'=45}}]"


@pytest.fixture(scope="module")
def states(tmp_path_factory):
    """A retained state for each mode, with the operator's changes in it."""
    folder, found = tmp_path_factory.mktemp("states"), {}
    with Bench(folder, may_fork=True) as bench, Heater() as heater:
        controller = Controller(bench, heater, EVENT, flags=STATE)
        controller.wait_for("sp.warmth", 45)
        controller.write(CHANGES)
        for mode in ("auto", "manual", "fail-safe"):
            controller.write({"mode": mode})
            found[mode] = (folder / FILE).read_bytes()
    return found


def restart(bench, heater, state, *overrides, flags=()):
    (bench.folder / "state").mkdir(exist_ok=True)
    (bench.folder / FILE).write_bytes(state)
    heater.command = 25.0
    return Controller(bench, heater, EVENT, *overrides, flags=[*STATE, *flags])


@pytest.mark.parametrize(
    ("mode", "edit", "lost", "cause"),
    [
        ("fail-safe", "controller.limits.power.high=80", {}, "edited: controller.limits"),
        ("manual", "controller.observer.kind=ekf", {}, "edited: controller.observer"),
        ("fail-safe", "controller.restart.max_age=1 ms", {}, " ago"),
        ("manual", "controller.limits.power.high=50", {"sp.warmth": 40}, "controller.limits"),
        ("manual", "controller.setpoint.warmth=30", {"sp.warmth": 30}, "controller.setpoint"),
        ("fail-safe", "controller.law.gain.warmth=2", {GAIN: 2}, "controller.law"),
    ],
)
def test_all_that_still_makes_sense_is_kept(bench, heater, states, mode, edit, lost, cause):
    controller = restart(bench, heater, states[mode], edit)
    assert heater.next_writes(since=0) == [25 if mode == "manual" else 0] * 10
    shown = controller.values
    assert {name: shown[name] for name in CHANGES} == CHANGES | lost
    assert (shown["mode"], shown["start"]) == (mode, "state-rejected")
    (said,) = controller.process.logged("the retained state is kept in part")
    assert cause in said["cause"]
    told = {item.partition(" = ")[0] for item in controller.dropped() if " = " in item}
    assert told == lost.keys()
    aside = bench.folder / said["kept_as"]
    wait_for(aside.exists, "the old file")
    assert aside.read_bytes() == states[mode]


@pytest.mark.parametrize(
    ("more", "mode"),
    [
        ([], "auto"),
        (["controller.restart.cold_mode=manual"], "manual"),
        (["controller.fail_safe.resume=false", f"controller.fail_safe.grace={GRACE / 30} s"], None),
    ],
)
def test_auto_goes_on_after_an_edit_unless_the_scenario_forbids(bench, heater, states, more, mode):
    controller = restart(bench, heater, states["auto"], "controller.limits.power.high=80", *more)
    first, *_, last = heater.next_writes(since=0)
    assert controller["mode"] == (mode or "fail-safe")
    assert (first, last > first) == (25 if mode else 0, mode == "auto")


def test_cold_mode_never_makes_a_start_more_active(bench, heater, states):
    edits = "controller.limits.power.high=80", "controller.restart.cold_mode=auto"
    assert restart(bench, heater, states["fail-safe"], *edits)["mode"] == "fail-safe"


def test_a_state_that_cannot_be_read_does_not_start_in_auto(bench, heater, states):
    controller = restart(bench, heater, states["manual"][:-40], "events=[]")
    assert heater.next_writes(since=0) == [0] * 10
    assert (controller["mode"], controller["alarm.retain"]) == ("fail-safe", "unacknowledged")
    controller.write({"mode": "auto", "acknowledge_all": True})
    controller.wait_for("alarm.retain", "normal")


@pytest.mark.parametrize(
    ("saved", "unsaved", "disk", "mode"),
    [
        ("auto", "fail-safe", "full", "fail-safe"),
        ("auto", "manual", "mended", "manual"),
        *slow(
            ("manual", "fail-safe", "mended", "fail-safe"),
            ("auto", "auto", "mended", "fail-safe"),
            ("auto", "manual", "read-only", "fail-safe"),
        ),
    ],
)
def test_a_state_that_could_not_be_saved_undoes_no_order(bench, heater, saved, unsaved, disk, mode):
    controller = Controller(bench, heater, flags=STATE)
    controller.write(CHANGES | {"mode": saved})
    fill_the_disk(bench)
    controller.write({"mode": unsaved})
    controller.wait_for("alarm.retain", "unacknowledged")
    controller.process.stop(signal.SIGKILL)
    if disk == "mended":
        (bench.folder / DRAFT).unlink()
    if disk == "read-only":  # which lets nothing at all be noted
        (bench.folder / FILE).touch()
    heater.command, before = 25.0, len(heater.writes)
    controller = Controller(bench, heater, flags=STATE)
    assert heater.next_writes(since=before) == [25 if mode == "manual" else 0] * 10
    shown = controller.values
    assert {name: shown[name] for name in CHANGES} == CHANGES
    assert (shown["mode"], shown["alarm.retain"]) == (mode, "unacknowledged")


def test_a_folder_that_has_gone_is_made_again(bench, heater):
    controller = Controller(bench, heater, flags=STATE)
    (bench.folder / "state").rename(bench.folder / "gone")
    controller.write({"mode": "fail-safe"})
    controller.process.stop(signal.SIGKILL)
    assert Controller(bench, heater, flags=STATE)["mode"] == "fail-safe"


@pytest.mark.parametrize(
    ("retained", "order", "written"),
    [("auto", "manual", 25), ("auto", "fail-safe", 0), ("fail-safe", "auto", 25)],
)
def test_the_mode_flag_wins(bench, heater, states, retained, order, written):
    strict = "controller.fail_safe.resume=false"
    controller = restart(bench, heater, states[retained], strict, flags=["--mode", order])
    first, *_, last = heater.next_writes(since=0)
    assert (controller["mode"], controller["sp.warmth"]) == (order, 60)
    assert (first, last > first) == (written, order == "auto")


def test_a_stated_mode_gives_way_to_the_retained_one_with_a_warning(bench, heater, states):
    controller = restart(bench, heater, states["auto"], "controller.mode=manual")
    warning = "the retained mode overrides controller.mode; use --mode to override both"
    (said,) = controller.process.wait_for_log(warning)
    assert (controller["mode"], said["retained"], said["stated"]) == ("auto", "auto", "manual")


def test_auto_cannot_be_ordered_without_a_law(bench):
    up = bench.start("up", "cooled-observer", "--mode", "auto")
    assert up.wait() == 2
    assert "--mode auto needs a law" in up.stderr


def test_a_shadow_run_neither_takes_up_nor_changes_the_real_state(bench, heater, states):
    shadow = restart(bench, heater, states["fail-safe"], flags=["--shadow"])
    assert (shadow["start"], shadow["mode"]) == ("cold", "auto")
    assert shadow.process.stop() == 0
    assert (bench.folder / FILE).read_bytes() == states["fail-safe"]
    shutil.move(bench.folder / FILE, bench.folder / "elsewhere")
    real = Controller(bench, heater, "controller.mode=manual", flags=STATE)
    assert heater.next_writes(since=0) == [25] * 10
    assert real["start"] == "cold"


@pytest.mark.parametrize("on_stop", ["safe", "hold"])
def test_a_stop_whose_safe_write_is_refused_is_an_error(bench, heater, on_stop):
    controller = Controller(bench, heater, f"controller.fail_safe.on_stop={on_stop}")
    heater.next_writes()
    heater.refuses = True
    if on_stop == "hold":
        controller.write({"mode": "fail-safe"})
    assert controller.process.stop() == 1
    assert "error: the safe outputs could not be written" in controller.process.stderr
