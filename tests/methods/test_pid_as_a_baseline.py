"""The default PID's quality, its measurement filter and its feedforward."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.tasks import TASKS, scenario_for, untidy_plant
from cstr_hil import UserError, load_scenario, simulate
from cstr_hil.studies.indices import output_indices
from tests.small import model_of, pi_law, ranged, scenario_of


def iae(*overrides):
    scenario = load_scenario("seborg-pid", overrides)
    return output_indices(scenario, simulate(scenario), "temperature").iae


def test_it_is_within_twice_the_error_of_a_hand_tuned_pi():
    by_hand = iae("controller.law={kind='pid', gain.temperature=15, integral_time.temperature=0.5}")
    assert iae() < 2 * by_hand < 3


def test_the_first_releases_gains_can_be_had():
    assert iae("controller.defaults='0.1'") == pytest.approx(60, rel=0.05)


@pytest.mark.parametrize("name", TASKS)
def test_noise_moves_no_valve_by_more_than_a_twentieth_in_a_sample(name):
    scenario = scenario_for(name, plant=untidy_plant(name), law={"kind": "pid"})
    run = simulate(scenario)
    for variable in scenario.model.inputs:
        moves = np.abs(np.diff(run[f"mv.{variable.name}"]))
        assert moves[len(moves) // 2 :].mean() < 0.05 * variable.span


def test_the_filter_is_a_first_order_lag_on_the_measurement():
    law = pi_law("x", 2.0, 0.0, measurement_filter={"x": 0.45})
    plant = {"sensors": {"x": {"noise": 0.1}}}
    run = simulate(scenario_of(model_of({"x": "u - x"}), plant=plant, setpoint={"x": 0.0}, law=law))
    filtered, _ = lfilter([0.1], [1, -0.9], run["pv.x"], zi=[0.9 * run["pv.x"][0]])
    assert run["mv.u"] == pytest.approx(-2 * filtered, abs=1e-12)


def loaded(kind, measured=("x", "load"), **keys):
    parameters = {"load": {"value": 1.0, **ranged(0, 5)}}
    model = model_of({"x": "2 * u - x - 3 * load"}, parameters=parameters, measured=[*measured])
    events = [{"at": "20 s", "set": {"plant.parameters.load": 2.0}}]
    return scenario_of(model, "40 s", None, events, setpoint={"x": 0.0}, law={"kind": kind, **keys})


@pytest.mark.parametrize("kind", ["pid", "mv-pid"])
def test_feedforward_cancels_a_measured_disturbance(kind):
    scenario = loaded(kind, feedforward=["load"])
    assert scenario.loop_config.laws[0].tuning.feedforward_gain == {"load": {"u": 1.5}}
    ahead, behind = (np.abs(simulate(s)["error.x"][399:]).max() for s in (scenario, loaded(kind)))
    assert ahead < 1e-3 * behind


def test_feedforward_needs_a_sensor():
    with pytest.raises(UserError, match="load has no sensor"):
        loaded("pid", ["x"], feedforward=["load"]).block()
