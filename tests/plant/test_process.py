"""A process that is written by hand, with no equations, behind the reactor and in a closed loop."""

import math
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from cstr_core.formats.settings import validate
from cstr_core.kernel.integrator import DivergenceError
from cstr_core.model.description import ModelDescription
from cstr_core.model.variables import Variable
from cstr_core.tags.table import Interlock, Quality
from cstr_hil import Scenario, UserError, simulate
from plant_emulator.equations import Equations
from plant_emulator.reactor import Reactor
from plant_emulator.settings import PlantSettings
from tests.plant.rigs import scalar_model, shown, trace
from tests.small import model_of, pi_law, ranged


class Tank:
    """A tank of 2 m² that `u` fills and `leak` drains, both in m³/s. `y` is its level."""

    description = ModelDescription(
        states=[Variable("volume", low=-20, high=20)],
        inputs=[Variable("u", low=-10.0, high=10.0, safe=-1.0)],
        measured=["y"],
        outputs=[Variable("y", low=-10, high=10)],
        parameters=[Variable("leak")],
        trip={"y": 8},
    )

    def start(self, x, u, p):
        (self.volume,) = x

    def advance(self, u, p, seconds, until):
        assert {*map(type, [*u, *p, seconds, until])} == {float}
        self.volume += (u[0] - p[0]) * seconds

    def read(self, p, time):
        return [self.volume], [self.volume / 2]

    def save(self):
        return self.volume

    def restore(self, saved):
        self.volume = saved


def reactor_of(process, **table):
    return Reactor(process, validate(PlantSettings, {"model": "tank", **table}), 1.0)


STEP, GAIN = 0.05, 0.04
# The controller takes the tank to be half as wide, and believes in a state that it does not have.
DESIGN = model_of({"y": "u", "wall": "y - wall"}, measured=["y"])


def scenario_of(make_process, law, design=DESIGN, **keys):
    controller = {"sample_time": f"{STEP} s", "setpoint": {"y": 1.0}, "law": law}
    table = {"until": "400 s", "plant": {"model": "tank"}, "controller": controller, **keys}
    return Scenario("tank", table, Path(), design, make_process)


def equations_of_the_tank():
    outputs = {"y": ranged(-10, 10, equation="volume / 2")}
    keys = {"measured": ["y"], "outputs": outputs, "parameters": {"leak": 0}}
    return Equations(model_of({"volume": "u - leak"}, **keys))


@pytest.mark.parametrize("make_process", [Tank, equations_of_the_tank])
def test_proportional_control_follows_its_closed_form_on_the_plant_and_not_on_the_design_model(
    make_process,
):
    """The run is long enough for `simulate` to want machine code, which `Tank` must not meet."""
    leak = {"at": "200 s", "set": {"plant.parameters.leak": 0.01}}
    run = simulate(scenario_of(make_process, pi_law("y", GAIN, 0), events=[leak]))
    pole, k = 1 - GAIN * STEP / 2, np.arange(8001)
    expected = 1 - pole**k - 0.01 / GAIN * (1 - pole ** np.maximum(k - 4000, 0))
    assert run["pv.y"] == pytest.approx(expected, abs=1e-9)
    assert run["state.volume"] == pytest.approx(2 * expected, abs=2e-9)
    assert ("state.wall" in run, "estimate.wall" in run) == (False, True)


@pytest.mark.slow
def test_the_rehearsal_tries_the_plant_that_was_handed_in_also_after_pickling():
    """A gain of 60 puts the pole at -0.5 on the tank, and at -2 on the design model."""

    def rehearsal(make_process):
        scenario = pickle.loads(pickle.dumps(scenario_of(make_process, pi_law("y", 60, 0))))
        return str(scenario.with_controller(setpoint={"y": 0.9}).rehearsal)

    assert ("own task" in rehearsal(Tank), "own task" in rehearsal(None)) == (False, True)
    assert scenario_of(Tank, pi_law("y", 1, 10)).rehearsal == []


def test_a_design_model_with_its_signals_in_another_order_is_refused():
    plant, design = (model_of({"y": "u", "z": "y"}, measured=[*order]) for order in ("yz", "zy"))
    with pytest.raises(UserError, match=r"signals pv.y, pv.z, mv.u, but .* has pv.z, pv.y, mv.u"):
        scenario_of(partial(Equations, plant), pi_law("y", 1, 0), design)


def test_instruments_watchdog_trip_and_reset_work_on_it():
    faults = {"sensors": {"y": {"bias": 0.5}}, "actuators": {"u": {"rate_limit": 4}}}
    reactor = reactor_of(Tank(), initial={"volume": 2}, **faults)
    for _ in range(2):
        reactor.write({"mv.u": 10})
        assert trace(reactor, "pv.y", 3) == [1.5, 3.5, 7.5, 10]
        assert (reactor.interlock, shown(reactor, "trip_value")) == (Interlock.TRIP, 12)
        reactor.write({"reset": 1})
    reactor.fire_watchdog()
    assert trace(reactor, "state.volume", 2) == [2, 1, 0]


class Slow(Tank):
    def advance(self, u, p, seconds, until):
        yield
        if until > 1:
            raise DivergenceError("the tank has burst")
        super().advance(u, p, seconds, until)


def test_a_step_in_pieces_can_be_left_and_can_fail():
    reactor = reactor_of(Slow(), initial={"u": 3.0})
    assert (reactor.advance(lambda: True), reactor.x) == (False, [0])
    assert trace(reactor, "state.volume", 3) == [0, 3, 3, 3]
    assert (reactor.divergence, reactor.qualities) == ("the tank has burst", [Quality.BAD])


def test_a_state_that_has_no_value_is_held_and_flagged():
    reactor = reactor_of(Tank(), initial={"volume": 2})
    reactor.process.volume = math.nan
    assert trace(reactor, "state.volume", 1) == [2, 2]
    assert (reactor.diverged, reactor.qualities) == (True, [Quality.BAD])


def test_equations_can_go_back_and_take_a_step_of_another_length():
    process = Equations(scalar_model("time"))
    process.start([1.0], [0.0], [1.0])
    saved = process.save()
    for seconds in (4.0, 1.5, 0.25):
        process.restore(saved)
        list(process.advance([0.0], [1.0], seconds, seconds) or ())
        assert process.read([1.0], seconds) == (pytest.approx([1 + seconds**2 / 2]), [])
