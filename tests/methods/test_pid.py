"""The self-tuning PID, and the terms that it shares with the multivariable one."""

import math

import numpy as np
import pytest
from scipy.signal import ss2tf

from benchmarks.tasks import scenario_for
from controller_service.registry import build_law
from cstr_hil import Estimate, Problem, Signals, UserError, simulate
from tests.small import model_of, ranged


def problem_of(name, **controller):
    return scenario_for(name, **controller).loop_config.problem


def cooled_pid(**tuning):
    tables = {
        k: v if k.endswith(("filter", "weight")) else {"temperature": v} for k, v in tuning.items()
    }
    return build_law("pid", problem_of("cooled"), tables, "law")


def signals(dt, output, setpoint=306.0, clipped=0.0):
    return Signals(dt, Estimate([]), [output], [setpoint], [0.0], [], [280.0], [clipped])


@pytest.mark.parametrize("name", ["van-de-vusse", "cooled", "chemostat", "van-de-vusse-isothermal"])
@pytest.mark.parametrize("bound", [1.3, 1.8])
def test_the_tuning_has_the_robustness_asked_for(name, bound):
    problem = problem_of(name)
    law = build_law("pid", problem, {"max_sensitivity": bound}, "law")
    (output,), (a, b) = problem.outputs, problem.linearisation
    top, bottom = ss2tf(a, b, problem.output_matrix, [[0]])
    fastest = np.abs(np.linalg.eigvals(a)).max()
    s = 1j * fastest * np.geomspace(1e-4, 1e3, 5000)
    delay = 1.5 * problem.sample_time + 0.1 / fastest
    plant = np.polyval(top[0], s) / np.polyval(bottom, s) * np.exp(-s * delay)
    lead, tuning = law.tuning.derivative_time[output] * s, law.tuning
    pid = tuning.gain[output] * (1 + 1 / (tuning.integral_time[output] * s) + lead / (1 + lead / 5))
    peak = np.abs(1 / (1 + pid * plant)).max()
    assert 1.05 < peak < 1.02 * bound


@pytest.mark.parametrize("setpoint", [0.83, 1.0, 1.08])
def test_one_tuning_covers_the_inverse_response_reactors_range(setpoint):
    events = [{"at": "0.1 h", "set": {"controller.setpoint.cb": setpoint}}]
    controller = {"law": {"kind": "pid"}, "setpoint": {"cb": 0.9}}
    run = simulate(scenario_for("van-de-vusse", events=events, **controller))
    assert run["state.cb"][-1] == pytest.approx(setpoint, abs=5e-4)


def test_it_holds_an_unstable_point_through_noise_and_a_wrong_model():
    plant = {"parameters": {"heat_of_reaction": 8.8}, "sensors": {"temperature": {"noise": 0.01}}}
    run = simulate(scenario_for("exothermic", plant=plant, law={"kind": "pid"}))
    assert run["state.temperature"][-300:] == pytest.approx(3.3, abs=0.01)


def test_the_terms_follow_the_standard_form_at_uneven_steps():
    law = cooled_pid(gain=2.0, integral_time=4.0, derivative_time=0.5)
    state, time = law.start(signals(0.0, 306.0), bumpless=True), 0.0
    for dt in [0.0, 1e-3, 3e-3, 0.0, 1e-3] * 400:
        time += dt
        state, command = law.step(state, signals(dt, 306.0 + time))
    derivative = 0.5 * (1 - math.exp(-time / 0.1))
    assert command.u[0] == pytest.approx(280 - 2 * (time + time**2 / 8 + derivative), abs=2e-3)


def test_a_setpoint_step_moves_only_the_weighted_proportional_term():
    law = cooled_pid(gain=2.0, integral_time=0.0, derivative_time=3.0, setpoint_weight=0.25)
    state = law.start(signals(0.0, 306.0), bumpless=True)
    assert law.step(state, signals(0.1, 306.0, setpoint=310.0))[1].u == pytest.approx([282.0])


@pytest.mark.parametrize("output", [270.0, 306.0, 330.0])
def test_the_start_is_bumpless_by_itself(output):
    law, first = cooled_pid(), signals(0.0, output)
    assert law.step(law.start(first, bumpless=True), first)[1].u == pytest.approx([280.0])


def test_the_integral_stops_at_a_limit_and_leaves_it_at_once():
    law = cooled_pid(gain=2.0, integral_time=4.0)
    state = law.start(signals(0.0, 306.0), bumpless=True)
    assert law.step(state, signals(0.1, 300.0, clipped=-1.0))[1].diagnostics == [280.0]
    assert law.step(state, signals(0.1, 310.0, clipped=-1.0))[1].diagnostics[0] < 280


def test_gain_and_integral_time_alone_mean_pi_and_the_rest_is_tuned():
    assert cooled_pid(gain=2.0, integral_time=4.0).tuning.derivative_time == {"temperature": 0}
    assert cooled_pid(gain=2.0).tuning.integral_time == cooled_pid().tuning.integral_time


def test_poor_gains_get_a_warning():
    assert cooled_pid().warnings() == []
    assert "unstable" in cooled_pid(gain=-2.0, integral_time=4.0).warnings()[0]
    assert "little margin" in cooled_pid(gain=380.0, integral_time=40.0).warnings()[0]


def linear_problem(equations, inputs):
    model = model_of(
        equations,
        states=dict.fromkeys(equations, ranged(-1, 1, 0)),
        inputs=dict.fromkeys(inputs, ranged(-1, 1, 0, safe=0)),
    )
    setpoints = dict.fromkeys(list(equations)[: len(inputs)], 0.0)
    return Problem(model, setpoints, ((-1.0, 1.0),) * len(inputs), 0.01)


def test_a_crossed_pairing_is_refused_and_left_to_the_multivariable_law():
    problem = linear_problem({"a": "v - a", "b": "u - b"}, ["u", "v"])
    with pytest.raises(UserError, match="reorder the setpoints"):
        build_law("pid", problem, {}, "law")
    assert build_law("mv-pid", problem, {}, "law").warnings() == []


@pytest.mark.parametrize("kind", ["pid", "mv-pid"])
def test_an_unstable_state_that_the_output_hides_is_refused(kind):
    with pytest.raises(UserError, match=r"shorten controller\.sample_time, or set \w*gain and"):
        build_law(kind, linear_problem({"a": "u - a", "b": "u + b"}, ["u"]), {}, "law")


def test_a_wrong_name_is_refused():
    with pytest.raises(UserError, match="did you mean 'temperature'"):
        build_law("pid", problem_of("cooled"), {"gain": {"temprature": 1.0}}, "law")
