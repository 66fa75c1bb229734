import math
from random import Random

import pytest

from cstr_core.model.loading import load_model
from cstr_core.tags.schedule import Change
from cstr_core.tags.table import Interlock, Quality, Refusal, TagType, WriteRefusedError
from tests.plant.rigs import make_reactor, scalar_model, shown, trace


def test_each_value_sits_under_its_own_tag():
    reactor = make_reactor(step=0.5, initial={"inflow": 3}, parameters={"leak": 1})
    reactor.advance()
    reactor.write({"mv.inflow": 4, "speed": 7, "pause": 1, "watchdog_timeout": 9})
    reactor.write({"sensor.level.bias": 0.25, "input_offset.drain": 0.5})
    reactor.lag, reactor.actual_speed, reactor.heartbeat = 0.125, 6.0, 42
    values = dict(zip(reactor.tags.index, reactor.values(), strict=True))
    assert {name: value for name, value in values.items() if value} == pytest.approx(
        {"heartbeat": 42, "map_version": 1, "test_float": 123.456, "time": 0.5, "time_exact": 0.5}
        | {"actual_speed": 6, "speed": 7, "pause": 1, "watchdog_timeout": 9, "lag": 0.125}
        | {"pv.level": 11.25, "pv.age": 0.5, "pv.leak": 1, "state.level": 11, "state.age": 0.5}
        | {"applied.inflow": 3, "mv.inflow": 4, "parameter.leak": 1}
        | {"sensor.level.bias": 0.25, "input_offset.drain": 0.5, "active_disturbances": 1}
        | {"actuator.inflow.slip_jump": -1, "actuator.drain.slip_jump": -1}
    )


def test_without_faults_the_instruments_are_exact_and_time_does_not_drift():
    reactor, random = make_reactor(load_model("van-de-vusse"), step=0.1), Random(0)
    for step in range(1, 2000):
        u = [random.uniform(0, 60)]
        reactor.command(u)
        reactor.advance()
        assert (reactor.measured, reactor.applied, reactor.time) == ([reactor.x[1]], u, step * 0.1)
    assert reactor.qualities == [Quality.GOOD]


def test_an_event_shows_in_its_sample_and_acts_on_the_step_that_starts_there():
    changes = [
        Change(0, "sensor.age.bias", 5),
        Change(0.9, "parameter.leak", 1),
        Change(1.2, "parameter.leak", 3, "scale"),
    ]
    assert shown(make_reactor(changes=changes), "pv.age") == 5
    # Three steps of 0.3 come to slightly less than 0.9.
    assert trace(make_reactor(step=0.3, changes=changes), "pv.leak", 4) == [0, 0, 0, 1, 3]
    levels = trace(make_reactor(step=0.3, changes=changes), "state.level", 5)
    assert levels == pytest.approx([10, 10, 10, 10, 9.7, 8.8])


def test_scaling_a_value_that_was_written_live_stays_in_range():
    reactor = make_reactor(changes=[Change(1, "parameter.leak", 10, "scale")])
    reactor.write({"parameter.leak": 4})
    assert trace(reactor, "parameter.leak", 1) == [4, 5]


def test_an_offset_is_unmeasured_and_cannot_reverse_a_flow():
    reactor = make_reactor(initial={"inflow": 1}, input_offset={"inflow": 0.5, "drain": -3})
    assert trace(reactor, "state.level", 2) == pytest.approx([10, 11.5, 13])
    assert reactor.applied == [1, 0]


def test_the_trip_latches_until_it_is_reset_below_the_limit():
    reactor = make_reactor(initial={"level": 893, "inflow": 5})
    assert trace(reactor, "interlock", 2) == [0, 0, Interlock.TRIP]
    with pytest.raises(WriteRefusedError, match="level is not yet below") as refused:
        reactor.write({"trip_reset": 1, "mv.inflow": 1, "parameter.leak": 1})
    assert refused.value.refusal is Refusal.WRONG_STATE
    assert (reactor.mv, shown(reactor, "parameter.leak")) == ([0, 2], 0)
    reactor.command([1, 0])
    assert trace(reactor, "state.level", 3) == pytest.approx([903, 901, 899, 897])
    assert (reactor.interlock, reactor.applied) == (Interlock.TRIP, [0, 2])
    reactor.write({"trip_reset": 1})
    reactor.advance()
    assert (reactor.interlock, reactor.applied) == (Interlock.NONE, [1, 0])
    assert shown(reactor, "trip_reset") == 0


def test_the_trip_sees_past_a_frozen_sensor():
    reactor = make_reactor(initial={"level": 899, "inflow": 5}, sensors={"level": {"freeze": True}})
    reactor.advance()
    assert (reactor.measured[0], reactor.interlock) == (899, Interlock.TRIP)


