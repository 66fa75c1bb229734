import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from cstr_core.model.loading import load_model
from cstr_core.tags.schedule import Change
from cstr_core.tags.table import Quality
from tests.plant.rigs import make_reactor, shown, trace


def readings_of_time(steps, step=1.0, changes=(), **faults):
    return trace(make_reactor(step=step, changes=changes, sensors={"age": faults}), "pv.age", steps)


def positions(commands, **faults):
    reactor, result = make_reactor(actuators={"inflow": faults}), []
    for command in commands:
        reactor.command([command, 0])
        reactor.advance()
        result.append(reactor.applied[0])
    assert reactor.x[0] == pytest.approx(10 + sum(result))
    return result


def disturbed_leak(steps, leak=0.0, **disturbance):
    entries = [{"target": "leak", **disturbance}]
    reactor = make_reactor(parameters={"leak": leak}, disturbances=entries)
    return trace(reactor, "pv.leak", steps)


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ({"bias": 0.5}, lambda t: t + 0.5),
        ({"drift": 0.1}, lambda t: 1.1 * t),
        ({"dead_time": "3 s"}, lambda t: max(t - 3, 0)),
        ({"dead_time": "2.25 s"}, lambda t: max(t - 2.25, 0)),
        ({"lag": "4 s"}, lambda t: t - 4 * (1 - math.exp(-t / 4))),
        ({"lag": "1 s", "dead_time": "2 s"}, lambda t: max(t, 2) - 3 + math.exp(2 - max(t, 2))),
        ({"sample_time": "3 s"}, lambda t: t // 3 * 3),
        ({"sample_time": "2.5 s"}, lambda t: math.ceil(t // 2.5 * 2.5)),
        ({"sample_time": "4 s", "dead_time": "4 s"}, lambda t: max(t // 4 * 4 - 4, 0)),
        ({"resolution": 5}, lambda t: round(t / 5) * 5),
        ({"freeze": True}, lambda t: 0),
    ],
)
def test_a_sensor_on_a_ramp_follows_the_closed_form(faults, expected):
    assert readings_of_time(12, **faults) == pytest.approx([expected(t) for t in range(13)])


def test_decimal_steps_do_not_shift_an_analyser_or_a_dead_time():
    readings = readings_of_time(300, step=0.1, sample_time="0.3 s", dead_time="0.3 s")
    assert readings == pytest.approx([max(i // 3 - 1, 0) * 0.3 for i in range(301)])


def test_a_lag_that_an_event_adds_starts_settled():
    readings = readings_of_time(4, changes=[Change(3, "sensor.age.lag", 1)], bias=1)
    assert readings == pytest.approx([1, 2, 3, 4, 4 + math.exp(-1)])


def test_rates_are_per_time_unit_of_the_model():
    reactor = make_reactor(
        load_model("van-de-vusse"),
        step=36,
        initial={"dilution_rate": 20},
        sensors={"cb": {"drift": 2}},
        actuators={"dilution_rate": {"rate_limit": 100}},
    )
    reactor.command([50])
    reactor.advance()
    assert [reactor.measured[0] - reactor.x[1], *reactor.applied] == pytest.approx([0.02, 21])


def test_noise_is_white_and_normal():
    noise = np.array(trace(make_reactor(sensors={"level": {"noise": 0.5}}), "pv.level", 3000)) - 10
    assert stats.kstest(noise / 0.5, "norm").pvalue > 0.01
    assert abs(np.corrcoef(noise[1:], noise[:-1])[0, 1]) < 0.06


def test_noise_depends_on_the_seed_and_the_loop_but_on_no_other_fault():
    noisy = {"level": {"noise": 1}}
    plain = trace(make_reactor(sensors=noisy), "pv.level", 20)
    assert trace(make_reactor(sensors=noisy, seed=1), "pv.level", 20) != plain
    assert trace(make_reactor(sensors=noisy, loop=2), "pv.level", 20) != plain
    busy = make_reactor(
        sensors={"age": {"noise": 1}, **noisy},
        changes=[Change(3, "sensor.level.freeze", 1), Change(6, "sensor.level.freeze", 0)],
    )
    busy.write({"sensor.leak.noise": 1})
    assert trace(busy, "pv.level", 20) == plain[:3] + plain[2:3] * 3 + plain[6:]


@pytest.mark.parametrize(("fault", "quality"), [("freeze", Quality.GOOD), ("dropout", Quality.BAD)])
def test_a_held_reading_is_switched_live(fault, quality):
    reactor = make_reactor()
    reactor.advance()
    reactor.write({f"sensor.age.{fault}": 1})
    assert trace(reactor, "pv.age", 3) == pytest.approx([1] * 4)
    assert reactor.qualities == [Quality.GOOD, quality, Quality.GOOD]
    reactor.write({f"sensor.age.{fault}": 0})
    assert (reactor.measured[1], reactor.qualities[1]) == (reactor.x[1], Quality.GOOD)


def test_an_analyser_comes_back_from_a_dropout_with_its_latest_result():
    changes = [Change(1, "sensor.age.dropout", 1), Change(7, "sensor.age.dropout", 0)]
    assert readings_of_time(7, changes=changes, sample_time="3 s")[-2:] == pytest.approx([0, 6])


def test_clearing_every_fault_makes_the_instruments_exact_again():
    sensor = {"noise": 1, "lag": "3 s", "dead_time": "2 s", "sample_time": "9 s", "drift": 1}
    actuator = {"lag": "5 s", "rate_limit": 0.1, "stiction": 3}
    reactor = make_reactor(sensors={"age": sensor}, actuators={"inflow": actuator})
    reactor.command([7.7, 0])
    trace(reactor, "time", 5)
    reactor.write({f"sensor.age.{fault}": 0 for fault in sensor})
    reactor.write({f"actuator.inflow.{fault}": 0 for fault in actuator})
    reactor.advance()
    assert (reactor.measured[1], reactor.applied[0]) == (reactor.x[1], 7.7)


@pytest.mark.parametrize(
    ("table", "reading", "quality"),
    [
        ({"sensors": {"level": {"bias": -15}}}, 0, Quality.GOOD),
        ({"sensors": {"level": {"bias": -25}}}, 0, Quality.OUT_OF_RANGE),
        ({"sensors": {"level": {"bias": 2000}}}, 1000, Quality.OUT_OF_RANGE),
        ({"initial": {"drain": 10}}, 0, Quality.OUT_OF_RANGE),
    ],
)
def test_a_reading_stops_at_its_range(table, reading, quality):
    reactor = make_reactor(**table)
    assert trace(reactor, "pv.level", 3)[-1] == reading
    assert reactor.qualities == [quality, Quality.GOOD, Quality.GOOD]


def test_noise_at_a_limit_is_not_a_fault():
    reactor = make_reactor(initial={"level": 0}, sensors={"level": {"noise": 50}})
    assert set(trace(reactor, "quality.level", 200)) == {Quality.GOOD}


def test_a_dead_time_holds_no_more_than_it_needs():
    reactor = make_reactor(sensors={"age": {"dead_time": "10 s"}})
    tracemalloc.start()
    for _ in range(1500):
        reactor.advance()
    grown, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert grown < 20_000


def test_actuator_faults_follow_their_closed_forms():
    lagged = [8 * (1 - math.exp(-t / 2)) for t in (1, 2, 3)]
    assert positions([8] * 3, lag="2 s") == pytest.approx(lagged)
    assert positions([5, 5, 5, 0, 0], rate_limit=2) == [2, 4, 5, 3, 1]
    assert positions([0.5, 1, 1.5, 2, 1, 0.25], stiction=1) == [0, 0, 1.5, 1.5, 1.5, 0.25]
    assert positions([5, 9], stuck=True) == [0, 0]
    assert positions([2] * 5, stiction=1.5, rate_limit=0.5) == [0.5, 1, 1.5, 2, 2]


@pytest.mark.parametrize(
    ("faults", "position"), [({"stiction": 5}, 2), ({"rate_limit": 0.5}, 0.5), ({"stuck": True}, 0)]
)
def test_an_interlock_overcomes_stiction_only(faults, position):
    reactor = make_reactor(actuators={"drain": faults})
    reactor.fire_watchdog()
    assert trace(reactor, "applied.drain", 1) == [0, position]


def test_a_sine_runs_from_its_start_to_its_stop():
    leak = disturbed_leak(8, 1, kind="sine", amplitude=2, period="4 s", start="1 s", stop="6 s")
    assert leak == pytest.approx([1, 1, 3, 1, -1, 1, 1, 1, 1])


def test_random_disturbances_have_their_distributions():
    uniform = disturbed_leak(2000, 2, kind="uniform", amplitude=0.25, relative=True)
    assert stats.kstest(uniform, stats.uniform(1.5, 1).cdf).pvalue > 0.01
    gaussian = disturbed_leak(2000, 1, kind="gaussian", amplitude=0.5)
    assert stats.kstest(gaussian, stats.norm(1, 0.5).cdf).pvalue > 0.01


def test_a_disturbance_is_held_and_keeps_its_parameter_in_range():
    draws = disturbed_leak(3, kind="uniform", amplitude=1)
    assert disturbed_leak(11, kind="uniform", amplitude=1, hold="3 s") == list(np.repeat(draws, 3))
    assert set(disturbed_leak(30, kind="gaussian", amplitude=1e9)) == {-5, 5}


def test_disturbances_reach_the_plant_and_leave_the_tags_alone():
    sine = {"kind": "sine", "amplitude": 0.5, "period": "4 s"}
    entries = [{"target": "inflow", "relative": True, **sine}, {"target": "leak", **sine}]
    reactor = make_reactor(initial={"inflow": 4}, disturbances=entries)
    assert np.diff(trace(reactor, "state.level", 5)) == pytest.approx([4, 5.5, 4, 2.5, 4])
    assert (reactor.applied[0], shown(reactor, "parameter.leak")) == (4, 0)


@pytest.mark.parametrize("dead_time", [0.25, 2, 3.6])
def test_an_actuators_dead_time_passes_on_the_integral_of_the_delayed_command(dead_time):
    commands = [4, 4, 0, 10, 1, 1, 7, 0, 0, 0, 0, 0]
    ends = np.arange(len(commands) + 1)
    delivered = np.interp(ends - dead_time, ends, np.cumsum([0, *commands]))
    assert positions(commands, dead_time=f"{dead_time} s") == pytest.approx(np.diff(delivered))


def he_valve(commands, band, jump):
    """As He, Wang, Pottmann and Qin state it, with the force that is left over."""
    static, dynamic = (band + jump) / 2, (band - jump) / 2
    position = before = residual = 0.0
    for command in commands:
        residual, before = residual + command - before, command
        if abs(residual) > static:
            residual = np.sign(residual) * dynamic
            position = command - residual
        yield position


@pytest.mark.parametrize("jump", [0, 0.8, 2, 2.5])
def test_stiction_with_a_slip_jump_follows_the_published_rule(jump):
    commands = (5 + 4 * np.sin(np.arange(100) / 7) + np.sin(np.arange(100)) / 2).tolist()
    expected = list(he_valve(commands, 2, jump))
    assert positions(commands, stiction=2, slip_jump=jump) == pytest.approx(expected)
    assert (positions(commands, stiction=2) == pytest.approx(expected)) is (jump == 2)


def test_a_slip_jump_never_passes_the_end_of_the_range():
    assert positions([10, 0], stiction=1, slip_jump=3) == [10, 0]


@pytest.mark.parametrize(("jump", "swing", "period"), [(2, 6.0, 229), (5, 14.8, 117)])
def test_a_sticking_valve_under_pi_control_has_the_known_limit_cycle(tmp_path, jump, swing, period):
    """3 exp(-10 s) / (10 s + 1), with a gain of 0.2 and an integral time of 10 s.

    The period depends on where the setpoint lies between the two positions of the valve.
    """
    (tmp_path / "lag.toml").write_text(
        'name = "lag"\ntime_unit = "s"\nmeasured = ["y"]\nequations.y = "(3 * u - y) / 10"\n'
        "states.y = { low = -100, high = 100, initial = 0 }\n"
        "inputs.u = { low = -50, high = 50, initial = 0, safe = 0 }\n"
    )
    reactor = make_reactor(
        load_model(tmp_path / "lag.toml"),
        step=0.1,
        actuators={"u": {"stiction": 5, "slip_jump": jump}},
        sensors={"y": {"dead_time": "10 s"}},
    )
    integral, values = 0.0, []
    for _ in range(30_000):
        error = 10 - reactor.measured[0]
        integral += error * 0.1 / 10
        reactor.command([0.2 * (error + integral)])
        reactor.advance()
        values.append(reactor.x[0])
    y = np.array(values[15_000:])
    rises = np.flatnonzero((y[:-1] < 10) & (y[1:] >= 10))
    assert (np.ptp(y), np.diff(rises).mean() / 10) == pytest.approx((swing, period), rel=0.02)
