"""Faults that come and go, peers that repeat themselves, and a model that is wrong."""

import math

import numpy as np
import pytest

from controller_service.blocks.signals import Mode
from controller_service.loop.sample import LinkState
from cstr_core.tags.table import AlarmState, Quality
from cstr_hil import UserError, load_scenario, simulate
from tests.loop.rig import LAWS, Rig
from tests.loop.test_failures import FAULTS, GUARDED

MV = "mv.dilution_rate"
ACTIVE = AlarmState.UNACKNOWLEDGED


def gains_of(rig, law):
    return [tag.name for tag in rig.block.tags if tag.name.startswith(f"tuning.{law}.")]


@pytest.mark.parametrize("law", LAWS)
def test_rewriting_every_setting_on_every_scan_changes_nothing(law):
    rig, untouched = Rig(*LAWS[law]), Rig(*LAWS[law])
    settings = [t.name for t in rig.block.tags if t.writable and not t.name.startswith("manual.")]
    for _ in range(60):
        values = dict(zip(rig.block.tags.index, rig.block.values(), strict=True))
        assert rig.block.write({name: values[name] for name in settings}) == {}
        assert rig.scan() == untouched.scan()


@pytest.mark.parametrize("wobble", [0.0, 0.01])
def test_the_unstable_reactor_is_held_while_a_plc_writes_a_gain_in_every_cycle(wobble):
    rig, untouched = Rig("jacketed-mvpid"), Rig("jacketed-mvpid")
    name = gains_of(rig, "mv-pid")[0]
    gain = rig[name]
    for scan in range(3000):
        rig.block.write({name: gain * (1 + wobble * math.sin(scan / 50))})
        rig.scan()
    untouched.scan(3000)
    assert rig["actual_mode"] == Mode.AUTO
    assert rig.reactor.x == pytest.approx(untouched.reactor.x, rel=2e-3)


def test_a_gain_that_is_changed_again_soon_gives_no_bump_either():
    rig, once = Rig(*LAWS["pid"]), Rig(*LAWS["pid"])
    name = gains_of(rig, "pid")[0]
    for loop in (rig, once):
        loop.scan(50)
        loop.block.write({name: 0.9 * loop[name]})
        loop.scan(3)
    rig.block.write({name: 3 * rig[name]})
    assert rig.scan() == once.scan()
    assert rig.scan() != once.scan()


def test_two_masters_that_fight_over_the_law_end_in_fail_safe():
    rig = Rig(*GUARDED, 'controller.alternatives=[{kind="pid"}]')
    rig.scan(50)
    modes = []
    for scan in range(100):
        rig.operate(law=(scan + 1) % 2)
        modes += rig.trace("actual_mode", 1)
    assert set(modes[11:]) == {Mode.FAIL_SAFE}
    assert rig["alarm.fail_safe"] == ACTIVE


def with_fault(rig, fault, period, scans, tag="actual_mode"):
    seen = []
    for scan in range(scans):
        FAULTS[fault](rig, scan % period == 0)
        seen += rig.trace(tag, 1)
    FAULTS[fault](rig, False)
    return seen


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("period", [2, 3, 10])
def test_a_fault_that_keeps_returning_ends_in_fail_safe_and_stays_there(fault, period):
    rig = Rig(*GUARDED)
    rig.scan(200)
    modes = with_fault(rig, fault, period, 300)
    fell = modes.index(Mode.FAIL_SAFE)
    assert 10 <= fell <= 10 * period
    assert set(modes[fell:]) == {Mode.FAIL_SAFE}
    cause = "alarm.link" if fault in ("lost link", "refused writes") else "alarm.cb.bad_signal"
    assert rig["alarm.fail_safe"] == ACTIVE
    assert rig[cause] != AlarmState.NORMAL
    assert rig.trace("actual_mode", 12)[-1] == Mode.AUTO


def test_every_second_sample_bad_raises_its_alarm_long_before_the_grace_time_is_over():
    rig = Rig()
    rig.scan(200)
    assert with_fault(rig, "dropout", 2, 60, "alarm.cb.bad_signal").index(ACTIVE) == 10


@pytest.mark.parametrize("fault", FAULTS)
def test_a_stray_bad_sample_now_and_then_is_no_failure(fault):
    rig = Rig()
    rig.scan(10)
    assert Mode.FAIL_SAFE not in with_fault(rig, fault, 25, 4000)
    assert rig["pv.cb"] == pytest.approx(0.9, abs=2e-3)
    assert rig["alarm.link"] == rig["alarm.cb.bad_signal"] == AlarmState.NORMAL


def test_an_operator_need_not_wait_for_a_returning_fault_to_stay_away():
    rig = Rig(*GUARDED)
    rig.scan(200)
    assert with_fault(rig, "nan", 2, 41)[-1] == Mode.FAIL_SAFE
    rig.operate(mode=Mode.MANUAL, manual__dilution_rate=12)
    assert rig.scan() == [12]


def test_bad_samples_in_between_do_not_hide_a_high_alarm():
    rig = Rig("vdv-seom", "controller.mode=manual", "controller.alarms.cb={high=1.4}")
    for scan in range(10):
        rig.measured = [math.nan if scan % 2 else 1.5]
        rig.scan()
    assert rig["alarm.cb.high"] == ACTIVE


@pytest.mark.parametrize("part", ["law", "observer"])
def test_a_method_that_starts_and_then_fails_each_time_ends_in_fail_safe(part, monkeypatch):
    rig = Rig(*GUARDED)
    rig.scan(200)
    method = rig.block.config.laws[0] if part == "law" else rig.block.config.observer
    step = method.step
    monkeypatch.setattr(method, "step", lambda s, given: 1 / 0 if given.dt else step(s, given))
    assert rig.trace(MV, 200)[11:] == [45] * 189
    assert (rig["actual_mode"], rig["alarm.calculation"]) == (Mode.FAIL_SAFE, ACTIVE)
    assert len(rig.block.notices) == 1
    monkeypatch.undo()
    assert rig.trace("actual_mode", 14)[-1] == Mode.AUTO