@pytest.mark.parametrize(
    ("trip", "interlock"),
    [(False, Interlock.NONE), ({"level": 990}, Interlock.NONE), ({"age": 9}, Interlock.TRIP)],
)
def test_a_scenario_can_move_the_trip_add_to_it_or_switch_it_off(trip, interlock):
    assert make_reactor(initial={"level": 950}, trip=trip).interlock is interlock


def test_a_trip_outranks_the_watchdog_which_outlasts_it():
    reactor = make_reactor(initial={"level": 901}, safe={"drain": 7})
    reactor.command([9, 0])
    reactor.fire_watchdog()
    reactor.advance()
    assert (reactor.interlock, reactor.applied) == (Interlock.TRIP, [0, 7])
    reactor.write({"trip_reset": 1})
    assert reactor.interlock is Interlock.WATCHDOG
    reactor.write({"mv.inflow": 1})
    assert (reactor.interlock, reactor.mv) == (Interlock.NONE, [1, 7])


def test_a_reset_repeats_the_run_exactly():
    reactor = make_reactor(
        changes=[Change(3, "parameter.leak", 2, "scale")],
        parameters={"leak": 0.5},
        sensors={"level": {"noise": 1, "lag": "2 s", "dead_time": "2 s", "drift": 1}},
        actuators={"inflow": {"lag": "3 s"}},
        disturbances=[{"target": "drain", "kind": "gaussian", "amplitude": 1}],
    )

    def run():
        reactor.command([5, 1])
        return [(reactor.values(), reactor.advance()) for _ in range(10)]

    first = run()
    reactor.write({"sensor.age.freeze": 1, "actuator.drain.stuck": 1, "input_offset.drain": 1})
    reactor.fire_watchdog()
    reactor.write({"reset": 1})
    assert run() == first


def test_a_model_that_blows_up_is_held_and_flagged():
    reactor = make_reactor(scalar_model("k * x"), step=30)
    states = trace(reactor, "state.x", 5)
    assert states == pytest.approx([1, math.exp(30)] + [math.exp(60)] * 4, rel=1e-6)
    assert (reactor.diverged, reactor.qualities, reactor.time) == (True, [Quality.BAD], 150)
    reactor.write({"reset": 1})
    assert (reactor.diverged, reactor.qualities, reactor.x) == (False, [Quality.GOOD], [1])


@pytest.mark.parametrize("tag", ["input_offset.drain", "sensor.level.dead_time"])
def test_a_value_too_large_to_hold_is_refused_with_its_whole_request(tag):
    reactor = make_reactor()
    before = reactor.values()
    with pytest.raises(WriteRefusedError, match="at most"):
        reactor.write({"mv.drain": 1, "speed": 5, tag: 1e39})
    assert reactor.values() == before


@pytest.mark.parametrize("seed", range(5))
def test_random_writes_never_give_a_non_finite_or_out_of_range_value(seed):
    reactor, random = make_reactor(seed=seed), Random(seed)
    writable = [tag for tag in reactor.tags if tag.writable]
    ranged = [tag for tag in reactor.tags if tag.name.startswith(("pv.", "applied.", "mv."))]
    for _ in range(1500):
        tag = random.choice(writable)
        value = random.choice([0, 0, 5e-324, 0.3, 1, 7, 1e5, 1e38]) * random.choice([1, 1, -1])
        value = random.randrange(2) if tag.type is TagType.FLAG else value
        before = reactor.values()
        try:
            reactor.tags.check_write(tag.name, value)
            reactor.write({tag.name: value})
        except WriteRefusedError:
            assert reactor.values() == before
        reactor.advance()
        values = reactor.values()
        assert all(type(value) is float and abs(value) < 3.4e38 for value in values)
        assert all(tag.low <= values[reactor.tags.index[tag.name]] <= tag.high for tag in ranged)


def test_an_unfinished_step_keeps_its_inputs_and_a_reset_drops_it():
    model = scalar_model("1e6 * (u + k - x)")
    reactor = make_reactor(model)
    reactor.command([2])
    assert (reactor.advance(lambda: True), reactor.time) == (False, 0)
    reactor.write({"mv.u": 5, "parameter.k": 3})
    assert [*trace(reactor, "state.x", 2), reactor.time] == pytest.approx([1, 3, 8, 2])
    reactor.command([9])
    assert not reactor.advance(lambda: True)
    reactor.write({"reset": 1})
    assert trace(reactor, "state.x", 1) == pytest.approx([1, 1])
