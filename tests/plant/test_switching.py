"""Switches, and conditions in the equations that change within a step, against closed forms."""

import math

import numpy as np
import pytest

from cstr_core.kernel import stiff
from cstr_hil import UserError
from tests.plant.rigs import make_reactor, shown, trace
from tests.small import model_of, ranged

WIDE = ranged(-1000, 1000, 0)


def end_of(equations, step, steps, **keys):
    reactor = make_reactor(model_of(equations, states=dict.fromkeys(equations, WIDE), **keys), step)
    for _ in range(steps):
        reactor.advance()
    assert not reactor.diverged, reactor.divergence
    return reactor.x


@pytest.fixture(autouse=True)
def _no_stiff_solver(monkeypatch):
    monkeypatch.setattr(stiff, "load_solver", lambda: pytest.fail("it needed the stiff solver"))


CREST = 2 * math.acos(0.99)
# Each rate, and its integral over the first 120 s.
PULSES = {
    "where(10.1 < time < 10.2, 20, 0)": 2,
    "where(time > start and not time >= start + width, 20, 0)": 2,
    "where(late, 20, 0)": 2,
    "where(time >= 60 and time <= 60.000001, 1e6, 0)": 1,
    "where(sin(time) > 0.99, 1, 0)": 19 * CREST,
    "where(cos(2 * pi * (time - 3) / 10)^2 > 0.9801, 1, 0)": 24 * CREST * 10 / math.tau,
    "where(abs(time - 70) < 0.01, 50, 0)": 1,
    "where(exp(-(time - 70)^2 * 1e4) > exp(-1), 50, 0)": 1,
    "where(time * time - 141 * time + 4970 < 0, 1, 0)": 1,
    "where(1 / (1 + (time - 70)^2) > 0.5, 1, 0)": 2,
    "where(sin(time)^2 + cos(time)^2 > 0.999, 1, 0)": 120,
    "max(0, 1 - abs(time - 70) * 10)": 0.1,
    "min(max(time - 70, 0), max(70.2 - time, 0))": 0.01,
    "exp(-(time - 70.3)^2 * 1e4)": math.sqrt(math.pi) / 100,
    "tanh((time - 70.3) * 500) - tanh((time - 70.4) * 500)": 0.2,
    "1 / (1 + exp(5 * (70.3 - time))) - 1 / (1 + exp(5 * (70.4 - time)))": 0.1,
    "where(70 < time < 71, sqrt(time - 70), 0)": 2 / 3,
    "sign(time - 70) - sign(time - 70.5)": 1,
    "where(sin(time) > 0.99 + 1e-12 * x, 1, 0)": 19 * CREST,
}


@pytest.mark.parametrize("rate", PULSES)
def test_a_pulse_that_is_shorter_than_a_step_counts_in_full(rate):
    keys = {
        "parameters": {"start": 10.1, "width": 0.1},
        "definitions": {"since": "time - start"},
        "switches": {"late": {"on": "0 < since < width"}},
    }
    for step, steps in ((60.0, 2), (1.0, 120)):
        assert end_of({"x": rate}, step, steps, **keys) == pytest.approx([PULSES[rate]], rel=1e-6)


