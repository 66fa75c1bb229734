"""Each step and upset is measured over its own window."""

import math
from pathlib import Path

import numpy as np
import pytest

from cstr_hil import load_scenario, simulate
from cstr_hil.studies.indices import output_indices
from cstr_hil.studies.responses import responses, time_to_stay
from tests.small import model_of, pi_law, ranged, scenario_of

# With a PI law whose integral time is 1 s, the loop is a lag of 1 / gain. Its span is 20.
LAG = model_of({"x": "u - x"})
SPAN = LAG.variables["x"].span


def step(at, value, name="x"):
    return {"at": f"{at} s", "set": {f"controller.setpoint.{name}": value}}


def load(at, size=1.0):
    return {"at": f"{at} s", "set": {"plant.input_offset.u": size}}


def loop(*events, until=40, model=LAG, plant=None, **controller):
    keys = {"setpoint": {"x": 0.0}, "law": pi_law("x", 1.0, 1.0), "sample_time": "0.01 s"}
    return scenario_of(model, f"{until} s", plant, events, **keys | controller)


def measured(scenario, name="x", until=None):
    return responses(scenario, simulate(scenario, until), name)


def step_info(run, name, start, end):
    """python-control takes a step from zero at time zero."""
    control = pytest.importorskip("control")
    inside = (run["time"] >= start) & (run["time"] < end)
    value, setpoint = run[f"state.{name}"][inside], run[f"sp.{name}"]
    old, new = setpoint[0] if start else value[0], setpoint[inside][0]
    return control.step_info(value - old, run["time"][inside] - start, yfinal=new - old)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "output", "start", "end"),
    [
        ("seborg-pid", "temperature", 120, 1200),
        ("ph-pid", "ph", 120, 1500),
        ("klatt-engell-mvpid", "cb", 720, 7200),
        ("vdv-seom-kinetics", "cb", 0, 1800),
    ],
)
def test_a_step_before_a_load_agrees_with_python_control(name, output, start, end):
    scenario = load_scenario(name)
    run = simulate(scenario)
    expected, found = step_info(run, output, start, end), output_indices(scenario, run, output)
    assert 100 * found.overshoot == pytest.approx(expected["Overshoot"], rel=1e-3)
    seconds = found.settling_time * scenario.model.time_unit_seconds
    assert seconds == pytest.approx(expected["SettlingTime"])


@pytest.mark.slow
def test_a_loop_agrees_with_python_controls_own_simulation_of_it():
    control = pytest.importorskip("control")
    closed = control.feedback(control.tf([1, 4], [1, 0]) * control.tf(1, [1, 1]))
    expected = control.step_info(closed, np.linspace(0, 20, 20_001))
    events = step(1, 2.0), load(15), step(30, -1.0)
    _, up, _, down = measured(
        loop(*events, until=45, law=pi_law("x", 1.0, 0.25), sample_time="2 ms")
    )
    for found in (up, down):
        assert 100 * found.overshoot == pytest.approx(expected["Overshoot"], abs=0.3)
        assert found.settling == pytest.approx(expected["SettlingTime"], abs=0.02)


def test_seborgs_step_is_not_charged_with_the_fouled_jacket(cli):
    shown = cli("simulate", "seborg-pid", "--set", "rehearse=false").out
    assert "overshoots by 18.1 % and settles in 1.7 min" in shown.splitlines()[1]
    assert "After the upset at 20 min, temperature deviates by +1.84 K" in shown


def test_a_ph_loop_that_starts_a_hair_off_and_has_no_step_has_no_overshoot():
    acid = "events=[{at='25 min', scale={'plant.parameters.acid_flow'=1.1}}]"
    scenario = load_scenario("ph-pid", [acid, "controller.setpoint.ph=7"])
    run = simulate(scenario)
    found = output_indices(scenario, run, "ph")
    assert run["state.ph"][0] == pytest.approx(7.024, abs=1e-3)
    assert (found.overshoot, found.settling_time) == (None, None)
    assert found.peak_deviation == 7 - run["state.ph"].min()


def test_an_upset_has_the_closed_forms_peak_and_recovery():
    """The error after a load of 1 is t exp(-t), which falls to 0.1 at t = 3.577."""
    _, first, upset = measured(loop(step(1, 2.0), load(20)))
    assert (first.overshoot, first.peak_deviation) == (pytest.approx(0, abs=1e-3), None)
    assert first.settling == pytest.approx(math.log(50), abs=0.05)
    assert (upset.overshoot, upset.band) == (None, 0.1)
    assert upset.peak_deviation == pytest.approx(1 / math.e, rel=0.01)
    assert upset.settling == pytest.approx(3.577, abs=0.03)


