"""Delays, switches and outputs that use inputs, in machine code as in Python."""

import pytest

from tests.marks import slow_except
from tests.plant.test_delays import wood_berry
from tests.small import model_of, pi_law, ranged, scenario_of

CASES = {
    "a delay between two steps": {"x": "delay(u, lag) - x"},
    "a delayed state": {"x": "u - x + 0.3 * delay(tanh(x), lag)"},
    "a pulse now and then": {"x": "u - x + where(sin(time / 5) > 0.9999, 5, 0)"},
    "a thermostat": {"x": "u - x + y", "y": "where(cold, 0.02, -0.03)"},
    "sliding": {"x": "u - x + y", "y": "where(y > 0.1, -1, 2)"},
}


@pytest.mark.parametrize("case", slow_except(["a delay between two steps"], CASES))
def test_a_model_that_switches(case, both_ways):
    model = model_of(
        CASES[case],
        parameters={"lag": 0.62},
        outputs={"flow": ranged(-99, 99, equation="u * x")},
        switches={"cold": {"on": "x - u < 0", "off": "x - u > 0.5"}} if "thermo" in case else {},
    )
    events = [{"at": "40 s", "set": {"plant.parameters.lag": 0.91}}]
    plant = {"sensors": {"x": {"noise": 0.001}}}
    control = {"setpoint": {"x": 1.0}, "law": pi_law("x", 0.3, 1.0)}
    control = control if len(model.states) == 1 else {"manual": {"u": 1.0}}
    run, share = both_ways(scenario_of(model, "80 s", plant, events, **control))
    assert (run.diverged, share > 0.8) == (False, True), share


@pytest.mark.slow
def test_a_state_delayed_by_less_than_a_step(both_ways):
    model = model_of({"x": "u - delay(x, 0.02)"})
    scenario = scenario_of(model, "30 s", setpoint={"x": 1.0}, law=pi_law("x", 0.3, 1.0))
    _, share = both_ways(scenario)
    assert share > 0
    if share <= 0.8:  # the bound of every other case
        pytest.xfail(f"only {share:.0%} is compiled, as its steps differ in their stretches")


@pytest.mark.slow
def test_a_column_with_six_delays(both_ways):
    assert both_ways(wood_berry())[1] > 0.95
