"""What is said before a loop runs, and the margins that `design` finds."""

import math
import re

import pytest
from scipy.optimize import brentq

from benchmarks.tasks import TASKS, scenario_for
from cstr_hil import UserError, load_scenario
from cstr_hil.scenario.built_in import BUILT_IN_SCENARIOS
from cstr_hil.studies.margins import dead_time_margin, margin_tables
from tests.live.harness import wait_for
from tests.marks import slow_except
from tests.small import model_of, pi_law, ranged, scenario_of

WEAK_OBSERVER = [
    *("controller.law.kind=seom-smc", "controller.observer={kind='sliding'}"),
    "controller.defaults='0.1'",
]
LAG = model_of({"x": "k * u - x"}, parameters={"k": 1.0})


@pytest.mark.parametrize("name", slow_except(["vdv-seom", "vdv-seom-paper"], BUILT_IN_SCENARIOS))
def test_few_built_in_scenarios_are_warned_of(name):
    told = {"vdv-seom-paper": "own task, cb oscillates", "jacketed-mvpid": "feed_temperature 2.5 %"}
    lines = load_scenario(name).rehearsal
    assert len(lines) == (name in told)
    assert all(told[name] in line for line in lines)


def test_a_runaway_is_told_with_what_holds_instead(cli):
    shown = cli("check", "seborg-pid", *(f"--set={text}" for text in WEAK_OBSERVER))
    assert re.search(
        r"rehearsal: on the scenario's own task, temperature .* K .* its setpoint", shown.err
    )
    assert ". Try " in shown.err
    assert load_scenario("seborg-pid", [*WEAK_OBSERVER, "rehearse=false"]).warnings() == []


def test_a_start_logs_it(bench):
    command = bench.start("up", "seborg-pid", *(f"--set={text}" for text in WEAK_OBSERVER))
    wait_for(lambda: "rehearsal: on the scenario's own task" in command.stderr)
    assert command.process.poll() is None


def test_a_tuning_that_only_dead_time_breaks_is_told_of():
    scenario = scenario_of(LAG, setpoint={"x": 1.0}, law=pi_law("x", 16.0, 1.0))
    (line,) = scenario.rehearsal
    assert line.startswith("rehearsal: with 0.2 % noise and 2 samples of dead time, ")
    assert line.endswith("Try the law pid with its default tuning, which holds there.")
    assert "The likely cause is the dead time of 100 ms in the sensor of x" in line


def test_a_tuning_that_only_a_wrong_parameter_breaks_is_told_of():
    scenario = scenario_of(LAG, setpoint={"x": 8.0}, law=pi_law("x", 0.5, 0.0))
    (line,) = scenario.rehearsal
    # x = k (8 + 0.5 (8 - x)), with k = 0.85
    assert f"with k 15 % smaller, x is up to {8 - 10.2 / 1.425:.3g} below its setpoint" in line
    assert "The likely cause is the error in k (0.85 in the plant, 1 assumed)" in line
    assert "controller.parameters" not in line  # the error is the rehearsal's own


def own_task(law, plant=None, events=(), model=LAG, **controller):
    scenario = scenario_of(model, "20 s", plant, events, setpoint={"x": 4.0}, law=law, **controller)
    (line,) = scenario.rehearsal
    assert line.startswith("rehearsal: on the scenario's own task, ")
    return line


HARMLESS = {"parameters": {"k": 1.02}, "actuators": {"u": {"lag": "0.01 s"}}}


@pytest.mark.parametrize(
    ("sensor", "cause"),
    [
        # The open loop is 4 / s, which is unstable with a delay above π / 8 = 0.39 s.
        ({"dead_time": "0.6 s", "noise": 0.001}, "the dead time of 600 ms in the sensor of x"),
        ({"dead_time": "0.1 s", "bias": 1.0}, "the bias in the sensor of x"),
    ],
)
def test_the_one_fault_that_matters_is_named_among_others(sensor, cause):
    line = own_task(pi_law("x", 4.0, 1.0), HARMLESS | {"sensors": {"x": sensor}})
    assert f"The likely cause is {cause}: the loop holds without it." in line


def test_an_upset_that_no_input_can_meet_is_named_with_the_limit():
    """With k = 0.2, the largest input gives x = 2."""
    events = [
        {"at": "1 s", "set": {"plant.sensors.x.noise": 0.001}},
        {"at": "2 s", "set": {"plant.parameters.k": 0.2}},
    ]
    line = own_task(pi_law("x", 4.0, 1.0), events=events)
    assert re.search("x is up to 2 below its setpoint .* while u stays at its upper limit", line)
    assert line.endswith("Check that the setpoint can be reached within the limits of that input.")
    assert re.search(r"The likely cause is the change of \S+k that begins at 2 s", line)


