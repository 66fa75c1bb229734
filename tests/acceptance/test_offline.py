"""`cstr-hil test` on our own controller."""

import math
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from cstr_hil import load_scenario
from cstr_hil.acceptance.offline import run_offline
from tests.acceptance.lag import write_scenario

STEP = """
until = "10 s"
[controller]
sample_time = "0.01 s"
setpoint.x = 2
mode = "manual"
law.kind = "pid"
manual.u = 2
alarms.x = { high = 1, delay = "0 s" }
"""


def verdict(folder, keys, *overrides):
    scenario = load_scenario(write_scenario(folder, "step", STEP, keys), overrides)
    return run_offline(scenario, lambda _: None).verdicts()[-1]


@pytest.mark.parametrize(
    ("keys", "outcome", "worst", "at"),
    [
        ("tag='state.x', from='3 s', low=1.9", "pass", 2 - 2 * math.exp(-3), 3),
        ("tag='state.x', from='2.9 s', low=1.9, high=3", "FAIL", 2 - 2 * math.exp(-2.9), 2.9),
        ("tag='state.x', to='1 s', high=1.2", "FAIL", 2 - 2 * math.exp(-1), 1),
        ("tag='pv.x', from='4 s', tolerance=0.04", "pass", 2 - 2 * math.exp(-4), 4),
        ("tag='state.x', tolerance=0.1, reach_within='3.1 s'", "pass", 1.9004, 3),
        ("tag='state.x', tolerance=0.1, reach_within='2 s'", "FAIL", 2 - 2 * math.exp(-2), 2),
        ("tag='state.x', index='iae', high=2.01", "pass", 2, None),
        ("tag='state.x', index='iae', from='1 s', high=0.7", "FAIL", 2 * math.exp(-1), None),
        ("tag='state.x', index='settling_time', high=4", "pass", 3.92, 0),
        ("tag='mv.u', index='total_variation', low=1", "FAIL", 0, None),
        ("tag='estimate.x', from='10 s', low=1.99", "pass", 2, 10),
    ],
)
def test_the_verdict_has_the_worst_value_and_its_time(keys, outcome, worst, at, tmp_path):
    found = verdict(tmp_path, keys)
    assert found.outcome == outcome
    assert float(found.found.split()[0]) == pytest.approx(worst, rel=1e-3)
    assert found.at == (None if at is None else pytest.approx(at, rel=1e-3))


def test_overshoot_is_a_share_of_the_step(tmp_path):
    found = verdict(
        tmp_path, "tag='state.x', index='overshoot', high=0.2", "controller.manual.u=2.5"
    )
    assert (found.outcome, float(found.found.split()[0])) == ("FAIL", pytest.approx(0.25, abs=1e-3))


@pytest.mark.parametrize(
    ("keys", "u", "outcome", "at"),
    [
        ("alarm='x.high'", 2, "pass", math.log(2)),
        ("alarm='x.high', comes=false", 2, "FAIL", math.log(2)),
        ("alarm='x.high', to='0.5 s'", 2, "FAIL", None),
        ("trip=false", 2, "pass", None),
        ("trip=false", 10, "FAIL", math.log(5)),
        ("trip=true", 10, "pass", math.log(5)),
        ("trip=true", 2, "FAIL", None),
    ],
)
def test_an_alarm_or_a_trip_must_or_must_not_come(keys, u, outcome, at, tmp_path):
    found = verdict(tmp_path, keys, f"controller.manual.u={u}")
    assert (found.outcome, found.at) == (outcome, pytest.approx(at, abs=0.021))


@pytest.mark.parametrize(
    "keys",
    [
        "tag='state.x', from='1.002 s', to='1.008 s', low=-5",
        "trip=false, from='1.002 s', to='1.008 s'",
        "tag='state.x', index='overshoot', from='9 s', high=1",
        "tag='state.x', index='iae', from='10 s', high=1",
    ],
)
def test_what_covers_nothing_is_an_error(keys, cli, tmp_path):
    shown = cli("test", write_scenario(tmp_path, "step", STEP, keys), status=1).out
    assert re.search(r"ERROR +e1 .* it covers (no|one) ", shown)


def test_a_run_that_blows_up_passes_nothing(cli, tmp_path):
    path = write_scenario(tmp_path, "step", STEP, "tag='mv.u', high=5", "trip=false")
    model = tmp_path / "lag.toml"
    model.write_text(model.read_text().replace("u - x", "u + x^2").replace("trip.x = 8", ""))
    shown = cli(
        "test", path, "--set", "controller={sample_time='0.01 s', manual.u=2}", status=1
    ).out
    assert "diverged" in shown
    assert shown.endswith("1 failed, 2 could not be judged\n")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("tag='state.y', low=1", "did you mean 'state.x'"),
        ("tag='state.x'", "give low, high or both"),
        ("tag='state.x', low=2, high=1", "is above high"),
        ("tag='state.x', trip=true, low=1", "give one of"),
        ("trip=true, low=1", "low goes with tag"),
        ("tag='state.x', low=1, fromm='1 s'", "did you mean 'from'"),
        ("tag='state.x', low=1, from='2 s', to='1 s'", "before `from`"),
        ("tag='state.x', low=1, from='11 s'", "past the end at 10 s"),
        ("tag='state.x', low=1, to='1 min'", "past the end at 10 s"),
        ("tag='mv.u', tolerance=1", "has no setpoint"),
        ("tag='mv.u', index='iae', high=1", "an index of a state"),
        ("alarm='x.low'", "unknown tag 'alarm.x.low'"),
        ("alarm='x.high', only='external'", "unknown tag of the plant"),
    ],
)
def test_a_wrong_expectation_is_refused_before_any_run(keys, message, cli, tmp_path):
    path = write_scenario(tmp_path, "step", STEP, "trip=false", keys)
    for command in ("test", "check"):
        assert message in cli(command, path, status=2).err


