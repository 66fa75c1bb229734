"""The fit against logs whose parameters are known."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from cstr_core.model.loading import load_model
from cstr_hil.fitting.experiments import Experiment, Series
from cstr_hil.fitting.fit import Beliefs, fit_model
from tests.fitting.logs import GUESSES, TRUE, closed_loop, experiment, fitted, noisy, open_loop


def holds_the_truth(values, names=GUESSES):
    return [values[name].low <= TRUE[name] <= values[name].high for name in names]


def test_a_clean_log_gives_the_parameters_and_the_initial_state():
    times, _, temperature, coolant = open_loop()
    fit, values = fitted(GUESSES, experiment(times, coolant, temperature))
    for name, truth in (TRUE | {"initial.ca": 0.9, "initial.temperature": 320}).items():
        assert values[name].value == pytest.approx(truth, rel=1e-5)
    assert (fit.verdict, fit.warnings, fit.is_filtered) == ("good", [], False)
    assert fit.signals[0].before > 50


def white(seed):
    times, _, temperature, coolant = open_loop(hold=40)
    return experiment(times, coolant, noisy(temperature, 0.05, seed))


def with_six_lab_values(seed):
    times, ca, temperature, coolant = open_loop(hold=40)
    lab = times[::40], noisy(ca[::40], 0.002, seed + 1000)
    return experiment(times, coolant, noisy(temperature, 0.3, seed), lab)


def coloured(seed):
    times, _, temperature, coolant = open_loop()
    noise = lfilter([1], [1, -0.8], noisy(np.zeros(700), 0.03, seed))[100:]
    return experiment(times, coolant, temperature + noise)


@pytest.mark.slow
@pytest.mark.parametrize("log", [white, with_six_lab_values, coloured])
def test_95_percent_intervals_hold_the_truth_about_that_often(log):
    fits = [fitted(TRUE, log(seed))[1] for seed in range(100)]
    # Fewer than 88 of 100 has a chance of 0.15 %.
    assert min(np.sum([*map(holds_the_truth, fits)], axis=0)) >= 88
    for name in TRUE:  # and not by being wide
        margin = np.mean([(fit[name].high - fit[name].low) / 2 for fit in fits])
        assert margin < 1.3 * 1.96 * np.std([fit[name].value for fit in fits])


def test_an_unstable_reactor_under_control():
    times, _, temperature, coolant = closed_loop(seed=1)
    fit, values = fitted(GUESSES, experiment(times, coolant, temperature))
    assert all(holds_the_truth(values))
    assert values["heat_transfer"].value == pytest.approx(5e4, rel=0.002)
    assert (fit.verdict, fit.warnings, fit.is_filtered) == ("good", [], True)


@pytest.mark.slow
def test_the_filter_does_not_hide_a_wrong_unstable_model():
    times, _, temperature, coolant = closed_loop(seed=1)
    model = load_model("seborg").variant({"heat_transfer": 2e4, "activation_temperature": 8900})
    fit = fit_model(model, [experiment(times, coolant, temperature)], ["feed_flow"], Beliefs())
    assert fit.verdict == "poor"


def test_outliers_are_left_out_singly_and_in_bursts():
    times, _, temperature, coolant = open_loop()
    spoilt = noisy(temperature, 0.05, 1)
    odd = [*range(0, 600, 37), 300, 301, 302, 303]
    spoilt[odd] += 20
    fit, values = fitted(GUESSES, experiment(times, coolant, spoilt))
    assert [*np.flatnonzero(~fit.used)] == sorted(odd)
    assert all(holds_the_truth(values))
    assert fit.signals[0].after.miss == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(("error", "is_kept"), [(0.004, True), (0.3, False)])
def test_a_few_lab_values_that_are_met_do_not_make_the_next_an_outlier(error, is_kept):
    times, ca, temperature, coolant = open_loop()
    lab = times[7::120], ca[7::120] - [0, 0, error, 0, 0]
    fit, _ = fitted(GUESSES, experiment(times, coolant, noisy(temperature, 0.05, 1), lab))
    assert fit.used[600:].tolist() == [True, True, is_kept, True, True]


def test_dead_time_need_not_be_a_whole_number_of_samples():
    times, _, temperature, coolant = open_loop()
    late = {"pv.temperature": Series(times + 22.7, noisy(temperature, 0.05, 1))}
    log = experiment(times, coolant, temperature)._replace(samples=late)
    _, values = fitted({"heat_transfer": 3e4}, log, also=["dead_time"])
    assert values["dead_time.temperature"].value == pytest.approx(22.7, abs=0.1)
    assert fitted({"heat_transfer": 3e4}, log)[0].verdict == "poor"
    assert fitted(GUESSES, log, dead_times={"temperature": 22.7})[0].verdict == "good"


def at_one_temperature(coolant, start, seed):
    times, _, temperature, moves = open_loop((coolant, coolant + 0.2, coolant - 0.2), 200, start)
    return experiment(times, moves, noisy(temperature, 0.05, seed))


def test_k0_and_e_need_a_second_temperature():
    guesses = {"k0": 5e10, "activation_temperature": 8700.0}
    warm = at_one_temperature(295, (0.9268, 317.74), 1)
    fit, _ = fitted(guesses, warm)
    assert fit.warnings == [
        "the data cannot tell k0 and activation_temperature apart. A test over a wider range of "
        "temperature would help: these logs cover 317.5 to 318 K"
    ]
    fit, values = fitted(guesses, warm, at_one_temperature(280, (0.9774, 304.17), 2))
    assert (fit.warnings, fit.left_open) == ([], [])
    assert all(holds_the_truth(values, guesses))


@pytest.mark.parametrize("noise", [0, 0.05])
def test_no_test_tells_the_factors_of_a_product_apart(noise):
    times, _, temperature, coolant = open_loop()
    guesses = {"density": 900.0, "heat_capacity": 0.3, "k0": 5e10}
    fit, values = fitted(guesses, experiment(times, coolant, noisy(temperature, noise, 1)))
    assert fit.left_open == ["density", "heat_capacity"]
    assert "They act only together, so no test can separate them" in fit.warnings[-1]
    assert values["density"].value * values["heat_capacity"].value == pytest.approx(239, rel=1e-3)
    assert values["k0"].value == pytest.approx(7.2e10, rel=0.01)


def test_where_a_lab_value_would_tell_it_says_so_and_it_does():
    times, ca, temperature, coolant = open_loop()
    guesses, measured = (
        {"heat_of_reaction": -4e4, "feed_concentration": 0.8},
        noisy(temperature, 0.05, 1),
    )
    fit, _ = fitted(guesses, experiment(times, coolant, measured))
    assert "Lab values of ca would help" in fit.warnings[-1]
    fit, values = fitted(guesses, experiment(times, coolant, measured, (times[::200], ca[::200])))
    assert fit.warnings == []
    assert values["heat_of_reaction"].value == pytest.approx(-5e4, rel=0.005)


def test_a_value_stays_within_its_bounds_and_says_so():
    times, _, temperature, coolant = open_loop()
    fit, values = fitted({"feed_temperature": 360.0}, experiment(times, coolant - 30, temperature))
    assert values["feed_temperature"].value == pytest.approx(400)
    assert any("feed_temperature ended at its limit of 400 K." in text for text in fit.warnings)


def test_held_out_data_show_a_plant_that_changed():
    times, _, temperature, coolant = open_loop()
    drifted = noisy(temperature, 0.05, 1) + 3.0 * (times > 1300)
    fit, _ = fitted(GUESSES, experiment(times, coolant, drifted))
    assert fit.signals[0].held_out == pytest.approx(3 * np.sqrt(166 / 180), rel=0.03)
    assert fit.verdict == "poor" or "badly in the last 30 %" in fit.warnings[0]


STIFF = """
format = 1
name = "stiff"
time_unit = "s"
measured = ["signal", "feed"]
[states]
a = { low = 0, high = 2, initial = 0.5 }
b = { low = 0, high = 2, initial = 0.5 }
[inputs]
flow = { low = 0, high = 1, initial = 0.1, safe = 0 }
[parameters]
feed = { value = 1, low = 0, high = 2 }
decay = { value = 0.01, low = 0 }
offset = 0
[outputs]
signal = { equation = "b^2 + offset", low = -1, high = 4 }
[equations]
a = "flow * (feed - a) - 1e6 * (a - b)"
b = "1e6 * (a - b) - flow * b - decay * exp(-time / 200) * b"
"""


def test_a_stiff_model_with_a_clock_an_output_and_a_measured_feed(tmp_path):
    def rates(t, x, flow):
        (a, b), decay = x, 0.08 * np.exp(-t / 200)
        return [flow * (1 + t / 400 - a) - 1e6 * (a - b), 1e6 * (a - b) - (flow + decay) * b]

    times, flows, x, b = np.arange(200.0), np.repeat([0.1, 0.3, 0.05, 0.2], 50), [0.3, 0.3], []
    for start in range(0, 200, 50):
        at = np.arange(start, start + 51)
        path = solve_ivp(rates, at[[0, -1]], x, "Radau", at, args=(flows[start],), rtol=1e-9).y
        x, b = path[:, -1], [*b, *path[1, :-1]]
    drivers = {"flow": Series(times, flows), "feed": Series(times, 1 + times / 400)}
    log = Experiment("log", 0, 199, 1, drivers, {"pv.signal": Series(times, np.square(b) - 0.25)})
    (tmp_path / "stiff.toml").write_text(STIFF)
    model, known = load_model(tmp_path / "stiff.toml"), Beliefs(known_initial={"a": 0.3, "b": 0.3})
    decay, offset = fit_model(model, [log], ["decay", "offset"], known).values
    assert (decay.value, offset.value) == pytest.approx((0.08, -0.25), rel=1e-3)