@pytest.mark.parametrize(
    "keys",
    [
        {"event": {"plant.sensors.x.bias": -1}},
        {"event": {"plant.sensors.x.dropout": True}},
        {"disturbances": [{"target": "u", "kind": "sine", "amplitude": 3, "period": "5 s"}]},
    ],
    ids=["bias", "dropout", "disturbance"],
)
def test_a_fault_or_a_disturbance_ends_the_steps_window(keys):
    events = [{"at": "20 s", "set": keys["event"]}] if "event" in keys else []
    signals = [signal | {"start": "20 s"} for signal in keys.get("disturbances", [])]
    _, first, fault = measured(loop(step(1, 2.0), *events, plant={"disturbances": signals}))
    assert first.settling == pytest.approx(math.log(50), abs=0.05)
    assert (fault.start, fault.is_step, fault.settling) == (20, False, math.inf)
    assert abs(fault.peak_deviation) > 0.9


def test_another_outputs_step_is_an_upset():
    scenario = load_scenario("klatt-engell-mvpid")
    run = simulate(scenario, "1 h")
    (_, own), (_, other) = (responses(scenario, run, name) for name in ("cb", "temperature"))
    assert (own.is_step, other.is_step, other.start) == (True, False, 720)
    assert other.peak_deviation == pytest.approx((run["state.temperature"] - 134.14).min())


def test_events_on_one_sample_share_a_window_and_a_pause_begins_none():
    pause = {"at": "6 s", "pause": "1 s"}
    _, both = measured(loop(step(5, 2.0), load(4.995), pause, load(40), load(50)))
    assert both.cause == "input_offset.u = 1; x setpoint 0 → 2"
    assert both.is_step


@pytest.mark.parametrize("second", [0.5, 1.25, 1.5, 4.0])
def test_a_lag_does_not_overshoot_a_step_that_comes_before_it_has_settled(second):
    """After 1 s it has reached 1.26, so these go back, nowhere, a little on, and far on."""
    _, first, later = measured(loop(step(1, 2.0), step(2, second)))
    assert (first.settling, first.is_cut_short) == (math.inf, True)
    assert later.overshoot < 0.01
    assert later.remark == "unsettled at its start"


def test_a_profile_has_ramps_and_steps():
    points = [["5 s", 0], ["7 s", 0.5], ["10 s", 2], ["25 s", 2], ["25 s", 3]]
    _, ramp, hold, jump = measured(loop(reference={"x": {"profile": points}}))
    assert [(one.start, one.is_step) for one in (ramp, hold, jump)] == [
        (5, False),
        (10, False),
        (25, True),
    ]
    assert jump.settling == pytest.approx(math.log(50), abs=0.05)


@pytest.mark.parametrize(("gap", "is_step"), [(0.009, False), (0.011, True)])
def test_the_start_is_a_step_from_one_percent_of_the_span(gap, is_step):
    (start,) = measured(loop(setpoint={"x": gap * SPAN}, until=10))
    assert start.is_step == is_step


def test_a_run_that_ends_while_it_crosses_the_band_has_not_settled():
    scenario = loop(step(1, 2.0), law=pi_law("x", 1.0, 0.05))
    run = simulate(scenario, "4 s")
    crossings = run["time"][np.abs(run["state.x"] - 2) < 0.02]
    assert np.ptp(crossings) > 1
    for end in crossings:
        assert measured(scenario, until=f"{end:.2f} s")[-1].settling == math.inf


def test_noise_that_keeps_leaving_the_band_seldom_passes_for_settled():
    time, generator = np.arange(2000.0), np.random.default_rng(0)
    settled = [time_to_stay(time, np.abs(generator.normal(size=2000)) < 2) for _ in range(200)]
    assert np.isinf(settled).all()


def test_nothing_is_measured_after_a_trip():
    scenario = loop(step(1, 5.0), step(20, 1.0), plant={"trip": {"x": 4.0}})
    _, tripped, after = measured(scenario)
    assert (tripped.settling, tripped.remark[:10]) == (math.inf, "tripped at")
    assert (after.overshoot, after.settling) == (None, math.inf)


def test_a_run_that_diverges_has_not_settled():
    inputs = {"u": ranged(-1, 1, 0, safe=0)}
    scenario = loop(
        load(5, 3.0), step(30, 0.1), model=model_of({"x": "u + x^3 - x"}, inputs=inputs)
    )
    *_, last = measured(scenario)
    assert (last.start, last.settling, last.remark[:8]) == (5, math.inf, "diverged")


def test_a_run_of_one_sample_has_a_report(cli):
    assert "too short" in cli("simulate", "--until", "0 s", "--report", "r.html").out
    assert Path("r.html").exists()