def test_a_scenario_with_nothing_to_judge_is_no_pass(cli):
    assert "could not fail" in cli("test", "vdv-seom", status=2).err


def test_junit_and_the_report_keep_a_users_text_as_text(cli, tmp_path):
    entries = (
        "tag='state.x', high=3",
        "tag='state.x', low=-1, high=1",
        "trip=false, from='1.002 s', to='1.003 s'",
    )
    path, name = write_scenario(tmp_path, "step", STEP, *entries), "</script><b>&"
    cli(
        "test",
        path,
        "--set",
        f"expect.2.name={name}",
        "--junit",
        "j.xml",
        "--report",
        "r.html",
        status=1,
    )
    root = ElementTree.parse("j.xml").getroot()
    assert [root.get(key) for key in ("tests", "failures", "errors")] == ["3", "1", "1"]
    cases = [(case.get("name"), [part.tag for part in case]) for case in root.iter("testcase")]
    assert cases == [("e1", []), (name, ["failure"]), ("e3", ["error"])]
    page = Path("r.html").read_text(encoding="utf-8").partition("<body>")[2]
    assert name not in page
    assert page.count('"fill":"tonexty"') == 1


@pytest.mark.parametrize("law", ["seom-smc", "pid"])
def test_our_laws_pass_the_suite(law, cli):
    assert cli("test", "vdv-seom-suite", f"--set=controller.law.kind={law}").out.endswith(
        "\n16 passed\n"
    )


def test_a_copy_of_the_suite_fails_a_law_with_no_integral(cli):
    cli("new", "class", "--from", "vdv-seom-suite")
    law = "controller.law={kind='pid', gain.cb=20, integral_time.cb=0}"
    assert re.search(r"FAIL +No offset remains", cli("test", "class", "--set", law, status=1).out)


def test_a_failure_comes_first_and_last_and_is_red_on_a_terminal(cli, tmp_path, monkeypatch):
    good = write_scenario(tmp_path, "a", STEP, "trip=false")
    bad = write_scenario(tmp_path, "b", STEP, "trip=false", "tag='state.x', to='1 s', high=1.2")
    first, rule, *_, last = cli("test", good, bad, status=1).out.splitlines()
    assert (first, last) == ("FAILED: 1 failed, 2 passed.", "FAILED: 1 failed, 2 passed")
    wanted = "wanted: state.x at most 1.2 until 1 s; found: 1.26424 at 1 s"
    assert rule == f'  FAIL b.toml, "e2": {wanted}'
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert cli("test", bad, status=1).out.startswith("\x1b[31m\x1b[1mFAILED")


def test_junit_cases_are_unique_and_have_reasons_and_times(cli, tmp_path):
    entries = "trip=false", "tag='state.x', high=1", "trip=false"
    for folder in ("a", "b"):
        Path(folder).mkdir()
        write_scenario(tmp_path / folder, "step", STEP, *entries)
    names = "--set=expect.2.name=e1", "--set=expect.3.name=e1 (2)"
    cli("test", "a", "b", "b", *names, "--junit", "j.xml", status=1)
    root = ElementTree.parse("j.xml").getroot()
    suites = [suite.get("name") for suite in root]
    assert suites == ["a/step.toml", "b/step.toml", "b/step.toml (2)"]
    for suite in root:
        cases = suite.findall("testcase")
        assert [case.get("name") for case in cases] == ["e1", "e1 (3)", "e1 (2)"]
        assert {case.get("classname") for case in cases} == {suite.get("name")}
        assert cases[1][0].text == "wanted: state.x at most 1; found: 1.99991 at 10 s"
        times = [float(case.get("time")) for case in cases]
        assert 0 < sum(times) == pytest.approx(float(suite.get("time")), abs=1e-5)


def load_at(time, size):
    return f"events=[{{at='{time} s', set={{'plant.input_offset.u'={size}}}}}]", "until=20 s"


@pytest.mark.parametrize(
    ("keys", "overrides", "outcome", "found"),
    [
        ("index='overshoot', high=0.01", load_at(8, 1), "pass", "0 (0 %) after the step"),
        ("index='settling_time', high=4", load_at(8, 1), "pass", "3.92 s after the step"),
        ("index='peak_deviation', high=0.5", load_at(8, 1), "FAIL", "1 after the upset"),
        ("index='recovery_time', high=99", load_at(8, 1), "FAIL", "not settled in 12 s"),
        ("index='overshoot', from='8 s', high=9", load_at(8, 1), "ERROR", "it covers no step"),
        ("index='peak_deviation', high=9", (), "ERROR", "it covers no upset"),
        ("index='overshoot', high=0.01", load_at(1, 1), "ERROR", "the next event came before"),
        ("index='overshoot', to='1 s', high=0.01", (), "pass", "0 (0 %)"),
        ("index='overshoot', high=0.01", ["plant.trip.x=1"], "ERROR", "the plant tripped"),
    ],
)
def test_an_index_is_that_of_the_steps_or_upsets_own_window(
    keys, overrides, outcome, found, tmp_path
):
    judged = verdict(tmp_path, f"tag='state.x', {keys}", *overrides)
    assert (judged.outcome, judged.found[: len(found)]) == (outcome, found)
