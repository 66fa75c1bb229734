import re

import numpy as np
import pytest

from cstr_core.errors import UserError
from cstr_core.tags.table import Quality, WriteRefusedError
from tests.plant.rigs import shown, trace
from tests.sump import sump

COMMANDS = [0, 1, 1, 0, 1, 0, 0, 0, 1, 1]


def positions(reactor, commands=COMMANDS):
    found = []
    for command in commands:
        reactor.write({"mv.pump": command})
        reactor.advance()
        found.append(shown(reactor, "applied.pump"))
    return found


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ("stuck_on=true", [1] * 10),
        ("stuck_off=true", [0] * 10),
        ("stuck=true", [0] * 10),
        ("chatter=1", [1 - command for command in COMMANDS]),
        ("dead_time='2 s'", [0, 0, *COMMANDS[:-2]]),
        ("dead_time='2.2 s'", [0, 0, 0, *COMMANDS[:-3]]),
    ],
)
def test_an_on_off_actuator(tmp_path, faults, expected):
    assert positions(sump(tmp_path, f"plant.actuators.pump={{{faults}}}").reactor()) == expected


# The pump's speed passes 0.8 after 2 ln 5 = 3.2 s.
@pytest.mark.parametrize(
    ("faults", "first_on"),
    [
        ("", 4),
        ("stuck_on=true", 0),
        ("stuck_off=true", 11),
        ("freeze=true", 11),
        ("dead_time='2 s'", 6),
        ("dead_time='2.2 s'", 7),
        ("sample_time='5 s'", 5),
    ],
)
def test_a_switch(tmp_path, faults, first_on):
    reactor = sump(tmp_path, f"plant.sensors.running={{{faults}}}").reactor()
    reactor.write({"mv.pump": 1})
    assert trace(reactor, "pv.running", 10) == [time >= first_on for time in range(11)]
    assert (shown(reactor, "state.running"), shown(reactor, "quality.running")) == (1, 0)


def test_faults_by_tag_come_and_go_and_the_later_way_of_sticking_holds(tmp_path):
    reactor, readings = sump(tmp_path).reactor(), []
    for fault, value in [("on", 1), ("off", 1), ("off", 0), ("on", 0), ("off", 1), ("on", 1)]:
        reactor.write({f"sensor.full.stuck_{fault}": value})
        readings.append(shown(reactor, "pv.full"))
    assert readings == [1, 0, 1, 0, 0, 1]
    reactor.write({"sensor.full.dropout": 1})
    assert (shown(reactor, "pv.full"), shown(reactor, "quality.full")) == (1, Quality.BAD)
    for tag, value in ("sensor.full.chatter", 1.5), ("mv.pump", 0.5), ("input_offset.pump", 1):
        with pytest.raises(WriteRefusedError):
            reactor.tags.check_write(tag, value)


def test_a_stuck_actuator_defies_the_watchdog(tmp_path):
    reactor = sump(tmp_path, "plant.actuators.pump.stuck_on=true").reactor()
    reactor.fire_watchdog()
    reactor.advance()
    assert (reactor.mv, reactor.applied) == ([0, 50, 1], [1, 50, 1])


@pytest.mark.parametrize(
    ("key", "tag"), [("sensors.full", "pv.full"), ("actuators.fan", "applied.fan")]
)
def test_chatter_has_its_share_and_follows_the_seed(tmp_path, key, tag):
    def run(*more):
        return trace(sump(tmp_path, f"plant.{key}.chatter=0.2", *more).reactor(), tag, 1600)

    first = run()
    assert set(first) == {0, 1}
    assert np.mean(first) == pytest.approx(0.2, abs=0.04)  # four standard deviations
    assert first == run("plant.sensors.running.chatter=0.5") != run("seed=7")


@pytest.mark.parametrize(
    ("override", "reason"),
    [
        ("plant.sensors.full.noise=0.1", "cannot have noise; use chatter"),
        ("plant.sensors.level.stuck_on=true", "level is analog"),
        ("plant.actuators.pump.lag='2 s'", "cannot have lag; use dead_time"),
        ("plant.actuators.pump.slip_jump=0", "cannot have slip_jump"),
        ("plant.actuators.drain.chatter=0.1", "drain is analog"),
        ("plant.actuators.pump={stuck_on=true, stuck_off=true}", "cannot both be true"),
        ("plant.actuators.drain.dead_time='100 h'", "dead_time must be at most 100000 s"),
        ("plant.input_offset.pump=1", "nothing can be added"),
        ("plant.disturbances=[{target='fan', kind='uniform', amplitude=1}]", "nothing can be"),
        ("plant.initial.pump=0.5", "write true or false, not 0.5"),
        ("plant.safe.drain=true", "plant.safe.drain: must be a number, not true"),
        ("events=[{at='1 s', set={'plant.sensors.full.bias'=1}}]", "cannot have bias"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(tmp_path, override, reason):
    with pytest.raises(UserError, match=re.escape(reason)):
        sump(tmp_path, override).reactor()


def test_a_scenario_states_the_first_and_the_safe_state(tmp_path):
    reactor = sump(tmp_path, "plant.initial.pump=true", "plant.safe.fan=false").reactor()
    assert [*map(repr, reactor.mv)] == ["1.0", "0.0", "0.0"]
    reactor.fire_watchdog()
    assert reactor.mv == [0, 50, 0]
