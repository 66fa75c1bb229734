"""The super-twisting and first-order observers on the cooled reactor.

Figures with a tolerance come from the paper, a separate fixed-step script or scipy.
"""

import math
import random

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.figures import paper3
from benchmarks.figures.paper3 import between, heat_errors, worst_error
from benchmarks.tasks import scenario_for
from controller_service.observers.differentiator import explicit_step, implicit_step
from controller_service.registry import build_observer
from cstr_hil import Measurement, UserError, load_scenario, simulate


def test_the_plant_at_44_minutes():
    assert between(paper3.DEFAULT, "state.temperature", 44, 44) == pytest.approx(305.62, abs=0.01)
    assert between(paper3.DEFAULT, "state.ca", 44, 44) == pytest.approx(1303.4, abs=0.1)


@pytest.mark.parametrize("case", [paper3.DEFAULT, paper3.EXPLICIT, paper3.FIRST_ORDER])
def test_the_concentration_is_found_before_the_step(case):
    assert worst_error(case, "ca", 0, 0) == pytest.approx(110.51)
    assert worst_error(case, "ca", 44, 44) < 1


def test_super_twisting_chatters_far_less_than_first_order():
    twisting = worst_error(paper3.EXPLICIT, "temperature", 20, 44)
    assert twisting == pytest.approx(1.7e-4, rel=0.1)
    assert worst_error(paper3.FIRST_ORDER, "temperature", 20, 44) > 10 * twisting


def test_super_twisting_reaches_the_measurement_sooner():
    assert worst_error(paper3.EXPLICIT, "temperature", 3, 44) < 0.01
    assert worst_error(paper3.FIRST_ORDER, "temperature", 3, 44) > 0.1


def test_only_super_twisting_is_robust_to_the_heat_of_reaction():
    assert worst_error(paper3.EXPLICIT, "ca", 85, 90) < 0.05
    assert worst_error(paper3.FIRST_ORDER, "ca", 90, 90) > 20


def test_the_explicit_step_ripples_and_the_implicit_one_does_not():
    explicit = heat_errors(paper3.EXPLICIT)
    assert abs(explicit.mean()) < 1e-3
    assert np.abs(explicit).max() == pytest.approx(0.015, abs=0.002)
    assert np.abs(heat_errors(paper3.IMPLICIT)).max() < 2e-4


def test_the_filter_tames_sensor_noise():
    assert 0.04 < np.abs(heat_errors(paper3.NOISY_UNFILTERED)).max() < 0.12
    assert np.abs(heat_errors(paper3.NOISY)).max() < 0.015


def test_the_estimate_is_held_and_marked_while_nothing_reacts():
    scenario = load_scenario("cooled-observer", ["plant.parameters.heat_of_reaction=-1e5"])
    observer, p = scenario.loop_config.observer, scenario.model.nominal_parameters
    first = Measurement(0.0, [260.0], [255.0], p)
    state = observer.start([260.0, 2000.0], first)
    for _ in range(100):
        state, estimate = observer.step(state, first._replace(dt=0.01))
    assert estimate.uncertain
    assert estimate.extras == [-90712]


def test_the_implicit_step_solves_the_backward_euler_equations():
    draw = random.Random(3)
    for _ in range(200):
        value, slope, dt = draw.gauss(0, 1), draw.gauss(0, 1), draw.uniform(0.01, 1)
        new_value, new_slope = implicit_step(value, slope, 0.3, 2.0, 1.3, dt)
        sign = (slope - new_slope) / (1.3 * dt)
        error = new_value - 0.3
        assert sign == pytest.approx(math.copysign(1, error)) if error else abs(sign) <= 1
        pull = 2.0 * math.sqrt(abs(error)) * sign
        assert new_value == pytest.approx(value + dt * (new_slope - pull), abs=1e-9)


