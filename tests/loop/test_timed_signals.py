"""A setpoint's profile, and steps and a PRBS on an output."""

import numpy as np
import pytest

from cstr_hil import UserError, load_scenario, simulate
from cstr_hil.studies.indices import output_indices
from tests.loop.rig import Rig
from tests.small import model_of, scenario_of

LAG = model_of({"x": "u - x"})
POINTS = [["2 s", 0.0], ["6 s", 2.0], ["10 s", 2.0], ["10 s", -1.0], ["14 s", 0.0]]


def with_profile(points, law="ismc"):
    reference = {"x": {"profile": points}}
    return scenario_of(LAG, setpoint={"x": 0.0}, reference=reference, law={"kind": law})


def test_a_setpoint_joins_its_points_and_a_law_is_given_the_slope():
    run = simulate(with_profile(POINTS))
    time = run["time"]
    lines = np.interp(time, [2, 6, 10 - 1e-6, 10 - 1e-7, 14], [0, 2, 2, -1, 0])
    assert run["sp.x"] == pytest.approx(lines, abs=1e-6)
    assert np.abs(run["error.x"][time < 9.9]).max() < 0.005


def test_the_plant_shows_a_plc_the_setpoint_that_our_controller_follows():
    events = "events=[{at='10 h', scale={'controller.setpoint.substrate'=1.1}}]"
    rig = Rig("fed-batch-profile", events)
    for _ in range(300):
        shown = rig.reactor.values()[rig.reactor.tags.index["sp.substrate"]]
        rig.scan()
        assert shown == pytest.approx(rig["sp.substrate"], rel=1e-12)
    assert shown == pytest.approx(1.1 * (0.5 + 0.3 * 6 / 16))


def test_a_ramp_is_no_step_to_overshoot():
    scenario = with_profile(POINTS[:2], "pid")
    indices = output_indices(scenario, simulate(scenario), "x")
    assert (indices.overshoot, indices.settling_time) == (None, None)


def test_a_profile_outlasts_a_restart_and_yields_to_an_operator():
    rig = Rig("fed-batch-profile")
    rig.scan(161)
    rig.restart()
    rig.scan(80)
    assert rig["sp.substrate"] == pytest.approx(0.65)
    rig.operate(sp__substrate=0.6)
    rig.scan(10)
    rig.restart()
    assert set(rig.trace("sp.substrate", 20)) == {0.6}


def test_writing_the_value_that_it_has_stops_a_profile_and_a_repeat_does_nothing():
    rig = Rig("seborg-nmpc", "controller.law.kind=sitsmc", "events=[]")
    rig.scan(200)
    assert (rig["sp.temperature"], rig["profile.temperature"]) == (370, 1)
    assert rig.block.write({"mode": rig["mode"]}) == {}
    assert rig["profile.temperature"] == 1
    writes = [rig.block.write({"sp.temperature": 370}) for _ in range(3)]
    assert writes == [{"sp.temperature": 370}, {}, {}]
    rig.restart()
    assert set(rig.trace("sp.temperature", 300)) == {370}  # the profile steps down at 480 s
    assert rig["profile.temperature"] == 0


def test_a_profile_that_has_ended_is_not_shown_and_a_write_of_its_value_does_nothing():
    rig = Rig("seborg-nmpc", "controller.law.kind=sitsmc", "events=[]")
    assert rig.trace("profile.temperature", 482)[478:] == [1, 1, 0, 0]
    assert rig.block.write({"sp.temperature": 355}) == {}


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([["2 s", 1.0], ["1 s", 2.0]], "must not go back"),
        ([["2 s", 11.0]], "11 is outside the setpoints"),
        ([1.0, 2.0], "a time and a value"),
    ],
)
def test_a_wrong_profile_is_refused(points, message):
    with pytest.raises(UserError, match=message):
        with_profile(points).block()


def test_a_train_of_steps_is_played_and_the_output_goes_back():
    steps = {"kind": "steps", "values": [1.0, -2.0], "hold": "2 s", "start": "1 s", "repeat": 2}
    run = simulate(scenario_of(LAG, "12 s", manual={"u": 0.5}, excitation={"u": steps}))
    assert run["mv.u"][10::20].tolist() == [0.5, 1, 1, -2, -2, 1, 1, -2, -2, 0.5, 0.5, 0.5]


@pytest.mark.parametrize("stages", range(3, 12))
def test_a_prbs_has_the_autocorrelation_of_a_longest_sequence(stages):
    prbs, length = {"kind": "prbs", "values": [-1.0, 1.0], "hold": "0.05 s"}, 2**stages - 1
    scenario = scenario_of(LAG, f"{0.05 * length} s", excitation={"u": prbs | {"stages": stages}})
    bits = simulate(scenario)["mv.u"][:length]
    assert [bits @ np.roll(bits, lag) for lag in range(length)] == [length] + [-1] * (length - 1)


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        ('{kind="prbs", values=[10, 20, 30], hold="1 min"}', "two values"),
        ('{kind="steps", values=[10, 1e4], hold="1 min"}', "10000"),
        ('{kind="prbs", values=[10, 20], hold="1 min", repeat=1000}', "the limit is 10,000"),
    ],
)
def test_a_wrong_test_signal_is_refused(signal, message):
    overrides = ["controller.mode=manual", f"controller.excitation.dilution_rate={signal}"]
    with pytest.raises(UserError, match=message):
        load_scenario("vdv-seom", overrides)


def test_a_test_signal_needs_manual():
    signal = '{kind="steps", values=[10], hold="1 min"}'
    with pytest.raises(UserError, match='needs mode = "manual"'):
        load_scenario("vdv-seom", [f"controller.excitation.dilution_rate={signal}"])
