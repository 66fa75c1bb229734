"""Loops that come back from a sensor dropout, and what the rehearsal says of those that do not."""

import re

import pytest

from controller_service.blocks.signals import Mode
from cstr_core.model.built_in import BUILT_IN_MODELS
from cstr_hil import load_scenario, simulate
from tests.marks import slow_except
from tests.small import model_of, pi_law, ranged, scenario_of


def with_dropout(scenario, sensor, start, end):
    key = f"plant.sensors.{sensor}.dropout"
    events = [{"at": f"{at} min", "set": {key: on}} for at, on in ((start, True), (end, False))]
    return scenario.with_table(scenario.table | {"events": scenario.table["events"] + events})


DROPOUTS = [
    *(
        ("seborg-pid", law, "temperature", *times)
        for law in ("pid", "seom-smc", "sitsmc")
        for times in ((2.02, 2.09, 15), (2.05, 8, 19), (25, 45, 60))
    ),
    *(
        ("seborg-nmpc", law, "temperature", *times)
        for law in ("nmpc", "pid")
        for times in ((0.8, 3, 13), (15, 25, 35))
    ),
    ("level-feedforward", "pid", "level", 45, 80, 130),  # the tank overflows
    ("level-feedforward", "mv-pid", "ca", 45, 80, 130),
    ("fed-batch-profile", "pid", "volume", 25 * 60, 50 * 60, 80 * 60),  # the culture starves
]


@pytest.mark.parametrize(
    ("name", "law", "sensor", "start", "end", "until"),
    slow_except(DROPOUTS[::4], DROPOUTS),
)
def test_a_built_in_scenario_comes_back(name, law, sensor, start, end, until):
    scenario = with_dropout(load_scenario(name, [f"controller.law.kind={law}"]), sensor, start, end)
    run = simulate(scenario, f"{until} min")
    assert (run.tripped_at, run["actual_mode"][-1]) == (None, Mode.AUTO)
    assert (run.failed_at is None) == (end - start < 0.1)
    for output in scenario.file.controller.setpoint:
        tolerance = 0.005 * scenario.model.variables[output].span
        assert run[f"state.{output}"][-1] == pytest.approx(run[f"sp.{output}"][-1], abs=tolerance)


def test_a_range_that_the_safe_outputs_leave_is_told_of(tmp_path):
    text = BUILT_IN_MODELS["seborg"].read_text("utf-8")
    (path := tmp_path / "narrow.toml").write_text(
        text.replace("250, high = 450", "300, high = 450")
    )
    (line,) = load_scenario("seborg-pid", [f"plant.model='{path}'"]).rehearsal
    # With no reaction, T = (350 + 2.092 * 250) / 3.092 = 282.3 K.
    assert re.search(r"never leaves Fail-safe: the safe outputs take temperature to 28[23] K", line)
    assert "outside its range of 300 to 450" in line


def told(equation, safe, trip=None, law=None, **controller):
    inputs = {"u": ranged(-30, 30, 0, safe=safe)}
    model = model_of({"x": equation}, inputs=inputs, trip={"x": trip} if trip else {})
    law = law or pi_law("x", 2.0, 1.0)
    scenario = scenario_of(model, setpoint={"x": 1.0}, law=law, **controller)
    return "".join(line for line in scenario.rehearsal if "drops out" in line)


def test_a_loop_that_comes_back_is_not_warned_of():
    assert told("u - x", safe=-9) == ""
    assert "never leaves Fail-safe" in told("u - x", safe=-12)


def test_a_loop_that_is_meant_to_wait_for_an_operator_is_not_warned_of():
    assert told("u - x", safe=-12, fail_safe={"resume": False}) == ""


def test_a_trip_is_told_with_the_mode_that_led_to_it():
    assert re.search(
        r"state\.x reached 5.* in Fail-safe\. .* check the safe", told("u - x", 9, trip=5)
    )
    drifting = "u + x + 0.001 * time"  # unstable, and it sets off upwards
    line = told(drifting, -3, 5, pi_law("x", 4.0, 1.0), fail_safe={"grace": "60 s"})
    assert re.search(r"while the outputs are held\. .* shorten controller.fail_safe.grace", line)


def test_a_law_that_overshoots_on_its_return_is_told_of():
    swinging = pi_law("x", 0.5, 0.05)
    line = told("u - x", -9, trip=4, law=swinging)
    assert re.search(r"when the law takes over again\. .* give the setpoints a ramp", line)
    ramp = {"x": {"rate": 1.0}}
    assert told("u - x", -9, trip=4, law=swinging, reference=ramp) == ""


def test_a_process_that_the_law_cannot_start_again_is_told_of():
    """Below x = -2 the input has no effect, as in a culture that has washed out."""
    assert "returns to Auto, but x stays 6 away" in told("where(x > -2, u, -5) - x", safe=-20)


def test_a_law_that_takes_a_sensor_out_of_its_range_on_every_return_is_told_of():
    """y shows how fast x is driven, and only the way back from Fail-safe is too fast for it."""
    inputs = {"u": ranged(-30, 30, 0, safe=-9)}
    model = model_of({"x": "u - x", "y": "5 * (8 * (u - x) - y)"}, inputs=inputs)

    def lines(**keys):
        law, short = pi_law("x", 2.0, 1.0), {"grace": "0.1 s"}
        return scenario_of(model, setpoint={"x": 0.0}, law=law, fail_safe=short, **keys).rehearsal

    assert "keeps falling back to Fail-safe: the law takes y to" in lines()[-1]
    assert lines(reference={"x": {"rate": 0.5}}) == []