@pytest.mark.parametrize("step", [0.1, 10.0])
@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"x": "1", "y": "where(x > 3.33, 1, 0)"}, 6.67),
        ({"x": "1", "y": "where(abs(x - 3.33) < 0.001, 1, 0)"}, 0.002),
        ({"x": "1", "y": "where((x - 3.33)^2 < 1e-4, 1, 0)"}, 0.02),
        ({"x": "4.1 - time", "y": "where(x > 8.4, 1, 0)"}, 0.2),  # it rises to 8.405 and falls
        ({"x": "1", "y": "where(x < 4, sqrt(4 - x), 0)"}, 16 / 3),
        ({"x": "cos(20 * time)", "y": "where(x > 0.025, 1, 0)"}, 32 * math.tau / 60),
    ],
)
def test_a_condition_on_a_state_is_located(equations, expected, step):
    assert end_of(equations, step, round(10 / step))[1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("rate", ["where(x > 2.5, -3, 1)", "-1 - 2 * sign(x - 2.5)"])
def test_a_state_slides_along_a_condition_that_pushes_it_back_from_both_sides(rate):
    """From 2.5 s on, the condition holds for a quarter of the time."""
    x, y = end_of({"x": rate, "y": "where(x > 2.5, 1, 0)"}, 1.0, 10)
    assert (x, y) == pytest.approx((2.5, 7.5 / 4), abs=1e-6)


def test_it_leaves_the_condition_when_one_side_stops_pushing():
    x = end_of({"x": "where(x > 1, -1, 5 - time)"}, 0.5, 14)
    assert x == pytest.approx([1 - 2**2 / 2], abs=1e-3)


def test_two_conditions_can_slide_at_once_and_a_ball_can_bounce_to_rest():
    two = {"x": "where(x > 1, -1, 2)", "y": "where(y > 2, -3, 1)"}
    assert end_of(two, 1.0, 6) == pytest.approx([1, 2], abs=3 / 16)
    ball = {"x": "y", "y": "-sign(x - 1) - y"}
    assert end_of(ball, 1.0, 40) == pytest.approx([1, 0], abs=1 / 16)


def test_a_model_that_switches_without_end_is_stopped_with_the_reason():
    reactor = make_reactor(model_of({"x": "where(sin(1e6 * time) > 0, 1, 0)"}))
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("cstr_core.model.motion.MOST_STRETCHES", 50)
        reactor.advance()
    assert "switches more than 50 times in one step" in reactor.divergence


def tank(**switch):
    return model_of({"x": "u"}, switches={"high": switch}, measured=["x", "high"])


@pytest.mark.parametrize(
    "switch", [{"on": "x >= 3", "off": "x < 1"}, {"on": "x >= 3 or (high and x >= 1)"}]
)
def test_a_switch_keeps_its_value_between_its_conditions_until_a_reset(switch):
    reactor = make_reactor(tank(**switch), initial={"x": 1.5})
    for _ in range(2):
        reactor.write({"mv.u": 1})
        assert trace(reactor, "pv.high", 2) == [0, 0, 1]
        reactor.write({"mv.u": -1})
        saved = reactor.process.save()
        assert trace(reactor, "pv.high", 3) == [1, 1, 1, 0]
        reactor.process.restore(saved)
        assert trace(reactor, "pv.high", 1)[1:] == [1]
        reactor.write({"reset": 1})


def test_a_switch_remembers_a_peak_between_two_samples_and_follows_a_parameter_at_once():
    switches = {"high": {"on": "x > 0.99", "off": "x < low"}}
    keys = {"switches": switches, "measured": ["high"], "parameters": {"low": -5}}
    reactor = make_reactor(model_of({"x": "cos(time)"}, **keys), 3.0)
    assert trace(reactor, "pv.high", 2) == [0, 1, 1]
    reactor.write({"parameter.low": 0.5})
    assert shown(reactor, "pv.high") == 0


@pytest.mark.parametrize("step", [0.25, 7.0])
def test_a_thermostat_cycles_between_its_limits(step):
    """It takes 3 s to reach 3, and then falls for 1 s and rises for 2 s."""
    model = model_of(
        {"x": "where(cold, 1, -2)"}, switches={"cold": {"on": "x < 1", "off": "x > 3"}}
    )
    times = np.arange(3, 40) * step + 9 * step
    phase = (times - 3) % 3
    expected = np.where(phase < 1, 3 - 2 * phase, phase)
    assert trace(make_reactor(model, step), "state.x", 48)[12:] == pytest.approx(expected, abs=1e-6)


def test_switches_that_double_a_formula_each_are_refused():
    switches = {"s0": {"on": "x > 1"}}
    for n in range(1, 16):
        switches[f"s{n}"] = {"on": f"x * s{n - 1} + sin(s{n - 1}) + exp(s{n - 1}) > {n}"}
    with pytest.raises(UserError, match="once the switches are written out"):
        model_of({"x": "u"}, switches=switches)


def test_an_output_follows_the_input_of_the_last_step_and_can_trip():
    outputs = {"flow": ranged(-50, 50, equation="u * (1 + x)")}
    model = model_of({"x": "1"}, outputs=outputs, measured=["flow"], trip={"flow": 7})
    reactor = make_reactor(model, initial={"u": 1.0})
    reactor.write({"mv.u": 2})
    assert trace(reactor, "pv.flow", 4) == pytest.approx([1, 4, 6, 8, 0])
    reactor.write({"reset": 1})
    assert shown(reactor, "pv.flow") == 1
