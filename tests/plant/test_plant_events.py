"""Events inside a step, events that wait for a condition, and low trips, against closed forms."""

import asyncio
import math

import pytest

from cstr_core.errors import UserError
from cstr_core.tags.schedule import Change
from cstr_core.tags.table import Interlock, WriteRefusedError
from plant_emulator.service import PlantService
from tests.plant.rigs import TANK, ManualClock, make_reactor, scalar_model, shown, trace
from tests.small import model_of, ranged, scenario_of

FILLING = {"initial": {"inflow": 1}}  # the level is 10 + time


def pulse(tag, value, start, stop):
    return [Change(start, tag, value), Change(stop, tag, 0)]


def tank(*events, plant=FILLING, **controller):
    return scenario_of(TANK, "20 s", plant, events, **{"sample_time": "1 s"} | controller)


@pytest.mark.parametrize(
    ("changes", "gain"),
    [
        (pulse("parameter.leak", -2, 12, 15), 6),
        (pulse("input_offset.inflow", 3, 19.5, 20.25), 2.25),
        (pulse("parameter.leak", -2, 11, 14) + pulse("input_offset.inflow", 1, 12, 19), 13),
        ([*pulse("parameter.leak", -1, 11, 14), Change(13, "parameter.leak", 4, "scale")], 6),
        (pulse("parameter.leak", -5, 10, 10.001), 0.005),
    ],
)
def test_a_pulse_inside_a_step_has_its_whole_effect(changes, gain):
    reactor = make_reactor(step=10, changes=changes)
    assert trace(reactor, "state.level", 3)[-1] == pytest.approx(10 + gain, abs=1e-9)
    assert (reactor.time, shown(reactor, "state.age")) == (30, pytest.approx(30))


def test_a_stiff_step_with_events_can_be_taken_in_pieces():
    model, changes = scalar_model("1e6 * (k - x)"), [Change(0.5, "parameter.k", 7)]
    reactor = make_reactor(model, changes=changes)
    while not reactor.advance(lambda: True):
        assert reactor.time == 0
    assert (reactor.time, reactor.x) == (1, pytest.approx([7]))


def test_events_go_on_after_the_model_has_diverged_inside_a_step():
    changes = [Change(at, "parameter.k", k) for at, k in ((1, 50), (25, 2), (45, 3))]
    reactor = make_reactor(scalar_model("k * x^2 * u"), 30, changes, initial={"u": 0.1})
    assert (trace(reactor, "parameter.k", 2), reactor.diverged) == ([1, 2, 3], True)


@pytest.mark.parametrize(("target", "sign"), [("leak", -1), ("inflow", 1)])
def test_a_disturbance_starts_and_stops_inside_a_step(target, sign):
    def gain(start, stop):
        signal = {"target": target, "kind": "uniform", "amplitude": 1, "start": start, "stop": stop}
        reactor = make_reactor(step=10, initial={"inflow": 2}, disturbances=[signal])
        return sign * (trace(reactor, "state.level", 3)[-1] - 70)

    assert abs(whole := gain("10 s", "20 s")) > 0.1
    assert gain("12 s", "15 s") == pytest.approx(0.3 * whole)


def test_an_event_that_changes_nothing_leaves_the_noise_and_the_instruments_alone():
    table = {
        "sensors": {"level": {"noise": 1, "lag": "3 s", "dead_time": "2 s"}},
        "actuators": {"inflow": {"lag": "3 s"}},
        "disturbances": [{"target": "leak", "kind": "gaussian", "amplitude": 1}],
    }
    plain, split = (
        make_reactor(changes=c, **table) for c in ([], pulse("parameter.leak", 0, 2.2, 2.7))
    )
    plain.command([5, 0]), split.command([5, 0])
    assert trace(split, "pv.level", 9) == pytest.approx(trace(plain, "pv.level", 9), abs=1e-9)


def test_an_actuator_fault_counts_from_its_own_time():
    freed = make_reactor(step=10, changes=pulse("actuator.inflow.stuck", 1, 0, 13))
    freed.command([2, 0])
    assert trace(freed, "state.level", 2) == pytest.approx([10, 10, 24])
    slow = {"inflow": {"rate_limit": 0.1}}
    held = make_reactor(step=10, changes=pulse("actuator.inflow.stuck", 1, 12, 16), actuators=slow)
    held.command([9, 0])
    assert trace(held, "applied.inflow", 3) == pytest.approx([0, 1, 1.6, 2.6])


def test_a_sensor_fault_counts_from_its_own_time():
    drifting = make_reactor(step=10, changes=[Change(13, "sensor.level.drift", 2)])
    assert trace(drifting, "pv.level", 3) == pytest.approx([10, 10, 24, 44])
    lagging = make_reactor(step=10, changes=[Change(13, "sensor.age.lag", 5)])
    behind = [t - 5 * (1 - math.exp((13 - t) / 5)) for t in (20, 30)]
    assert trace(lagging, "pv.age", 3) == pytest.approx([0, 10, *behind])
    changes = [Change(33, "sensor.age.bias", 1)]
    late = make_reactor(step=10, changes=changes, sensors={"age": {"dead_time": "20 s"}})
    assert trace(late, "pv.age", 6) == pytest.approx([0, 0, 0, 10, 21, 31, 41])


