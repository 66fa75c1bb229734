"""Integral terminal sliding mode and the finite-time observer on the exothermic reactor.

Figures with a tolerance come from a separate fixed-step script, or from a closed form.
"""

import numpy as np
import pytest

from benchmarks.figures.paper2 import GAUSSIAN, SIGN, SINE, STEPS, case, itse, total_variation
from benchmarks.tasks import scenario_for
from cstr_hil import UserError, load_scenario, simulate

LAWS = ("sitsmc", "fitsmc", "ismc")
COARSE = "controller.sample_time=0.3 s"


def test_the_setpoint_is_an_unstable_steady_state():
    problem = load_scenario("exothermic-sitsmc").loop_config.problem
    assert problem.operating_point.x == pytest.approx((0.4670, 2.7517), abs=1e-4)
    assert problem.operating_point.u == pytest.approx((-0.530,), abs=1e-3)
    assert np.linalg.eigvals(problem.linearisation.a).real.max() > 0


@pytest.mark.parametrize(
    ("overrides", "expected"), [((), (1.54, 3.52, 4.89)), (STEPS, (1.61, 3.78, 5.27))]
)
def test_itse_ranks_the_laws_as_table_3_does(overrides, expected):
    found = [itse(case(law, overrides)) for law in LAWS]
    assert found == pytest.approx(expected, rel=0.01)
    assert found == sorted(found)


def test_the_limits_leave_the_input_free():
    inputs = np.concatenate([case(law, o).run()["mv.coolant"] for law in LAWS for o in ((), STEPS)])
    assert (inputs.min(), inputs.max()) == pytest.approx((-3.1, 8.4), abs=0.15)


def test_the_reference_is_eq_16():
    run = case("ismc").run()
    wanted = 2.7517 * (1 - np.exp(-run["time"] / 60))
    assert run["reference.temperature"] == pytest.approx(wanted, abs=1e-6)


def test_ismc_decays_with_the_time_constant_of_its_surface():
    run = case("ismc").run()
    wanted = 0.886 * np.exp(-0.2 * run["time"] / 60)
    assert run["error.temperature"] == pytest.approx(wanted, abs=2e-3)
    assert np.abs(run["diagnostic.sliding_variable"]).max() < 2e-3


@pytest.mark.parametrize(
    ("law", "arrival"), [("sitsmc", 0.886 / 0.2), ("fitsmc", 0.886 ** (4 / 11) / (0.2 * 4 / 11))]
)
def test_the_sign_forms_arrive_in_the_finite_time_of_section_2_2(law, arrival):
    run = case(law, SIGN).run()
    time = run["time"] / 60
    power = 1 if law == "sitsmc" else 11 / 4
    wanted = 0.886 * np.maximum(1 - time / arrival, 0) ** power
    assert run["error.temperature"] == pytest.approx(wanted, abs=5e-3)


def test_smoothing_ends_the_chatter():
    assert total_variation(case("sitsmc", SIGN)) > 2000
    assert total_variation(case("sitsmc")) == pytest.approx(20, abs=2)


def test_following_the_estimate_leaves_an_offset_and_following_the_measurement_does_not():
    assert case("sitsmc", STEPS).run()["error.temperature"][-1] == pytest.approx(0.008, abs=5e-4)
    measured = case("sitsmc", (*STEPS, COARSE, "controller.law.feedback=measurement"))
    assert abs(measured.run()["error.temperature"][-1]) < 1e-6


@pytest.mark.parametrize("disturbance", [SINE, GAUSSIAN])
@pytest.mark.parametrize("law", ["sitsmc", "fitsmc"])
def test_the_terminal_laws_track_under_fluctuating_feeds(law, disturbance):
    run = case(law, (*disturbance, COARSE)).run()
    assert np.ptp(run["pv.d2"]) > 0.09
    assert np.abs(run["error.temperature"][run["time"] > 17 * 60]).max() < 0.03


def test_the_observer_finds_the_conversion_in_finite_time():
    wrong = "controller.initial_estimate={conversion=0.4,temperature=0.7}"
    run = simulate(load_scenario("exothermic-sitsmc", [*SIGN, wrong]), until="3 min")
    error = np.abs(run["estimate.conversion"] - run["state.conversion"])
    # By itself the model's error would still be 0.256 exp(-1.3 t), over 0.03.
    assert error[0] > 0.25
    assert error[run["time"] > 90].max() < 0.005


def test_every_switch_to_auto_starts_on_the_surface():
    events = [
        {"at": "1 min", "set": {"controller.mode": "manual", "controller.manual.coolant": -3}},
        {"at": "2 min", "set": {"controller.mode": "auto"}},
    ]
    plant = {"parameters": {"heat_of_reaction": 8.5}}
    scenario = scenario_for("exothermic", plant=plant, events=events, law={"kind": "ismc"})
    run = simulate(scenario, until="2 min")
    sliding = run["diagnostic.sliding_variable"]
    assert abs(sliding[99]) > 1e-3
    assert abs(run["error.temperature"][-1]) > 0.05
    assert sliding[-1] == 0


def test_a_setpoint_step_is_followed_along_the_surface():
    events = [{"at": "1 min", "set": {"controller.setpoint.temperature": 2.3}}]
    law = {"kind": "ismc", "convergence_gain": 0.5}
    controller = {"law": law, "setpoint": {"temperature": 2.7517}}
    run = simulate(scenario_for("exothermic", events=events, **controller), until="6 min")
    wanted = 0.4517 * np.exp(-0.5 * (run["time"][100:] / 60 - 1))
    assert run["error.temperature"][100:] == pytest.approx(wanted, abs=2e-3)


def test_the_sliding_variable_does_not_grow_into_a_limit():
    plant = {"parameters": {"feed_temperature": 270.0}}
    controller = {"law": {"kind": "ismc"}, "limits": {"jacket_temperature": {"high": 282.0}}}
    run = simulate(scenario_for("cooled", plant=plant, **controller), until="60 min")
    assert (run["mv.jacket_temperature"][200:] == 282).all()
    assert np.ptp(run["diagnostic.sliding_variable"][200:]) == 0
    assert abs(run["diagnostic.sliding_variable"][-1]) < 7  # short of its own bound of 7.5 K


def test_a_long_sample_time_and_the_bare_sign_get_a_warning():
    assert load_scenario("exothermic-sitsmc").warnings() == []
    slow = load_scenario("exothermic-sitsmc", ["controller.sample_time=20 s"]).warnings()
    assert {text.split(":")[0] for text in slow if "too long" in text} == {"sitsmc", "finite-time"}
    assert "chatters" in load_scenario("exothermic-sitsmc", SIGN).warnings()[0]


@pytest.mark.parametrize(
    ("model", "controller", "reason"),
    [
        ("van-de-vusse", {"law": {"kind": "sitsmc"}}, "unstable zero dynamics"),
        ("jacketed", {"law": {"kind": "fitsmc"}}, "single input"),
        ("cooled", {"law": {"kind": "ismc"}, "setpoint": {"ca": 1300.0}}, "relative order 1"),
        ("van-de-vusse", {"observer": {"kind": "finite-time"}}, "only unmeasured state"),
        (
            "cooled",
            {"observer": {"kind": "finite-time", "injection_gains": {"cA": 1.0}}},
            "did you mean 'ca'",
        ),
    ],
)
def test_a_misfit_is_refused_with_its_reason(model, controller, reason):
    with pytest.raises(UserError, match=reason):
        scenario_for(model, **controller).block()
