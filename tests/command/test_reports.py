"""Each report begins with its answer, in the terminal and on the page."""

import csv
import html
import re
from pathlib import Path

import pytest

from tests.live.harness import sets

MODEL = """
name = "lag"
time_unit = "s"
measured = ["x"]
states.x = { low = -10, high = 10, initial = 0, unit = "K" }
inputs.u = { low = -10, high = 10, initial = 0, safe = 0 }
parameters.k = 1
equations.x = "k * u - x"
"""
# The loop is a lag of 1 / gain, so its IAE is 2 / gain.
SCENARIO = """
until = "20 s"
rehearse = false
plant.model = "lag.toml"
expect = [{{ name = "Stays low", tag = "state.x", high = 1 }}, {{ name = "No trip", trip = false }}]
events = [{{ at = "0.1 s", set = {{ "controller.setpoint.x" = 2 }} }}]
[controller]
sample_time = "0.01 s"
setpoint.x = 0
transfer_time = "1 ms"
[controller.law]
kind = "pid"
gain.x = {}
integral_time.x = 1
setpoint_weight = 1
"""
COMMANDS = {
    "simulate": (["simulate", "a.toml"], "The loop is settled"),
    "compare": (["compare", "a.toml", "b.toml"], "b.toml wins"),
    "test": (["test", "a.toml"], "FAILED: 1 failed, 1 passed"),
    "sweep": (["sweep", "a.toml", "--vary", "k=5%", "--runs", 2, "--jobs", 1], "2 of 2 runs held"),
    "tune": (["tune", "a.toml", "--effort", 4], "Tuning lowered the mean error"),
    "design": (["design", "a.toml"], "pid holds the loop"),
}


def write_loops(**gains):
    Path("lag.toml").write_text(MODEL)
    for name, gain in gains.items():
        Path(f"{name}.toml").write_text(SCENARIO.format(gain))


def write_report_of(cli, name):
    write_loops(a=1, b=2)
    arguments = [*COMMANDS[name][0], *sets("seed=7"), "--report", "r.html"]
    return cli(*arguments, status=int(name == "test")).out


@pytest.mark.parametrize("name", COMMANDS)
def test_the_answer_comes_first_with_the_law_and_the_settings(cli, name):
    shown, answer = write_report_of(cli, name), COMMANDS[name][1]
    assert shown.startswith(answer)
    assert re.search(r"Law: pid .* --set: seed=7\n", shown)
    body = Path("r.html").read_text(encoding="utf-8").rpartition("<body>")[2]
    marks = [
        f"<strong>{html.escape(answer)}",
        "Law</dt> <dd>pid",
        "seed=7",
        "<table>",
        'id="plot-',
    ]
    assert sorted(marks, key=body.index) == marks


def test_the_margin_is_the_closed_forms(cli):
    write_loops(a=1, b=2, c=0.5)
    shown = cli("compare", "a.toml", "b.toml", "c.toml", "--csv", "i.csv").out
    margin = re.match(r"b.toml wins: its IAE is (\S+) % lower than that of a.toml", shown)[1]
    assert float(margin) == pytest.approx(50, abs=1)
    assert re.search(r"\nb.toml +x +1\S* K·s .*\na.toml .*\nc.toml ", shown)
    assert "IAE is the integral of the absolute error" in shown
    with Path("i.csv").open() as file:
        rows = {(row["run"], row["index"]): row["value"] for row in csv.DictReader(file)}
    assert rows["a.toml", "settling_time"] == rows["a.toml", "window.2.settling_time"]
    assert float(rows["a.toml", "settling_time"]) == pytest.approx(3.91, abs=0.05)
    assert float(rows["a.toml", "window.2.start"]) == 0.1


def test_less_than_one_percent_is_a_tie(cli):
    write_loops(a=1, b=1.005, c=0.5)
    assert cli("compare", "a.toml", "b.toml", "c.toml").out.startswith("b.toml and a.toml tie")


def test_a_run_that_trips_cannot_win_with_the_least_error(cli):
    write_loops(slow=0.1, fast=4)
    late_trip = sets("plant.trip.x=1.9", "until=1 s")
    first, _, *rest = cli("compare", "slow.toml", "fast.toml", *late_trip).out.splitlines()
    assert first == "slow.toml is the only run that did not fail."
    assert rest[0].startswith("  fast.toml cannot win: the plant tripped at")
    slow, fast = (float(line.split(" x ")[1].split()[0]) for line in rest[5:7])
    assert fast < slow


@pytest.mark.parametrize("resume", ["true", "false"])
def test_there_is_no_winner_if_all_end_in_fail_safe(cli, resume):
    write_loops(a=1, b=2)
    dropout = "events=[{at='5 s', set={'plant.sensors.x.dropout'=true}}]"
    keys = sets(dropout, f"controller.fail_safe.resume={resume}")
    assert cli("compare", "a.toml", "b.toml", *keys).out.startswith("There is no winner")


@pytest.mark.parametrize(
    ("old", "new", "difference"),
    [
        ('"20 s"', '"10 s"', "their length"),
        ("setpoint.x = 0", "setpoint.x = 1", "the setpoints"),
        ("rehearse", "plant.parameters.k = 2\nrehearse", "plant.parameters"),
        ("setpoint.x = 0", "setpoint.x = 0\nreference.x.rate = 0.1", "controller.reference"),
    ],
)
def test_an_easier_task_does_not_win(cli, old, new, difference):
    write_loops(a=1)
    Path("b.toml").write_text(SCENARIO.format(1).replace(old, new))
    first = cli("compare", "a.toml", "b.toml").out.splitlines()[0]
    assert first == f"There is no overall winner, because the scenarios differ in {difference}."


@pytest.mark.slow
def test_a_winner_on_several_outputs_is_told_where_it_loses(cli):
    shown = cli("compare", "series-2dof", *sets("rehearse=false"), "--csv", "i.csv").out
    with Path("i.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["index"] == "iae"]
    best = min((r for r in rows if r["variable"] == "cc2"), key=lambda row: float(row["value"]))
    assert not shown.startswith(best["run"])
    assert f"On cc2 alone, {best['run']} has the lowest IAE" in shown


@pytest.mark.parametrize(
    "laws",
    [["--law=2dof", "--law=pid", "--law=sitsmc"], sets("controller.alternatives.1.kind=2dof")],
    ids=["asked for", "an alternative"],
)
def test_a_law_that_does_not_fit_is_listed_and_the_others_run(cli, laws):
    shown = cli("compare", "seborg-pid", *laws, "--until", "5 min", *sets("rehearse=false")).out
    assert re.match(r"(pid|sitsmc) wins", shown)
    assert re.search(r"\n  2dof was not run: .*open-loop unstable", shown)


def test_it_is_an_error_if_no_law_fits_or_one_is_misspelt(cli):
    assert "open-loop unstable" in cli("compare", "seborg-pid", "--law=2dof", status=2).err
    assert "did you mean 'pid'" in cli("compare", "--law=pid", "--law=pdi", status=2).err