def test_an_event_fires_once_when_its_condition_comes_true_and_again_after_a_reset():
    event = {"when": "state.level > 12.5", "after": "1.5 s", "set": {"plant.parameters.leak": 3}}
    reactor = tank(event).reactor()
    for _ in range(2):
        assert "never came true" in reactor.unfired_events()[1]
        levels = trace(reactor, "state.level", 4)
        assert "not due until 4.5 s" in reactor.unfired_events()[1]
        levels += trace(reactor, "state.level", 3)[1:]
        assert levels == pytest.approx([10, 11, 12, 13, 14, 13.5, 11.5, 9.5])
        reactor.write({"parameter.leak": 0})
        assert trace(reactor, "parameter.leak", 9) == [0] * 10
        assert (reactor.fired_events(), reactor.unfired_events()) == ({1: 4.5}, {})
        assert (reactor.fired_events(by=4), [*reactor.unfired_events(by=4)]) == ({}, [1])
        reactor.write({"reset": 1})


def test_a_command_counts_from_when_it_is_written_and_one_event_can_set_off_another():
    reactor = tank(
        {"when": "parameter.leak == 1", "scale": {"plant.parameters.leak": 2}},
        {"when": "mv.inflow > 3 and time >= 1", "set": {"plant.parameters.leak": 1}},
        {"when": "time >= 0", "set": {"plant.sensors.level.bias": 5}},
        {"when": "not log(state.level - 100) > 0", "set": {"plant.sensors.level.bias": 9}},
    ).reactor()
    trace(reactor, "time", 2)
    reactor.command([4, 0])
    assert trace(reactor, "state.level", 1) == pytest.approx([12, 14])
    assert reactor.fired_events() == {3: 0, 2: 2, 1: 2}


def test_the_setpoint_for_a_plc_follows_a_condition_on_the_truth():
    event = {"when": "state.level > 12.5", "scale": {"controller.setpoint.level": 2}}
    reference = {"level": {"profile": [["10 s", 30]]}}
    scenario = tank(event, setpoint={"level": 20}, reference=reference, law={"kind": "pid"})
    assert trace(scenario.reactor(), "sp.level", 5) == pytest.approx([20, 21, 22, 46, 46, 46])


@pytest.mark.parametrize("lockstep", [False, True])
async def test_a_live_plant_fires_and_pauses_on_a_condition(lockstep):
    event = {"when": "pv.level > 12.5", "set": {"plant.parameters.leak": 1}, "pause": "2 s"}
    clock, reactor = ManualClock(), tank(event, plant=FILLING | {"watchdog": False}).reactor()
    service = PlantService([reactor], 10, lockstep, clock=clock)
    task, [plant] = asyncio.create_task(service.run()), service.devices
    await clock.settle()
    for _ in range(2):
        for _ in range(5):
            await plant.write({"mv.inflow": 1}, "test")
            await clock.run_for(0.2)
        assert (plant.value("time"), plant.value("pause")) == ((5, 0) if lockstep else (3, 1))
        await clock.run_for(2)
        assert (plant.value("pause"), plant.value("state.level")) == (0, pytest.approx(13))
        await plant.write({"reset": 1}, "test")
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)


LOW = model_of(
    {"x": "u"}, trip={"x": {"low": -2.5, "high": 4}}, inputs={"u": ranged(-9, 9, -1, safe=2)}
)


def test_a_low_trip_latches_until_it_is_reset_above_the_limit():
    reactor = make_reactor(LOW)
    assert trace(reactor, "interlock", 3) == [0, 0, 0, Interlock.TRIP]
    assert str(reactor.trip) == "state.x fell to -3, and its low trip limit is -2.5"
    with pytest.raises(WriteRefusedError, match=r"x is not yet above its low trip limit of -2\.5"):
        reactor.write({"trip_reset": 1})
    assert trace(reactor, "state.x", 1) == pytest.approx([-3, -1])
    reactor.write({"trip_reset": 1})
    assert (reactor.interlock, reactor.trip) == (Interlock.NONE, None)


@pytest.mark.parametrize(
    ("trip", "start", "limit"),
    [
        ({"x": 9}, -3, -2.5),
        ({"x": {"low": -5}}, -3, 0),
        ({"x": {"low": -5}}, 4, 4),
        ({"x": {"low": 1, "high": 6}}, 1, 1),
        (False, -3, 0),
    ],
)
def test_a_scenario_moves_each_side_of_a_trip_by_itself(trip, start, limit):
    assert shown(make_reactor(LOW, initial={"x": start}, trip=trip), "trip_limit") == limit


@pytest.mark.parametrize(
    ("trip", "message"),
    [
        ({"x": -3}, "plant.trip.x: the low limit of -2.5 is not below"),
        ({"x": {"lo": 1}}, "plant.trip.x.*lo"),
        ({"x": {}}, "plant.trip.x: give low, high or both"),
        ({"x": "low"}, "plant.trip.x: .*number"),
    ],
)
def test_a_wrong_trip_is_refused(trip, message):
    with pytest.raises(UserError, match=message):
        make_reactor(LOW, trip=trip)
