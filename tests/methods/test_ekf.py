"""The extended Kalman filter."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are

from benchmarks.tasks import scenario_for
from cstr_hil import Measurement, UserError, simulate

NOISY = {"sensors": {"temperature": {"noise": 0.2}}}


def test_at_a_steady_state_it_settles_to_the_riccati_equations_gain():
    tuning = {
        "measurement_noise": {"temperature": 0.1},
        "process_noise": {"temperature": 0.05, "ca": 8.0},
    }
    config = scenario_for("cooled", observer={"kind": "ekf", **tuning}).loop_config
    problem, observer = config.problem, config.observer
    (x, u), dt = problem.operating_point, problem.sample_time
    steady = Measurement(dt, [x[0]], u, problem.model.nominal_parameters)
    state = observer.start(x, steady)
    for _ in range(1500):
        state, _ = observer.step(state, steady)
    _, estimate = observer.step(state, steady._replace(measured=[x[0] + 1]))

    c, noise = np.array([[1.0, 0.0]]), np.array([[0.1**2]])
    transition = expm(problem.linearisation.a * dt)
    ahead = solve_discrete_are(transition.T, c.T, np.diag([0.05**2, 8.0**2]) * dt, noise)
    gain = ahead[0] / (ahead[0, 0] + 0.1**2)
    assert np.subtract(estimate.x, x) == pytest.approx(gain, rel=1e-3)
    deviations = observer.design_figures()["settled standard deviations (temperature, ca)"]
    assert deviations == pytest.approx(np.sqrt(ahead.diagonal() - gain * ahead[0]), rel=1e-3)


def test_it_is_far_quieter_than_its_sensor():
    observer = {"kind": "ekf", "measurement_noise": {"temperature": 0.2}}
    run = simulate(scenario_for("cooled", plant=NOISY, observer=observer, law={"kind": "pid"}))
    error = (run["estimate.temperature"] - run["state.temperature"])[500:]
    assert np.sqrt(np.mean(error**2)) < 0.7 * 0.2
    assert np.abs(run["estimate.ca"] - run["state.ca"])[500:].max() < 10


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("jacketed", {"heat_of_reaction": -95000.0, "heat_transfer": 22000.0}),
        ("cooled", {"activation_energy": 75000.0}),  # not affine
        ("exothermic", {"d1": 0.05}),  # nominally 0, and in the unmeasured state's equation
    ],
)
def test_it_finds_the_plants_parameters(name, parameters):
    observer = {"kind": "ekf", "parameters": list(parameters)}
    plant = {"parameters": parameters}
    run = simulate(scenario_for(name, plant=plant, observer=observer, law={"kind": "pid"}))
    for parameter, value in parameters.items():
        assert run[f"estimate.{parameter}"][-1] == pytest.approx(value, rel=5e-4)


def test_more_parameters_than_the_sensors_can_tell_apart_are_refused():
    observer = {"kind": "ekf", "parameters": ["heat_of_reaction", "heat_transfer"]}
    with pytest.raises(UserError, match="cannot be told from temperature"):
        scenario_for("cooled", observer=observer).block()
