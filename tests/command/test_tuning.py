"""`tune`, and `compare --tuned`."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from cstr_hil import load_scenario, simulate
from cstr_hil.studies.tuning import tune
from tests.small import model_of, pi_law, scenario_of

MODEL = """
name = "lag"
time_unit = "s"
measured = ["x"]
states.x = { low = -10, high = 10, initial = 0 }
inputs.u = { low = -10, high = 10, initial = 0, safe = 0 }
parameters.k = 1
equations.x = "k * u - x"
"""
SCENARIO = """
until = "20 s"
plant.model = "lag.toml"
[controller]
sample_time = "0.05 s"
setpoint.x = 3
"""
SLUGGISH = "law = { kind = 'pid', gain.x = 0.2, integral_time.x = 2 }\n"


@pytest.fixture
def files(cli):
    Path("lag.toml").write_text(MODEL)
    Path("loop.toml").write_text(SCENARIO + SLUGGISH)


def mean_error(path):
    return np.abs(simulate(load_scenario(path))["error.x"]).mean() / 20 * 100


def test_the_pasted_table_gives_the_error_that_was_printed(cli, files):
    shown = cli("tune", "loop.toml", "--effort", 80, "--report", "tuned.html")
    Path("tuned.toml").write_text(SCENARIO + shown.out[shown.out.index("# To paste") :])
    before, after = re.search(r"own task +(\S+)(?: \(fails\))? +(\S+)", shown.out).groups()
    assert float(before) == pytest.approx(mean_error("loop.toml"), rel=5e-3)
    assert float(after) == pytest.approx(mean_error("tuned.toml"), rel=5e-3)
    assert float(after) < 0.25 * float(before)
    assert tomllib.loads(Path("tuned.toml").read_text())["controller"]["law"]["kind"] == "pid"
    assert (shown.err, load_scenario("tuned.toml").warnings()) == ("", [])
    assert "To paste" in Path("tuned.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("bound", [0.002, 0.005])
def test_the_search_stops_at_the_bound_on_movement(bound):
    """A gain K moves the input by K |Δy|, and Δy of white noise has the mean size 2 σ / √π."""
    scenario = scenario_of(
        model_of({"x": "u"}), "100 s", setpoint={"x": 3.0}, law=pi_law("x", 0.3, 0)
    )
    found = tune(scenario, 60, bound, lambda _: None).after
    gain = found.scenario.loop_config.laws[0].tuning.gain["x"]
    assert found.movement <= bound
    assert gain == pytest.approx(bound / (2 * 0.002 / np.sqrt(np.pi)), rel=0.12)


def test_a_bound_that_is_not_met_is_said(cli, files):
    shown = cli("tune", "loop.toml", "--effort", 3, "--max-move", 0.001)
    assert "no tuning was found that keeps the move within 0.001 %" in shown.err


def test_there_has_to_be_a_law(cli):
    assert "has no law to tune" in cli("tune", "cooled-observer", status=2).err


@pytest.mark.slow
def test_compare_gives_each_law_the_same_effort(cli, files):
    laws = ["pid", "ismc", "2dof"]
    shown = cli(
        "compare", "loop.toml", "--tuned", "--effort", 25, *(f"--law={law}" for law in laws)
    )
    rows = [line.split() for line in shown.out.partition("Tuning, over")[2].splitlines()[2:5]]
    assert [row[:2] for row in rows] == [[law, "25"] for law in laws]
    assert all(float(after) < float(before) for _, _, before, after, *_ in rows)
