"""A model's [outputs]: formulas of the states, and roots."""

import math
import random

import numpy as np
import pytest
from scipy.optimize import brentq

from cstr_core.model.analysis import output_matrix
from cstr_core.model.loading import load_model
from cstr_hil import UserError, simulate
from tests.loop.rig import Rig
from tests.marks import slow
from tests.small import model_of, ranged, scenario_of


def cone(level="sqrt(v)", **keys):
    """A trough whose level is the root of its volume, with a free outflow."""
    table = {
        "measured": ["level"],
        "states": {"v": ranged(0, 9, 1)},
        "inputs": {"u": ranged(0, 3, 1, safe=0)},
        "outputs": {"level": ranged(0, 3, equation=level, unit="m")},
    }
    return model_of({"v": "u - sqrt(level)"}, **table | keys)


def charge_balance(ph, wa, wb):
    h, k1, k2 = 10**-ph, 10**-6.35, 10**-10.25
    return wa + 1e-14 / h - h + wb * (k1 * h + 2 * k1 * k2) / (h * h + k1 * h + k1 * k2)


def test_ph_is_the_root_that_scipy_finds_and_has_its_slope():
    model, draw = load_model("ph"), random.Random(1)
    for _ in range(300):
        x = draw.uniform(-0.003, 0.003), draw.uniform(0, 0.002)
        ph = brentq(charge_balance, 2, 12, x, xtol=1e-14)
        assert model.value_of("ph", x) == pytest.approx(ph, abs=1e-10)
    x = model.nominal_states
    up, down = (brentq(charge_balance, 2, 12, (x[0] + d, x[1]), xtol=1e-14) for d in (1e-9, -1e-9))
    assert output_matrix(model, ["ph"], x)[0, 0] == pytest.approx((up - down) / 2e-9, rel=1e-6)


@pytest.mark.parametrize("level", ["sqrt(v)", *slow("level^2 = v")])
@pytest.mark.parametrize("observer", ["measured", "ekf", "super-twisting", "sliding"])
@pytest.mark.parametrize("law", ["pid", "seom-smc", "sitsmc", "2dof"])
def test_an_output_is_measured_controlled_and_observed(level, observer, law):
    methods = {"law": {"kind": law}, "observer": {"kind": observer}}
    plant = {"input_offset": {"u": -0.05}}
    run = simulate(scenario_of(cone(level), "200 s", plant, setpoint={"level": 1.5}, **methods))
    assert run["pv.level"] == pytest.approx(np.sqrt(run["state.v"]), rel=1e-12)
    assert run["state.level"][-1] == pytest.approx(1.5, abs=1e-3)
    assert run["mv.u"][-1] == pytest.approx(math.sqrt(1.5) + 0.05, abs=1e-3)
    assert run["estimate.v"] == pytest.approx(run["estimate.level"] ** 2)
    assert run["estimate.level"][-1] == pytest.approx(1.5, abs=0.06)  # the offset biases `sliding`
    assert run.units["state.level"] == "m"


def test_an_output_without_a_sensor_is_controlled_by_its_estimate():
    law = {"kind": "pid"}
    run = simulate(scenario_of(cone(measured=["v"]), "100 s", setpoint={"level": 2.0}, law=law))
    assert run["state.v"][-1] == pytest.approx(4.0, abs=1e-3)


def test_an_output_trips_the_plant():
    run = simulate(scenario_of(cone(trip={"level": 1.5}), manual={"u": 2.5}))
    assert run.tripped_at == run["time"][run["state.level"] >= 1.5][0]


def test_an_output_raises_an_alarm():
    rig = Rig("ph-pid", "controller.mode=manual", "controller.manual.base_flow=20")
    seen = [(rig.scan(), rig["pv.ph"], rig["alarm.ph.high"])[1:] for _ in range(100)]
    beyond = next(number for number, (ph, _) in enumerate(seen) if ph > 9)
    assert 0 < [bool(state) for _, state in seen].index(True) - beyond <= 5


def test_an_empty_tank_is_filled_again():
    """At zero the level's slope is infinite, and an estimate must not divide by it."""
    events = [{"at": "10 s", "set": {"controller.mode": "auto"}}]
    for observer in ("ekf", "super-twisting", "sliding"):
        methods = {"law": {"kind": "sitsmc"}, "observer": {"kind": observer}}
        start = {"mode": "manual", "manual": {"u": 0.0}, "setpoint": {"level": 1.0}}
        model = cone(measured=["v"])
        run = simulate(scenario_of(model, "100 s", events=events, **start, **methods))
        assert run["state.v"][190] < 1e-6
        assert run.notes == []
        assert run["state.level"][-1] == pytest.approx(1.0, abs=1e-2)


@pytest.mark.parametrize(
    ("level", "message"),
    [
        ("2", "uses no state"),
        ("level + v", "depends on itself"),
        ("v = 2", "solved for level, so it must contain level"),
        ("level^2 = v + 20", "has no root within 0 to 3"),
        ("v + 20", "is 21, not within 0 to 3"),
        ("sqrt(v - 2)", "outputs.level .* domain"),
        ("level = v = 2", "'=' has no meaning"),
    ],
)
def test_a_wrong_output_is_refused_with_its_cause(level, message):
    with pytest.raises(UserError, match=message):
        cone(level)
