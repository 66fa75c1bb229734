"""Events between steps, conditions and low trips give the same bits in machine code."""

import pytest

from tests.small import model_of, pi_law, scenario_of

LAG = model_of({"x": "u - x + d"}, parameters={"d": 0}, trip={"x": {"low": -1}})


@pytest.mark.parametrize("step", ["50 ms", "25 ms"])
def test_a_run_that_waits_for_conditions_stays_in_machine_code(both_ways, step):
    events = [
        {
            "when": "state.x > 0.9 and time > 30",
            "after": "10.01 s",
            "set": {"plant.parameters.d": 1},
        },
        {"when": "pv.x > 1.1", "after": "40 s", "scale": {"controller.setpoint.x": 2}},
        {"when": "mv.u > 0.5 and time > 120", "set": {"plant.sensors.x.drift": 0.001}},
        {
            "when": "error.x > 5 or mode == 0 or alarm.link == 1",
            "set": {"controller.setpoint.x": 0},
        },
        {"when": "interlock == 1 or quality.x > 0", "set": {"plant.parameters.d": 0}},
        {"at": "160.01 s", "set": {"plant.parameters.d": -30}},
        {"at": "160.21 s", "set": {"plant.parameters.d": 0}},
    ]
    keys = {"setpoint": {"x": 1.0}, "law": pi_law("x", 1.0, 1.0)}
    run, share = both_ways(scenario_of(LAG, "200 s", {"step": step}, events, **keys))
    assert ([*run.fired], run.tripped_at) == ([1, 2, 3], pytest.approx(160.15, abs=0.06))
    assert share > 0.8
