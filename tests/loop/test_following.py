"""`alarm.not_following` on our own plant's actuators: it tells a stuck one from a slow one."""

import pytest

from controller_service.blocks.signals import Mode
from cstr_core.errors import UserError
from cstr_core.tags.table import AlarmState
from cstr_hil import load_scenario, simulate
from tests.loop.rig import Rig

ALARM, VALVE = "alarm.not_following", "plant.actuators.dilution_rate"
BY_HAND = ("vdv-seom", "controller.mode=manual", "plant.initial.dilution_rate=20")


def stepped(*overrides, to=55):
    rig = Rig(*BY_HAND, *overrides)
    rig.scan(5)
    rig.operate(manual__dilution_rate=to)
    return rig


@pytest.mark.parametrize(
    ("overrides", "samples"), [([], 30), (["controller.alarms.dilution_rate.delay=90 s"], 90)]
)
def test_a_stuck_valve_is_an_alarm_after_the_delay_and_returns_when_it_is_free(overrides, samples):
    rig = stepped(f"{VALVE}.stuck=true", *overrides)
    states = rig.trace(ALARM, samples + 4)
    assert (any(states[:samples]), states[-1]) == (False, AlarmState.UNACKNOWLEDGED)
    assert rig.block.notices[-1].endswith("dilution_rate stays at 20 1/h")
    rig.restart()
    assert all(rig.trace(ALARM, 50))
    rig.disturb(actuator__dilution_rate__stuck=0)
    assert rig.trace(ALARM, 40)[-1] == AlarmState.RETURNED_UNACKNOWLEDGED


@pytest.mark.parametrize("fault", ["lag=200 s", "rate_limit=120", "stiction=2"])
def test_a_valve_that_is_only_slow_or_a_little_sticky_is_no_alarm(fault):
    rig = stepped(f"{VALVE}.{fault}")
    assert not any(rig.trace(ALARM, 1500))
    rig.operate(mode=Mode.AUTO)
    assert not any(rig.trace(ALARM, 1500))


def test_noise_on_the_feedback_does_not_hide_a_stuck_valve():
    rig = stepped()
    for scan in range(100):
        rig.forced = {"applied": [20 + 0.6 * (-1) ** scan]}
        rig.scan()
    assert rig[ALARM] == AlarmState.UNACKNOWLEDGED


def test_the_deviation_can_be_stated():
    stuck = f"{VALVE}.stuck=true"
    assert not any(stepped(stuck, to=22).trace(ALARM, 100))
    tight = "controller.alarms.dilution_rate.deviation=1"
    assert any(stepped(stuck, tight, to=22).trace(ALARM, 100))
    with pytest.raises(UserError, match="an input takes deviation and delay"):
        load_scenario("vdv-seom", ["controller.alarms.dilution_rate.high=1"])


def test_shadow_mode_commands_nothing_so_nothing_fails_to_follow():
    assert not any(stepped(f"{VALVE}.stuck=true", "controller.link.shadow=true").trace(ALARM, 100))


def test_a_long_simulation_tells_of_a_valve_that_sticks():
    sticks = f"events=[{{at='3 h', set={{'{VALVE}.stuck'=true, 'controller.setpoint.cb'=1.05}}}}]"
    notes = simulate(load_scenario("vdv-seom", [sticks]), "4 h").notes
    assert [note for note in notes if note.startswith(f"{ALARM} at 3.0")]
