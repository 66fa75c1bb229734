"""Where the outputs go at a start, a restart and a reconnection."""

import math

import pytest

from controller_service.blocks.signals import Mode
from controller_service.loop.sample import LinkState
from cstr_core.tags.table import AlarmState, Quality, Refusal, WriteRefusedError
from tests.loop.rig import Rig
from tests.loop.test_failures import GUARDED

MANUAL, ACTIVE = "manual.dilution_rate", AlarmState.UNACKNOWLEDGED
BY_HAND = (*GUARDED, "controller.mode=manual", "plant.safe.dilution_rate=3")
UNREAD = [None, [math.nan], [3276.7], [-20.0]]


def by_hand_at_55(*overrides):
    rig = Rig(*BY_HAND, *overrides)
    rig.operate(manual__dilution_rate=55)
    assert rig.scan(20) == [55]
    return rig


@pytest.mark.parametrize("says_so", [True, False])
@pytest.mark.parametrize("gap", [2, 100])
def test_after_a_watchdog_manual_takes_up_from_the_actuators(says_so, gap):
    rig = by_hand_at_55()
    rig.reactor.fire_watchdog() if says_so else rig.reactor.command([3])
    rig.skip(gap)
    rig.restart()
    assert rig.trace("mv.dilution_rate", 20) == [3] * 20
    assert (rig["actual_mode"], rig[MANUAL]) == (Mode.MANUAL, 3)
    assert rig["alarm.moved"] == AlarmState.RETURNED_UNACKNOWLEDGED
    assert rig.block.notices == [
        "the actuators were moved, so Manual goes on from their positions: dilution_rate = 3"
    ]


def test_a_scan_that_was_stalled_does_not_undo_somebodys_watchdog():
    rig = by_hand_at_55()
    rig.reactor.command([3])
    rig.skip(100)
    assert rig.scan() == [3]


@pytest.mark.parametrize("mode", [Mode.MANUAL, Mode.AUTO])
@pytest.mark.parametrize(("watchdog", "gap"), [(True, 2), (False, 100)])
def test_without_resume_a_restart_after_an_outage_waits_for_an_operator(mode, watchdog, gap):
    rig = by_hand_at_55("controller.fail_safe.resume=false")
    rig.operate(mode=mode)
    rig.scan()
    if watchdog:
        rig.reactor.fire_watchdog()
    rig.skip(gap)
    rig.restart()
    assert rig.trace("mv.dilution_rate", 50) == [45] * 50
    assert (rig["mode"], rig["alarm.fail_safe"]) == (Mode.FAIL_SAFE, ACTIVE)
    rig.operate(mode=Mode.MANUAL, manual__dilution_rate=20)
    assert rig.scan() == [20]


def test_a_quick_restart_keeps_the_operators_value_while_the_valve_is_on_its_way():
    rig = by_hand_at_55(
        "controller.fail_safe.resume=false", "plant.actuators.dilution_rate.lag=60 s"
    )
    rig.skip(2)
    rig.restart()
    assert rig.reactor.applied[0] < 35
    assert (rig.scan(), rig["mode"], rig["alarm.moved"]) == ([55], Mode.MANUAL, AlarmState.NORMAL)


def test_a_link_that_comes_back_after_the_grace_time_does_not_move_the_valve():
    rig = by_hand_at_55()
    rig.link = LinkState.DOWN
    assert rig.trace("actual_mode", 30)[-1] == Mode.FAIL_SAFE
    with pytest.raises(WriteRefusedError) as refused:
        rig.operate(manual__dilution_rate=20)
    assert refused.value.refusal is Refusal.WRONG_STATE
    rig.link = LinkState.UP
    assert rig.trace("mv.dilution_rate", 5) == [55] * 5


def test_a_plc_that_has_run_again_keeps_the_outputs_that_it_started_with():
    rig = by_hand_at_55()
    rig.link = LinkState.HALTED
    assert rig.trace("actual_mode", 1) == [Mode.HOLD]
    rig.reactor.command([3])
    rig.skip()
    rig.link = LinkState.UP
    assert rig.scan() == [3]


