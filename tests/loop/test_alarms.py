import random
from itertools import groupby

import pytest

from controller_service.loop.annunciator import Annunciator
from cstr_core.tags.table import AlarmState
from tests.loop.rig import Rig

NORMAL, UNACKNOWLEDGED, ACKNOWLEDGED, RETURNED = AlarmState
LIMITS = 'low_low=0.2, low=0.4, high=1.4, high_high=1.6, deadband=0.05, delay="3 s"'


@pytest.fixture
def rig():
    return Rig("vdv-seom", "controller.mode=manual", f"controller.alarms={{cb={{{LIMITS}}}}}")


def show(rig, value, scans=5, alarm="high"):
    rig.measured = [value]
    return rig.trace(f"alarm.cb.{alarm}", scans)[-1]


@pytest.mark.parametrize(
    ("value", "active"),
    [
        (1.0, []),
        (1.5, ["high"]),
        (1.7, ["high_high", "high"]),
        (0.3, ["low"]),
        (0.1, ["low", "low_low"]),
        (2.5, ["bad_signal", "high_high", "high"]),
    ],
)
def test_each_limit_raises_its_own_alarm(rig, value, active):
    show(rig, value)
    alarms = [tag.name for tag in rig.block.tags if tag.name.startswith("alarm.cb.")]
    assert [name.split(".")[2] for name in alarms if rig[name]] == active


def test_acknowledged_first_and_then_cleared(rig):
    assert show(rig, 1.5) == UNACKNOWLEDGED
    rig.operate(acknowledge__cb__high=1)
    assert [show(rig, 1.5), show(rig, 1.0)] == [ACKNOWLEDGED, NORMAL]


def test_cleared_first_and_then_acknowledged(rig):
    states = [show(rig, value) for value in (1.5, 1.0, 1.5, 1.0)]
    assert states == [UNACKNOWLEDGED, RETURNED, UNACKNOWLEDGED, RETURNED]
    rig.operate(acknowledge__cb__low=1, acknowledge__cb__high=0)
    assert rig["alarm.cb.high"] == RETURNED
    rig.operate(acknowledge_all=1)
    assert rig["alarm.cb.high"] == NORMAL


def test_the_delay_must_pass_without_a_break(rig):
    states = [show(rig, 1.5, 2), show(rig, 1.0, 1), show(rig, 1.5, 2), show(rig, 1.5, 1)]
    assert states == [NORMAL, NORMAL, NORMAL, UNACKNOWLEDGED]


def test_it_clears_only_beyond_the_deadband(rig):
    assert [show(rig, value) for value in (1.5, 1.36, 1.34)] == [UNACKNOWLEDGED] * 2 + [RETURNED]


def test_noise_around_a_limit_gives_one_alarm(rig):
    rng = random.Random(8)
    states = [show(rig, rng.gauss(1.4, 0.02), 1) for _ in range(3000)]
    assert [state for state, _ in groupby(states)] == [NORMAL, UNACKNOWLEDGED]


def test_a_dead_sensor_does_not_clear_a_limit_alarm(rig):
    show(rig, 1.5)
    rig.disturb(sensor__cb__dropout=1)
    assert show(rig, 1.0, 20) == UNACKNOWLEDGED


def test_deviation_and_an_estimated_state_have_alarms_too():
    rig = Rig("vdv-seom", "controller.alarms={cb={deviation=0.05}, ca={high=1.5}}")
    for scans, state in ((10, UNACKNOWLEDGED), (1000, RETURNED)):
        rig.scan(scans)
        assert (rig["alarm.cb.deviation"], rig["alarm.ca.high"]) == (state, state)


def test_a_long_delay_on_the_limits_does_not_hide_a_dead_sensor():
    rig = Rig("vdv-seom", "controller.alarms.cb.delay=1 h")
    rig.disturb(sensor__cb__dropout=1)
    assert rig.trace("alarm.cb.bad_signal", 5) == [NORMAL] * 4 + [UNACKNOWLEDGED]


def test_passing_over_quiet_scans_changes_no_alarm(monkeypatch):
    alarms = (
        f"controller.alarms={{cb={{{LIMITS}, deviation=0.3, model=0.8}}, ca={{low=1.3, high=1.9}}}}"
    )

    def history():
        rig, stream, rows = Rig("vdv-seom", alarms), random.Random(4), []
        for _ in range(120):
            rig.measured = stream.choice([None, None, [stream.uniform(0.1, 1.8)]])
            rig.operate(mode=stream.choice([0, 1, 1]), acknowledge_all=stream.choice([0, 1]))
            for _ in range(stream.choice([1, 2, 4, 30])):
                rig.scan()
                rows.append(rig.block.save()["alarms"])
        return rows

    passed_over = history()
    monkeypatch.setattr(Annunciator, "are_quiet", lambda *_: False)
    assert passed_over == history()
    assert {} in passed_over[100:]
    assert {"cb.low", "cb.high", "cb.deviation", "ca.low", "ca.high"} <= set().union(*passed_over)