def test_a_lost_link_shows_the_last_good_values_and_says_that_nothing_was_written():
    rig = Rig(*GUARDED)
    rig.scan(200)
    shown = ("pv.cb", "applied.dilution_rate")
    before = [rig[tag] for tag in shown]
    rig.link, rig.measured = LinkState.DOWN, [0.0]
    assert rig.trace("alarm.not_written", 12) == [AlarmState.NORMAL] * 10 + [ACTIVE] * 2
    assert [rig[tag] for tag in shown] == before
    for tag in (*shown, "error.cb", "estimate.ca"):
        assert rig[rig.block.tags[tag].quality_tag] == Quality.NO_LINK
    alarms = [tag for tag in rig.block.tags if tag.alarm and rig[tag.name] == ACTIVE]
    assert not any("safe value" in tag.description for tag in alarms)


def test_a_plant_that_shows_no_response_at_all_raises_an_alarm():
    rig = Rig(*LAWS["pid"])
    assert set(rig.trace("alarm.frozen", 3000)) == {AlarmState.NORMAL}
    rig.disturb(sensor__cb__freeze=1)
    assert set(rig.trace("alarm.frozen", 100)) == {AlarmState.NORMAL}
    rig.operate(sp__cb=1.0)
    before = rig[MV]
    while not rig.trace("alarm.frozen", 1)[0]:
        assert rig[MV] < before + 12
    rig.disturb(sensor__cb__freeze=0)
    assert rig.trace("alarm.frozen", 2)[-1] == AlarmState.RETURNED_UNACKNOWLEDGED


def test_what_has_never_been_known_is_not_a_number():
    rig = Rig()
    rig.link = LinkState.DOWN
    rig.scan(3)
    for tag in ("pv.cb", "error.cb", "applied.dilution_rate", "manual.dilution_rate", MV):
        assert math.isnan(rig[tag]), tag


@pytest.mark.parametrize(("written_at", "until"), [(10, 100), (70, 100), (10, 20)])
def test_an_operators_value_outlives_a_reset_although_an_event_touches_the_tag(written_at, until):
    rig = Rig("vdv-seom", 'events=[{at="50 s", set={"controller.setpoint.cb"=0.95}}]')
    rig.scan(written_at)
    rig.operate(sp__cb=0.85)
    rig.scan(until - written_at)
    rig.restart()
    rig.disturb(reset=1)
    assert rig.trace("sp.cb", 51) == [0.85] * 50 + [0.95]


def test_a_reset_does_not_undo_a_fail_safe_that_waits_for_an_operator():
    event = 'events=[{at="5 s", set={"controller.mode"="auto"}}]'
    rig = Rig(*GUARDED, event, "controller.mode=manual", "controller.fail_safe.resume=false")
    rig.scan(10)
    with_fault(rig, "nan", 1, 12)
    rig.disturb(reset=1)
    assert rig.trace("mode", 3) == [Mode.FAIL_SAFE] * 3


# The textbook reactor of Henson and Seborg (1997), at its unstable steady state.
TEXTBOOK_MODEL = """
name = "textbook"
time_unit = "min"
measured = ["temperature"]
states.ca = { unit = "mol/L", low = 0, high = 1, initial = 0.5 }
states.temperature = { unit = "K", low = 300, high = 450, initial = 350 }
inputs.coolant = { unit = "K", low = 250, high = 350, initial = 300, safe = 250 }
parameters = { cooling = 2.092, heating = 209.2 }
definitions.rate = "7.2e10 * exp(-8750 / temperature) * ca"
equations.ca = "1 - ca - rate"
equations.temperature = "350 - temperature + heating * rate + cooling * (coolant - temperature)"
"""
FOULING = """
until = "15 min"
plant.model = "textbook.toml"
events = [{ at = "5 min", scale = { "plant.parameters.cooling" = 0.85 } }]
[controller]
sample_time = "1 s"
setpoint.temperature = 355
law.kind = "seom-smc"
observer.kind = "sliding"
defaults = "0.1"  # a switching gain that this upset saturates
"""


@pytest.fixture
def fouling(tmp_path):
    (tmp_path / "textbook.toml").write_text(f"format = 1{TEXTBOOK_MODEL}")
    (tmp_path / "fouling.toml").write_text(f"format = 1{FOULING}")
    return tmp_path / "fouling.toml"


def test_an_estimate_that_stays_away_from_its_sensor_raises_the_model_alarm(fouling):
    run = simulate(load_scenario(fouling))
    apart = np.flatnonzero(abs(run["pv.temperature"] - run["estimate.temperature"]) > 7.5)
    assert run["state.temperature"].max() > 400
    assert [note.split(" at ")[0] for note in run.notes] == ["alarm.model"]
    assert "the estimate of temperature is" in run.notes[0]
    states = Rig(fouling).trace("alarm.model", 900)
    raised = states.index(ACTIVE)
    assert 300 < apart[0] < raised < apart[0] + 30
    assert set(states[raised : raised + 120]) == {ACTIVE}


def test_the_model_alarm_takes_its_limit_from_the_scenario(fouling):
    assert simulate(load_scenario(fouling, ["controller.alarms.temperature.model=150"])).notes == []
    with pytest.raises(UserError, match=r"alarms\.ca\.model: ca is not a measured state"):
        load_scenario(fouling, ["controller.alarms.ca.model=0.1"]).block()