def test_an_output_that_is_set_during_a_trip_is_written_after_it():
    rig = Rig("jacketed-mvpid", "plant.trip.temperature=312", "events=[]")
    rig.operate(mode=Mode.MANUAL, manual__coolant_flow=0)
    rig.scan(3000)
    rig.operate(manual__coolant_flow=0.5)
    assert (rig.trace("mv.coolant_flow", 5)[-1], rig["manual.coolant_flow"]) == (0.6, 0.5)
    rig.disturb(trip_reset=1)
    assert rig.trace("mv.coolant_flow", 1) == [0.5]


@pytest.mark.parametrize("feedback", UNREAD)
@pytest.mark.parametrize("start", ["cold", "warm"])
def test_with_no_position_manual_writes_nothing_until_it_is_given_a_value(feedback, start):
    slow = "controller.limits.dilution_rate.rate=36000"
    rig = Rig(*BY_HAND, slow) if start == "cold" else by_hand_at_55(slow)
    rig.restart()
    rig.forced = {"applied": feedback}
    assert [rig.scan() for _ in range(30)] == [None] * 30
    assert (rig["actual_mode"], rig["alarm.position"]) == (Mode.MANUAL, ACTIVE)
    assert rig["applied_quality.dilution_rate"] >= Quality.BAD
    assert math.isnan(rig[MANUAL])
    rig.operate(manual__dilution_rate=2)
    assert rig.scan() == [2]  # and no ramp from an assumed position


def test_manual_takes_up_by_itself_once_the_position_can_be_read():
    rig = Rig(*BY_HAND, "plant.initial.dilution_rate=12")
    rig.forced = {"applied": None}
    assert rig.scan(3) is None
    rig.forced = {}
    assert rig.scan() == [12]


def test_two_outputs_with_no_position_each_need_a_value():
    rig = Rig("jacketed-mvpid", "controller.mode=manual", "events=[]")
    first, second = rig.scenario.model.inputs
    rig.forced = {"applied": None}
    rig.block.write({f"manual.{first.name}": first.nominal})
    assert rig.scan(3) is None
    rig.forced = {"applied": [math.nan, second.nominal]}
    assert rig.scan() == [first.nominal, second.nominal]


@pytest.mark.parametrize("feedback", UNREAD)
def test_a_start_in_auto_with_no_position_goes_by_way_of_the_safe_output(feedback):
    rig = Rig(*GUARDED)
    rig.skip(5)
    rig.forced = {"applied": feedback}
    assert [rig.scan() for _ in range(12)] == [None] * 10 + [[45]] * 2
    assert rig.trace("pv.cb", 5000)[-1] == pytest.approx(0.9, abs=1e-3)
    assert rig["alarm.position"] == ACTIVE


@pytest.mark.parametrize("feedback", UNREAD)
def test_feedback_that_fails_in_auto_reaches_neither_law_nor_observer(feedback):
    rig, sound = Rig(*GUARDED), Rig(*GUARDED)
    for forced in ({}, {"applied": feedback}):
        rig.forced = forced
        assert rig.scan(50) == sound.scan(50)
    rig.link = sound.link = LinkState.DOWN
    assert rig.scan() is sound.scan() is None
    rig.link = sound.link = LinkState.UP
    assert rig.scan(5) == sound.scan(5)


def test_feedback_a_little_past_the_end_stop_is_the_end_stop():
    rig = Rig(*BY_HAND)
    rig.forced = {"applied": [-0.4]}
    assert (rig.scan(), rig["applied_quality.dilution_rate"]) == ([0], Quality.GOOD)


def test_manual_does_not_pull_an_actuator_into_its_limits():
    rig = by_hand_at_55("controller.limits.dilution_rate.low=10")
    rig.reactor.fire_watchdog()
    rig.skip()
    assert (rig.scan(10), rig["alarm.position"]) == (None, ACTIVE)
    rig.operate(manual__dilution_rate=10)
    assert rig.scan() == [10]


@pytest.mark.parametrize(("watchdog", "written"), [(False, 30), (True, 3)])
def test_the_scenarios_manual_output_is_for_a_start_and_not_for_after_a_watchdog(watchdog, written):
    rig = Rig(*BY_HAND, "controller.manual.dilution_rate=30")
    if watchdog:
        rig.reactor.fire_watchdog()
    rig.skip(5)
    assert rig.scan() == [written]
