"""Two control blocks, wired as a cascade."""

import copy
import json

import numpy as np
import pytest
from scipy import signal

from controller_service.blocks.signals import Mode
from cstr_core.kernel.hot_loop import HotLoop
from tests.blocks.cascade import DT, INNER, JACKET_LAG, OUTER, TANK_LAG, Cascade

TANK, JACKET, STEAM, OUTER_OUT, OUTER_MODE = range(5)


@pytest.fixture
def loop():
    loop = Cascade()
    loop.run(2)
    assert (loop["outer.actual_mode"], loop["inner.actual_mode"]) == (Mode.AUTO, Mode.CASCADE)
    return loop


def test_a_setpoint_step_is_that_of_the_transfer_functions(loop):
    s = np.poly1d([1.0, 0.0])
    # The inner PI cancels the jacket's lag, so its closed loop is of first order.
    assert INNER.integral_time == JACKET_LAG
    plant = (JACKET_LAG / INNER.gain * s + 1) * (TANK_LAG * s + 1)
    gain, integral, derivative = OUTER
    lag = derivative / 10 * s + 1
    on_setpoint = gain * (integral * s + 1) * lag
    on_measurement = on_setpoint + gain * derivative * integral * s * s
    closed = on_setpoint.c, (plant * integral * s * lag + on_measurement).c
    loop.run(60)  # until the derivative has faded in
    loop.operate("outer", setpoint=25.0)
    tank = np.array(loop.run(300))[:, TANK]
    _, expected = signal.step(closed, T=DT * np.arange(len(tank)))
    # Sampling delays the response by about a sample, in which it moves 0.2 % of the step at most.
    assert (tank - 20) / 5 == pytest.approx(expected, abs=0.002)


def test_it_gives_the_same_bits_as_machine_code():
    def history(is_compiled):
        loop, rows, compiled = Cascade(most_steam=45.0), np.empty((4, 4000, 5)), 0
        orders = [
            {"name": "outer", "setpoint": 40.0},  # which takes the steam to its limit
            {"name": "inner", "mode": Mode.MANUAL, "manual": 30.0},
            {"name": "inner", "mode": Mode.CASCADE},
            {"name": "outer", "setpoint": 25.0},
        ]
        for order, part in zip(orders, rows, strict=True):
            loop.run(1)
            loop.operate(**order)
            hot_loop, done = HotLoop(Cascade.scan, loop), 0
            while done < len(part):
                steps = hot_loop.run(part[done:], len(part) - done) if is_compiled else 0
                done, compiled = done + steps, compiled + steps
                for _ in range(min(hot_loop.wait, len(part) - done)):
                    part[done], done = loop.scan(), done + 1
        return rows, compiled / rows[..., 0].size

    (plain, _), (fast, share) = history(False), history(True)
    assert plain.tobytes() == fast.tobytes()
    assert plain[0, :, STEAM].max() == 45
    assert share > 0.8


def test_the_master_tracks_a_slave_in_manual_and_takes_over_without_a_bump(loop):
    loop.operate("inner", Mode.MANUAL, manual=60.0)
    loop.run(20)
    assert loop["outer.actual_mode"] is Mode.TRACKING
    assert loop["outer.out"] == pytest.approx([loop.jacket], abs=0.1)
    assert loop.jacket > 50
    loop.operate("inner", Mode.CASCADE)
    steam = np.array(loop.run(3))[:, STEAM]
    assert (loop["outer.actual_mode"], loop["inner.actual_mode"]) == (Mode.AUTO, Mode.CASCADE)
    assert abs(np.diff(steam, prepend=60.0)).max() < 0.5


def test_the_master_does_not_wind_up_while_the_slave_is_at_its_limit():
    loop = Cascade(most_steam=30.0)
    loop.run(2)
    loop.operate("outer", setpoint=40.0)
    rows = np.array(loop.run(900))
    assert rows[-1, STEAM] == 30
    # An integral would have added 2 * 10 / 60 a second, and reached the end of the range by now.
    assert rows[-1, OUTER_OUT] == pytest.approx(20 + OUTER.gain * (40 - 30), abs=1)
    loop.operate("outer", setpoint=28.0)
    assert min(row[STEAM] for row in loop.run(1)) < 30


@pytest.mark.parametrize(
    ("sensor", "in_the_grace_time", "afterwards"),
    [
        ("pv.tank", (Mode.HOLD, Mode.CASCADE), (Mode.FAIL_SAFE, Mode.CASCADE)),
        ("pv.jacket", (Mode.TRACKING, Mode.HOLD), (Mode.TRACKING, Mode.FAIL_SAFE)),
    ],
)
def test_a_bad_sensor_stops_its_own_loop_and_the_cascade_returns(
    loop, sensor, in_the_grace_time, afterwards
):
    def modes_after(seconds):
        loop.run(seconds)
        return loop["outer.actual_mode"], loop["inner.actual_mode"]

    loop.bad = sensor
    assert modes_after(4) == in_the_grace_time
    assert loop.steam == 20
    assert modes_after(2) == afterwards
    assert loop.steam == 0
    loop.bad = ""
    assert modes_after(1) == (Mode.AUTO, Mode.CASCADE)


def test_it_goes_on_exactly_from_a_stored_state_and_never_changes_an_old_one(loop):
    loop.operate("outer", setpoint=30.0)
    loop.load = -5.0
    loop.run(10)
    twin, before = copy.copy(loop), loop.states
    text = json.dumps(loop.strategy.save(before), allow_nan=False)
    twin.states = twin.strategy.restore(json.loads(text))
    assert twin.run(20) == loop.run(20)
    assert json.dumps(loop.strategy.save(before)) == text
