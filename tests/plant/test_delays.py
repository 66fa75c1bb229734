"""`delay`, against closed forms, the method of steps and a published column."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cstr_core.kernel import delay_line
from cstr_hil import UserError, simulate
from tests.plant.rigs import make_reactor, trace
from tests.small import model_of, ranged, scenario_of


def reactor_of(equations, lag, step=1.0, first=0.0, **keys):
    states = dict.fromkeys(equations, ranged(-100, 100, first))
    return make_reactor(model_of(equations, states=states, parameters={"lag": lag}, **keys), step)


@pytest.mark.parametrize("lag", [0, 1e-7, 0.3, 1, 2.71, 5])
@pytest.mark.parametrize(
    "signal", ["delay(u, lag)", "delay(2 * u, lag) / 2", "delay(delay(u, lag / 4), 0.75 * lag)"]
)
def test_a_first_order_lag_with_dead_time_follows_any_input_exactly(signal, lag):
    reactor, times = reactor_of({"x": f"({signal} - x) / 4"}, lag), np.arange(1, 13)
    inputs, seen = np.random.default_rng(1).uniform(-5, 5, 12), []
    for value in inputs.tolist():
        reactor.command([value])
        reactor.advance()
        seen += reactor.x
    since = np.maximum(times[:, None] - np.arange(12) - lag, 0)
    assert seen == pytest.approx((1 - np.exp(-since / 4)) @ np.diff(inputs, prepend=0), abs=1e-7)


@pytest.mark.parametrize(("lag", "step"), [(1, 0.25), (1, 0.3), (0.7, 3), (0.2, 2), (0.02, 0.5)])
def test_a_delayed_state_starts_filled_and_follows_its_series(lag, step):
    """dx/dt = -x(t - lag) from x = 1 has a polynomial on each interval of one lag."""

    def exact(t):
        powers = range(min(int(t / lag) + 2, 60))
        return sum((-(t - (k - 1) * lag)) ** k / math.factorial(k) for k in powers)

    count = round(6 / step)
    seen = trace(reactor_of({"x": "-delay(x, lag)"}, lag, step, 1.0), "state.x", count)
    assert seen == pytest.approx([exact(n * step) for n in range(count + 1)], abs=1e-6)


@pytest.mark.parametrize("lag", [0, 1e-9])
def test_a_state_that_is_delayed_by_next_to_nothing_is_that_state(lag):
    seen = trace(reactor_of({"x": "-delay(x, lag)"}, lag, 1.0, 1.0), "state.x", 5)
    assert seen == pytest.approx(np.exp(-np.arange(6)), abs=1e-6)


def test_a_chaotic_equation_agrees_with_the_method_of_steps():
    """Mackey and Glass's, with a delay of 17 in steps of 3."""
    past, parts = lambda _: [1.2], []
    for start in range(0, 153, 17):

        def rate(t, x, past=past):
            return [0.2 * past(t - 17)[0] / (1 + past(t - 17)[0] ** 10) - 0.1 * x[0]]

        keys = {"dense_output": True, "rtol": 1e-11, "atol": 1e-13}
        parts.append(
            past := solve_ivp(rate, (start, start + 17), past(start), "DOP853", **keys).sol
        )
    reactor = reactor_of({"x": "delay(0.2 * x / (1 + x^10), lag) - 0.1 * x"}, 17, 3.0, 1.2)
    expected = [parts[t // 17](t)[0] for t in range(0, 151, 3)]
    assert trace(reactor, "state.x", 50) == pytest.approx(expected, abs=1e-6)


def test_a_new_time_looks_back_by_that_much_and_a_reset_empties_the_past():
    outputs = {"y": ranged(-99, 99, equation="delay(x, lag)")}
    reactor = reactor_of({"x": "1 + cos(time)"}, 2.5, outputs=outputs)
    for _ in range(2):
        seen = trace(reactor, "state.y", 10)
        for lag in (11.5, 0.25):
            reactor.write({"parameter.lag": lag})
            seen += trace(reactor, "state.y", 5)[1:]
        then = np.maximum(np.arange(21) - np.repeat([2.5, 11.5, 0.25], [11, 5, 5]), 0)
        assert seen == pytest.approx(then + np.sin(then), abs=1e-6)
        reactor.write({"reset": 1})


def test_a_pulse_a_switch_and_a_parameter_keep_their_edges_through_a_delay():
    equations = {
        "x": "delay(where(1.1 < time < 1.2, 10, 0), 2.35)",
        "y": "delay(seen, 1.5)",
        "z": "where(delay(lag, 0.5) > 1, 1, 0)",
    }
    reactor = reactor_of(equations, 0, switches={"seen": {"on": "x > 0.5", "off": "x < 0"}})
    reactor.write({"parameter.lag": 2})
    trace(reactor, "time", 8)
    assert reactor.x == pytest.approx([1, 8 - 3.5 - 1.5, 7.5], abs=1e-7)


def test_an_implicit_output_can_have_a_delay():
    outputs = {"y": ranged(-9, 9, equation="y^3 + y = delay(x, 2)")}
    y = np.array(trace(reactor_of({"x": "1"}, 0, outputs=outputs), "state.y", 5))
    assert y**3 + y == pytest.approx([0, 0, 0, 1, 2, 3], abs=1e-7)


def test_the_memory_is_a_ring_and_a_delay_beyond_it_ends_the_run(monkeypatch):
    monkeypatch.setattr(delay_line, "MOST_SEGMENTS", 100)
    monkeypatch.setattr(delay_line, "_SPARE_SEGMENTS", 10)
    reactor = reactor_of({"x": "delay(u, lag)"}, 50)
    for n in range(300):
        reactor.command([math.sin(n)])
        reactor.advance()
    assert reactor.x == pytest.approx([np.sin(np.arange(250)).sum()])
    reactor.write({"parameter.lag": 150})
    reactor.advance()
    assert "further back than the plant remembers" in reactor.divergence


@pytest.mark.parametrize(
    ("rate", "reason"),
    [
        ("delay(u, x)", "equations.x: the time of a delay may be made only of numbers and param"),
        ("delay(u, lag - 2)", "the time is negative"),
        ("+".join(f"delay(u, {n})" for n in range(1, 34)), "33 different delays, and the limit"),
    ],
)
def test_a_delay_that_cannot_be_run_is_refused(rate, reason):
    with pytest.raises(UserError, match=reason):
        reactor_of({"x": rate}, 1)


def test_a_delay_of_too_many_steps_is_refused_before_the_run():
    model = model_of({"x": "delay(u, lag)"}, parameters={"lag": 1})
    with pytest.raises(UserError, match=r"delay\(..., lag\) is 200,000 steps long, and the limit"):
        scenario_of(model, plant={"parameters": {"lag": 1e4}}).reactor()


def wood_berry():
    """Wood and Berry's column (1973) in minutes, under Luyben's PI settings (1986)."""
    paths = {
        "xd": {"reflux": (12.8, 16.7, 1), "steam": (-18.9, 21, 3), "feed": (3.8, 14.9, 8.1)},
        "xb": {"reflux": (6.6, 10.9, 7), "steam": (-19.4, 14.4, 3), "feed": (4.9, 13.2, 3.4)},
    }
    equations = {
        f"{y}_{u}": f"({gain} * delay({u}, {dead_time}) - {y}_{u}) / {lag}"
        for y, row in paths.items()
        for u, (gain, lag, dead_time) in row.items()
    }
    model = model_of(
        equations,
        time_unit="min",
        measured=[*paths],
        states=dict.fromkeys(equations, ranged(-20, 20, 0)),
        inputs=dict.fromkeys(["reflux", "steam"], ranged(-1, 1, 0, safe=0)),
        parameters={"feed": 0},
        outputs={
            y: ranged(-5, 5, equation="+".join(f"{y}_{u}" for u in row)) for y, row in paths.items()
        },
    )
    gains = {"gain": {"xd": 0.375, "xb": -0.075}, "integral_time": {"xd": 8.29, "xb": 23.6}}
    events = [
        {"at": "10 min", "set": {"controller.setpoint.xd": 1}},
        {"at": "200 min", "set": {"plant.parameters.feed": 0.34}},
    ]
    law = {"kind": "pid", "setpoint_weight": 1, **gains}
    keys = {"sample_time": "6 s", "setpoint": {"xd": 0, "xb": 0}, "law": law}
    return scenario_of(model, "400 min", events=events, **keys)


def test_the_wood_berry_column_has_the_errors_of_a_separate_simulation():
    run = simulate(wood_berry())
    errors = np.abs([run["state.xd"] - (run["time"] >= 600), run["state.xb"]]) * 0.1
    assert errors[:, :2000].sum(axis=1) == pytest.approx([4.599, 16.43], rel=0.02)
    assert errors[:, 2000:].sum(axis=1) == pytest.approx([2.621, 32.16], rel=0.02)
    assert run["state.xd"][:2000].max() == pytest.approx(1.106, rel=0.02)
