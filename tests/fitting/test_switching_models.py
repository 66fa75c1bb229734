"""Fits of models with delays, pulses, switches and outputs that use inputs, to closed forms."""

import numpy as np
import pytest

from cstr_hil.fitting.experiments import Experiment, Series, read_experiments
from cstr_hil.fitting.fit import Beliefs, fit_model
from cstr_hil.historian.mapping import LogOptions
from cstr_hil.historian.table import TextFile
from tests.fitting.logs import write_log
from tests.small import model_of, ranged

TIMES = np.arange(120.0)
STEPS = np.repeat([0.0, 1, -1, 2, 0.5, 0], 20)


def fitted(model, names, tag, values, u=STEPS):
    log = Experiment("log", 0.0, 119.0, 1.0, {"u": Series(TIMES, u)}, {tag: Series(TIMES, values)})
    fit = fit_model(model, [log], names, Beliefs())
    return [each.value for each in fit.values[: len(names)]], fit.warnings


def lagged(u, gain, lag, dead_time):
    since = np.maximum(TIMES[:, None] - TIMES - dead_time, 0)
    return gain * (1 - np.exp(-since / lag)) @ np.diff(u, prepend=0)


def test_gain_lag_and_dead_time_are_found():
    model = model_of({"x": "(k * delay(u, d) - x) / t"}, parameters={"k": 1, "t": 3, "d": 2})
    values, warnings = fitted(model, "ktd", "pv.x", lagged(STEPS, 2.5, 7, 4.3))
    assert (values, warnings) == (pytest.approx([2.5, 7, 4.3], rel=1e-5), [])


@pytest.mark.slow
def test_a_log_that_may_not_begin_at_rest_is_warned_of():
    model, u = model_of({"x": "k * delay(u, 4) - x"}, parameters={"k": 1}), np.roll(STEPS, -18)
    (warning,) = fitted(model, "k", "pv.x", lagged(u, 2, 1, 4), u)[1]
    assert warning.startswith("u moves in the first 4 s of log")


@pytest.mark.slow
def test_a_dose_between_two_samples_is_found():
    model = model_of({"x": "where(10.1 < time < 10.2, k, 0) - x / 20"}, parameters={"k": 5})
    x = np.where(TIMES > 10, 400 * (np.exp(10.2 / 20) - np.exp(10.1 / 20)), 0) * np.exp(-TIMES / 20)
    assert fitted(model, "k", "pv.x", x) == (pytest.approx([20], rel=1e-5), [])


@pytest.mark.slow
def test_an_output_that_uses_an_input_is_matched():
    outputs = {"flow": ranged(-20, 20, equation="k * u + x")}
    model = model_of({"x": "u - x"}, parameters={"k": 1}, outputs=outputs, measured=["flow"])
    flow = 3 * np.roll(STEPS, 1) + lagged(STEPS, 1, 1, 0)
    assert fitted(model, "k", "pv.flow", flow) == (pytest.approx([3], rel=1e-5), [])


@pytest.mark.slow
def test_a_thermostat_starts_as_its_log_shows_and_its_limit_is_found(tmp_path):
    """From 2 it rises by 0.07 a second up to 4.1, falls by 0.1 down to 1, and so on."""
    model = model_of(
        {"x": "where(cold, 0.07, -0.1) + u"},
        parameters={"top": 3.9},
        switches={"cold": {"on": "x < 1", "off": "x > top"}},
        measured=["x", "cold"],
    )
    turns = np.cumsum([0, 30, 31, 3.1 / 0.07, 31])
    x, cold = np.interp(TIMES, turns, [2, 4.1, 1, 4.1, 1]), np.searchsorted(turns, TIMES, "right")
    columns = {"time": TIMES, "pv.x": x, "pv.cold": cold % 2, "mv.u": 0 * x}
    path = write_log(tmp_path / "log.csv", **columns)
    logs, _ = read_experiments([TextFile(path)], model, LogOptions())
    fit = fit_model(model, logs, ["top"], Beliefs())
    assert [signal.tag for signal in fit.signals] == ["pv.x"]
    assert fit.values[0].value == pytest.approx(4.1, rel=1e-5)