def test_two_faults_that_each_break_the_loop_are_both_named():
    line = own_task(pi_law("x", 4.0, 1.0), {"sensors": {"x": {"dead_time": "0.6 s", "bias": 1.0}}})
    assert re.search("only if several of these are removed: the dead time .*, the bias", line)


def test_a_dead_time_is_not_blamed_for_a_loop_that_is_too_slow_anyway():
    slow = model_of({"x": "0.01 * (u - x)"})
    line = own_task(pi_law("x", 0.1, 100.0), {"sensors": {"x": {"dead_time": "1 s"}}}, model=slow)
    assert "fails even with a perfect model and ideal instruments, so look" in line
    assert "dead time" not in line


def test_a_sample_time_that_is_too_long_is_named():
    """A sampled gain K on a lag of 1 s is stable below about 2 / T: 40, and 160 at T / 4."""
    line = own_task(pi_law("x", 60.0, 1.0))
    assert "The likely cause is the sample time of 50 ms: the loop holds with 12.5 ms" in line


def test_a_first_estimate_that_is_never_corrected_is_named():
    model = model_of({"x": "u - x", "z": "0.001 * (x - z)"}, measured=["x"])
    line = own_task(
        pi_law("x", 4.0, 1.0), {"initial": {"z": 3.0}}, model=model, observer={"kind": "open-loop"}
    )
    assert "the estimate of z has an RMS error of 2.9" in line
    assert "The likely cause is the first estimate of z" in line


def test_a_law_is_checked_at_each_setpoint_that_it_goes_on_to():
    """The loop's gain grows with x, and only the later setpoint is too much for the sample time."""
    model = model_of({"x": "u * exp(x) - x"}, states={"x": ranged(-1, 1, 0)})

    def warnings(*events):
        law = pi_law("x", 22.0, 1.0)
        scenario = scenario_of(model, events=events, setpoint={"x": 0.0}, law=law)
        return scenario.loop_config.warnings()

    new = set(warnings({"at": "5 s", "set": {"controller.setpoint.x": 0.9}})) - set(warnings())
    assert [line for line in new if re.match("pid: at x = 0.9, .*unstable", line)]


@pytest.mark.parametrize("name", slow_except(["van-de-vusse", "level"], TASKS))
def test_a_hint_names_only_what_would_be_accepted(name):
    hints = set()
    for law in ("seom-smc", "smc", "sitsmc", "2dof", "wu"):
        try:
            scenario_for(name, law={"kind": law}).block()
        except UserError as error:
            hints |= set(re.findall(r"(?:use|;|or) (pid|mv-pid|seom-smc|2dof)\b", str(error)))
    for hint in hints:
        assert scenario_for(name, law={"kind": hint}).loop_config.law_kinds == [hint]


def test_the_dead_time_margin_is_that_of_the_linear_loop():
    """An integrator under the gain K takes a delay of π / 2K, less half a sample for the hold."""
    law = pi_law("x", 1.0, 0.0)
    scenario = scenario_of(model_of({"x": "u"}), "600 s", setpoint={"x": 1.0}, law=law)
    samples, beyond = dead_time_margin(scenario)
    assert samples == pytest.approx(math.pi / 2 / 0.05 - 0.5, abs=1.5)
    assert "oscillates" in beyond


def test_a_parameters_margin_is_where_the_offset_reaches_two_percent_of_the_span():
    scenario = scenario_of(LAG, setpoint={"x": 4.0}, law=pi_law("x", 1.0, 0.0))
    ((_, _, (_, below, above)),) = margin_tables(scenario, lambda _: None)
    for (_, held, _), limit in ((below, 3.6), (above, 4.4)):
        truth = brentq(lambda k, limit=limit: 8 * k / (1 + k) - limit, 0.1, 3)
        assert float(held.split()[0]) == pytest.approx(truth, abs=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ph-pid", "level-feedforward", "fed-batch-profile"])
def test_design_takes_outputs_levels_and_batches(name, cli):
    shown = cli("design", name, "--report", "design.html").out
    assert {"ph-pid": "\nph  ", "level-feedforward": "integrating"}.get(name, "the batch") in shown
    assert re.search(r"\nmore dead time +\d", shown)
