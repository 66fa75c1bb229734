"""`cstr-hil fit`, from files to files."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cstr_core.model.built_in import BUILT_IN_MODELS
from cstr_hil.fitting import experiments
from cstr_hil.fitting.model_file import with_values
from tests.fitting.logs import noisy, open_loop, write_log
from tests.live.harness import sets, wait_for
from tests.recording.logs import report_text

SEBORG = BUILT_IN_MODELS["seborg"].read_text("utf-8")
GUESS = ["--scenario", "seborg-pid", "--set", "controller.parameters.heat_transfer=3e4"]
FIT = [*GUESS, "--fit", "heat_transfer", "--out", "fitted.toml"]


def log(name="log.csv", keep=slice(None), **changes):
    times, _, temperature, coolant = open_loop()
    columns = {"time": times, "pv.temperature": noisy(temperature, 0.05, 1)}
    columns |= {"mv.coolant_temperature": coolant} | changes
    return write_log(Path(name), **{name: column[keep] for name, column in columns.items()})


def written(name="heat_transfer"):
    return tomllib.loads(Path("fitted.toml").read_text("utf-8"))["parameters"][name]["value"]


def test_only_the_fitted_value_changes_in_the_model_file(cli):
    shown = cli("fit", log(), *FIT, "--report", "fit.html")
    assert shown.out.startswith("The fit is good")
    assert shown.err == ""
    assert written() == pytest.approx(5e4, rel=1e-3)
    text = Path("fitted.toml").read_text("utf-8")
    assert text.startswith(SEBORG.replace("value = 5e4", f"value = {written()}").rstrip())
    assert re.search(r"# cstr-hil fit: heat_transfer is within 49\d+\.?\d* to 50\d+", text)
    cli(
        "simulate",
        "seborg-pid",
        "--until",
        "1 min",
        "--set",
        f"plant.model={Path.cwd()}/fitted.toml",
    )
    page = Path("fit.html").read_text("utf-8")
    for curve in ("data", "before", "after", "held out", "coolant_temperature"):
        assert f'"name":"{curve}"' in page


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_file_from_windows_and_a_second_fit(cli, encoding):
    cli("new", "mine", "--from", "seborg-pid")
    text = SEBORG + "\n# Größe\n# cstr-hil fit: the fit is poor\n"
    Path("mine/model.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    cli("fit", log(), *FIT, "--scenario", "mine/scenario.toml")
    text = Path("fitted.toml").read_text("utf-8")
    assert "# Größe" in text
    assert re.findall("the fit is .*", text) == ["the fit is good"]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
@pytest.mark.parametrize(
    "text",
    [
        "[parameters]\nk = 1 # note\nj = 2\n",
        "[parameters]\nk = { value = 1, unit = 's' } # note\nj = 2\n",
        "[parameters]\nk.value = 1 # note\nj = 2\nk.unit = 's'\n",
        "[parameters.k]\nvalue = 1 # note\n[inputs]\n[parameters.j]\nvalue = 2\n",
        "parameters = { k = 1, j = 2 } # note\n",
    ],
)
def test_any_value_goes_into_any_layout(text, value):
    new = with_values(text, {"k": value, "j": 2.0})
    entry = tomllib.loads(new)["parameters"]["k"]
    assert (entry["value"] if isinstance(entry, dict) else entry) == value
    assert new.replace(repr(value), "1", 1) == text or value in (1, 2)


def test_a_historians_export_with_bad_values_and_a_lab_value_now_and_then(cli):
    times, ca, temperature, coolant = open_loop()
    celsius = (noisy(temperature, 0.05, 1) - 273.15).astype(object)
    celsius[100:140] = "Bad"
    lab = np.where(np.arange(600) % 120 == 7, ca, np.nan)
    write_log(Path("x.csv"), **{"t (min)": times / 60, "TI1": celsius, "TC2": coolant, "CA": lab})
    maps = ["time=t (min)", "pv.temperature=TI1", "mv.coolant_temperature=TC2", "lab.ca=CA"]
    options = [*(f"--map={pair}" for pair in maps), "--unit", "pv.temperature=degC"]
    shown = cli("fit", "x.csv", *FIT, "--fit", "feed_concentration", *options).out
    assert re.search(r"pv.temperature +560 +0 .*good\nlab.ca +5 +0 .*good", shown)
    assert written("feed_concentration") == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("missing", ["rows", "inputs"])
def test_the_state_is_fitted_anew_after_a_gap_in_which_the_input_moved(cli, missing):
    coolant = open_loop()[3].astype(object)
    coolant[180:310] = "Bad"
    keep = np.r_[:180, 310:600] if missing == "rows" else slice(None)
    shown = cli("fit", log(keep=keep, **{"mv.coolant_temperature": coolant}), *FIT)
    assert "log.csv: long gaps in the inputs: 1. A new initial state is fitted" in shown.err
    assert "initial.ca (log.csv, part 2)" in shown.out
    assert shown.out.startswith("The fit is good")
    assert written() == pytest.approx(5e4, rel=1e-3)


def test_several_logs_each_have_their_own_start(cli):
    shown = cli("fit", log("a.csv", slice(150)), log("b.csv", slice(420, None)), *FIT).out
    starts = re.findall(r"initial.temperature \((.)\.csv\) +\S+ +(\S+)", shown)
    expected = {"a": 320, "b": open_loop()[2][420]}
    assert {name: float(value) for name, value in starts} == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_one_log_has_a_few_lab_values_and_the_other_none(cli, count):
    lab = np.where(np.isin(np.arange(600), [5, 50, 100][:count]), open_loop()[1], np.nan)
    logs = log("a.csv", slice(150), CA=lab), log("b.csv", slice(420, None), CA=lab)
    shown = cli("fit", *logs, *FIT, "--map", "lab.ca=CA", "--report", "fit.html")
    assert re.search(rf"lab.ca +{count} +0 .*good", shown.out)
    assert "b.csv: lab.ca has no good value" in shown.err


def test_our_own_recording_of_an_unstable_reactor(cli, bench):
    plant = ["plant.parameters.heat_transfer=4.5e4", "speed=200"]
    task = sets(*plant, "controller.setpoint.temperature=353", "events=[]")
    path = Path.cwd() / "run.csv"
    up = bench.run("up", "seborg-pid", "--lockstep", "--record", path, *task)
    wait_for(lambda: path.exists() and path.read_bytes().count(b"\n") > 200, "200 scans")
    up.stop()
    cli("fit", "run.csv", *FIT)
    assert written() == pytest.approx(4.5e4, rel=0.002)


def test_a_poor_fit_fails_and_is_marked_in_its_file(cli):
    wrong = open_loop()[2] + 8 * np.sin(open_loop()[0] / 100)
    shown = cli("fit", log(**{"pv.temperature": wrong}), *FIT, status=1)
    assert shown.out.startswith("The fit is poor")
    assert "Do not trust the values" in shown.err
    assert "the fit is poor" in Path("fitted.toml").read_text("utf-8")


def test_the_report_leads_with_its_verdict_and_says_what_was_fitted(cli):
    options = ["--initial", "ca=0.9", "--unit", "pv.temperature=K", "--report", "fit.html"]
    cli("fit", log(), *FIT, *options)
    text = report_text("fit.html")
    assert text.startswith("Fit of seborg: good The fit is good: the residuals")
    assert "A residual is a measurement minus the model's value" in text
    assert (
        "Scenario seborg-pid Model seborg Log log.csv --set controller.parameters.heat_transfer=3e4"
        " --unit pv.temperature=K --initial ca=0.9"
    ) in text


def test_a_logs_name_stays_text_in_the_report(cli):
    cli("fit", log("a&lt;b.csv"), *FIT, "--report", "fit.html")
    assert "<h2>a&amp;lt;b.csv: pv.temperature</h2>" in Path("fit.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--fit", "heat_transfr"], "heat_transfer"),
        (["--fit", "ca"], "that is a state"),
        (["--fit", "dead_time.ca"], "dead_time.temperature"),
        (
            [
                "--fit",
                "feed_temperature",
                "--set",
                'plant.measured=["feed_temperature"]',
                "--constant",
                "pv.feed_temperature=350",
            ],
            "the model measures it",
        ),
        (["--initial", "cb=1"], "--initial"),
        (["--initial", "ca=0,5"], "is not a number"),
        (["--initial", "ca=2"], "outside 0 to 1 mol/L"),
        (["--constant", "pv.temperature=320"], "every measurement is a --constant"),
        (["--unit", "pv.temperature=degC"], "pv.temperature"),
        (["--out", "log.csv"], "is a log to fit"),
        (["log.csv"], "given twice"),
        (["absent.csv"], "absent.csv"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, arguments, cause):
    before = log().read_bytes()
    assert cause in cli("fit", "log.csv", *FIT, *arguments, status=2).err
    assert [path.name for path in Path().iterdir()] == ["log.csv"]
    assert Path("log.csv").read_bytes() == before


def test_too_few_rows_and_too_many(cli, monkeypatch):
    assert "a fit needs at least 5" in cli("fit", log(keep=slice(4)), *FIT, status=2).err
    monkeypatch.setattr(experiments, "MOST_LINES", 1000)
    assert "more than 1,000 lines" in cli("fit", log(), log("b.csv"), *FIT, status=2).err