def test_the_explicit_error_shrinks_with_the_square_of_the_step():
    def worst(dt):
        value = slope = largest = 0.0
        for k in range(round(20 / dt)):
            value, slope = explicit_step(value, slope, math.sin(k * dt), 3.0, 2.5, dt)
            largest = max(largest, abs(value - math.sin((k + 1) * dt)) * (k * dt > 10))
        return largest

    assert worst(0.01) / worst(0.001) == pytest.approx(100, rel=0.5)


@pytest.mark.parametrize("kind", ["super-twisting", "ekf"])
def test_an_uneven_single_precision_log_gives_the_heat_of_reaction(kind):
    problem = load_scenario("cooled-observer").loop_config.problem
    model, draw = problem.model, random.Random(1)
    observer = build_observer(kind, problem, {"parameters": ["heat_of_reaction"]}, "observer")
    true = model.variant({"heat_of_reaction": -97000.0})
    gaps = [0.0, *(draw.choice([0.0, 1e-4, 0.004, 0.01, 0.015]) for _ in range(9000))]
    times = np.cumsum(gaps)
    truth = solve_ivp(
        lambda _, x: true.rates(x, [279.0], true.nominal_parameters),
        (0, times[-1]),
        [310.0, 1100.0],
        rtol=1e-10,
        dense_output=True,
    ).sol(times)
    logged = truth[0].astype(np.float32).tolist()
    rows = [
        Measurement(dt, [y], [279.0], model.nominal_parameters)
        for dt, y in zip(gaps, logged, strict=True)
    ]
    state = observer.start([310.0, 1000.0], rows[0])
    for row in rows:
        state, estimate = observer.step(state, row)
    assert estimate.x[1] == pytest.approx(truth[1, -1], abs=1)
    assert estimate.extras[0] == pytest.approx(-97000, rel=3e-3)
    assert not estimate.uncertain


def test_a_parameter_of_the_unmeasured_balance_is_estimated_too():
    observer = {"kind": "super-twisting", "parameters": ["k0"]}
    plant = {"parameters": {"k0": 3.1e11}}
    run = simulate(scenario_for("cooled", plant=plant, observer=observer, law={"kind": "pid"}))
    assert run["estimate.k0"][-1] == pytest.approx(3.1e11, rel=1e-3)
    assert run["estimate.ca"][-1] == pytest.approx(run["state.ca"][-1], abs=0.5)


def test_first_order_puts_its_pole_where_it_is_asked():
    observer = {"kind": "first-order", "convergence_rate": 0.3, "switching_gain": 0.2}
    plant = {"initial": {"temperature": 302.2455, "ca": 1504.3775}}
    controller = {"setpoint": {}, "initial_estimate": {"ca": 1440.0}, "sample_time": "0.3 s"}
    run = simulate(scenario_for("cooled", plant=plant, observer=observer, **controller), "5 min")
    error = run["estimate.ca"] - run["state.ca"]
    assert error == pytest.approx(error[0] * np.exp(-0.3 * run["time"] / 60), abs=0.5)


@pytest.mark.parametrize(
    ("model", "parameters", "reason"),
    [
        ("cooled", ["activation_energy"], "affine"),
        ("cooled", ["feed_concentration"], "measured state of its own"),
        ("cooled", ["heat_of_reaction", "heat_transfer"], "measured state of its own"),
        ("cooled", ["heat_of_reactoin"], "did you mean 'heat_of_reaction'"),
        ("cooled", ["k0", "k0"], "listed twice"),
        ("exothermic", ["d2"], "is measured"),
    ],
)
def test_parameters_that_cannot_be_estimated_are_refused(model, parameters, reason):
    with pytest.raises(UserError, match=reason):
        scenario_for(model, observer={"kind": "super-twisting", "parameters": parameters}).block()


@pytest.mark.parametrize("override", ["discretisation=explicit", "kind=first-order"])
def test_a_long_sample_time_gets_a_warning(override):
    overrides = [f"controller.observer.{override}"]
    assert load_scenario("cooled-observer", overrides).warnings() == []
    slow = load_scenario("cooled-observer", [*overrides, "controller.sample_time=3 min"])
    assert "chatter" in slow.warnings()[0]
