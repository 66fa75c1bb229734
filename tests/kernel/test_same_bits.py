"""`simulate` with machine code, against the same run in Python alone."""

import json
import os
import subprocess
import sys
from pathlib import Path
from random import Random
from unittest.mock import patch

import daqp
import pytest

from controller_service.blocks.signals import Mode
from controller_service.registry import law_kinds, observer_kinds
from cstr_core.formats.settings import validate
from cstr_core.kernel import formula, hot_loop, machine_code
from cstr_core.model.file import ModelFile
from cstr_core.model.model import Model
from cstr_hil import Command, Law, Scenario, Tuning, load_scenario, simulate
from cstr_hil.scenario.built_in import BUILT_IN_SCENARIOS
from tests.marks import slow_except


@pytest.mark.parametrize("name", slow_except(["vdv-seom", "seborg-nmpc"], BUILT_IN_SCENARIOS))
def test_every_built_in_scenario(name, both_ways):
    assert both_ways(load_scenario(name))[1] > 0.95


def events(*changes):
    entries = (
        f'{{at="{minute} min", set={{"{key}"={json.dumps(v)}}}}}' for minute, key, v in changes
    )
    return f"events=[{','.join(entries)}]"


SENSOR, VALVE = "plant.sensors.cb", "plant.actuators.dilution_rate"
CASES = {
    "every fault of a sensor": [
        f'{SENSOR}={{noise=0.002, lag="3 s", dead_time="4.3 s", sample_time="7 s", '
        "resolution=0.001, bias=0.01, drift=0.02}"
    ],
    "every fault of an actuator": [f'{VALVE}={{lag="5 s", rate_limit=900, stiction=0.3}}'],
    "faults that come and go": [
        f"{SENSOR}.noise=0.001",
        events(
            (5, f"{SENSOR}.dead_time", "20 s"),
            (10, f"{SENSOR}.dead_time", "2.5 s"),
            (15, f"{SENSOR}.freeze", True),
            (20, f"{SENSOR}.freeze", False),
            (25, f"{SENSOR}.dropout", True),
            (28, f"{SENSOR}.dropout", False),
            (35, f"{VALVE}.stuck", True),
            (45, f"{VALVE}.stuck", False),
        ),
    ],
    "disturbances of each kind": [
        "plant.input_offset.dilution_rate=-1",
        'plant.disturbances=[{target="k10", kind="gaussian", amplitude=0.05, relative=true},'
        '{target="dilution_rate", kind="uniform", amplitude=2, hold="3.7 s", stop="40 min"},'
        '{target="d1", kind="sine", amplitude=1, period="5 min", start="10 min"}]',
    ],
    "several steps in a sample": [
        'plant.step="0.25 s"',
        f"{SENSOR}={{noise=0.001,dead_time='1 s'}}",
    ],
    "steps that need the adaptive method": ['controller.sample_time="6 s"', 'until="3 h"'],
    "ramps, limits and an operator": [
        "controller.reference.cb={rate=0.5, time_constant='2 min', track_in_manual=true}",
        "controller.limits.dilution_rate.rate=200",
        events(
            (10, "controller.setpoint.cb", 1.0),
            (20, "controller.mode", "manual"),
            (21, "controller.manual.dilution_rate", 40),
            (30, "controller.mode", "auto"),
            (35, "controller.law.boundary_layer", 0.08),
            (40, "controller.law.kind", "pid"),
            (50, "controller.mode", "fail-safe"),
        ),
    ],
    "alarms that noise sets off": [
        f"{SENSOR}.noise=0.004",
        "controller.alarms.cb={high=0.905, deviation=0.006, delay='3 s', deadband=0}",
    ],
}


@pytest.mark.parametrize("case", CASES)
def test_instruments_events_and_modes(case, both_ways):
    """Python takes each event and each alarm, so machine code has less to do than in a calm run."""
    assert both_ways(load_scenario("vdv-seom", ["until=1 h", *CASES[case]]))[1] > 0.3


def test_a_transfer_on_a_ramp_and_with_paced_outputs(both_ways):
    cold = ["controller.mode=fail-safe", "plant.initial={ca=1, temperature=285}"]
    slowly = [events((0.1, "controller.mode", "auto")), "controller.transfer_time=10 min"]
    often = "controller.sample_time=0.1 s"  # so that the ramp lasts long enough to be compiled
    run, share = both_ways(load_scenario("seborg-pid", [*cold, *slowly, often]), "3 min")
    assert run["reference.temperature"].min() < 290
    assert share > 0.7


def test_states_that_stand_at_their_floors(both_ways):
    shut = ["controller.mode=manual", "controller.manual.dilution_rate=0"]
    run, share = both_ways(load_scenario("vdv-seom", shut))
    assert run["state.cb"][-1] == 0
    assert share > 0.9


def test_a_trip(both_ways):
    hotter = events((20, "plant.parameters.heat_of_reaction", -400_000))
    run, share = both_ways(load_scenario("jacketed-mvpid", ["until=1 h", hotter]))
    assert any("tripped" in note for note in run.notes)
    assert share > 0.5


@pytest.mark.slow
def test_machine_code_takes_over_again_when_a_plan_leaves_its_limits(both_ways):
    scenario = load_scenario("seborg-nmpc", ["controller.law.high.temperature=368"])
    with patch.object(daqp, "solve", wraps=daqp.solve) as solve:
        run, share = both_ways(scenario)
    solved = solve.call_count / 3 / len(run["time"])
    assert solved > 0.2
    assert share + solved > 0.97


def test_a_model_that_is_wrong(both_ways):
    wrong = ["controller.observer.kind=open-loop", events((20, "plant.parameters.d1", 0.0))]
    run, share = both_ways(load_scenario("vdv-seom", [*wrong, "controller.alarms.cb.model=1e-4"]))
    assert any("alarm.model" in note for note in run.notes)
    assert share > 0.9


def scenario_of(equations, controller, measured=("y",), until="1500 s", **plant):
    variable = {"low": -50, "high": 50, "initial": 1}
    table = {
        "name": "made-up",
        "time_unit": "s",
        "measured": list(measured),
        "states": dict.fromkeys(equations, variable),
        "inputs": {"u": {"low": -10, "high": 10, "initial": 1, "safe": 0}},
        "parameters": {"k": 1.0},
        "equations": equations,
    }
    scenario = {
        "until": until,
        "plant": {"model": "made-up", **plant},
        "controller": {"sample_time": "0.5 s", **controller},
    }
    return Scenario("made-up", scenario, Path(), Model(validate(ModelFile, table)))


TERMS = [
    *("tanh({})", "sin({})", "cos({})", "exp(-{}^2)", "log(2 + {}^2)", "sqrt(1 + {}^2)"),
    *("abs({} + 9)", "min({}, 3)", "max({}, -3)", "1 / (2 + {}^2)", "(3 + {}^2)^0.3"),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(law_kinds())))
def test_random_models_under_every_law_and_observer(seed, both_ways):
    random = Random(seed)

    def term(name):
        return f"{random.uniform(0.002, 0.01):.4f} * {random.choice(TERMS).format(name)}"

    equations = {
        "y": f"0.1 * (k * u - y) + 0.05 * z + {term('y')} + {term('z')}",
        "z": f"0.04 * y - 0.1 * z + {term('y')} + {term('z')}",
    }
    observers = observer_kinds()
    controller = {
        "setpoint": {"y": 2.0},
        "law": {"kind": law_kinds()[seed]},
        "observer": {"kind": observers[seed % len(observers)]},
    }
    plant = {"parameters": {"k": 1.1}, "sensors": {"y": {"noise": 0.01}}}
    assert both_ways(scenario_of(equations, controller, **plant))[1] > 0.8


# `z` counts down from 1, to 0 at 1000 s.
@pytest.mark.parametrize("risk", ["log(z)", "1 / (1 + exp(-7000 * z))", "z^0.5", "y^2 * (1 - z)"])
def test_what_makes_python_raise_ends_the_same_way(risk, both_ways):
    equations = {"y": f"0.1 * (u - y) + 0.03 * {risk}", "z": "-0.001"}
    run, share = both_ways(scenario_of(equations, {"mode": "manual"}))
    assert run.diverged
    assert share > 0.8


def test_a_law_that_overflows_fails_the_same_way(both_ways):
    scenario = scenario_of({"y": "0.1 * (u - y)"}, {"setpoint": {"y": 1.2}, "law": {"kind": "pid"}})
    gains = {"controller.law.gain.y": 1e299, "controller.law.integral_time.y": 1e-12}
    events = [{"at": "500 s", "set": gains}]
    run, share = both_ways(scenario.with_table(scenario.table | {"events": events}))
    assert Mode.FAIL_SAFE in run["actual_mode"]
    assert any("the law failed" in note for note in run.notes)
    assert share > 0.3


def test_an_observer_whose_model_has_no_value_fails_the_same_way(both_ways):
    equations = {"y": "0.1 * (u - y) + 0.001 * log(z)", "z": "0.001 * (1 - z + k * (u - 1))"}
    controller = {"mode": "manual", "manual": {"u": -0.6}, "observer": {"kind": "open-loop"}}
    run, share = both_ways(scenario_of(equations, controller, parameters={"k": 0.1}))
    assert any("the observer failed" in note for note in run.notes)
    assert not run.diverged
    assert share > 0.6


@pytest.mark.slow
def test_twenty_states_under_the_kalman_filter(both_ways, monkeypatch):
    names = ["y", *(f"c{n}" for n in range(19))]
    feeds = zip(names, [*names[1:], "u"], strict=True)
    equations = {name: f"0.2 * ({feed} - {name}) - 0.01 * {name}^2" for name, feed in feeds}

    def scenario():
        controller = {"mode": "manual", "observer": {"kind": "ekf"}}
        return scenario_of(equations, controller, until="100 s", initial={"c9": 3.0})

    run, share = both_ways(scenario())
    assert share > 0.8
    # So large a step is machine code even when Python calls it, unless that is off from the start.
    monkeypatch.setenv(machine_code.SWITCH, "off")
    formula._compiled.cache_clear()
    assert simulate(scenario())["estimate.c9"].tobytes() == run["estimate.c9"].tobytes()


def test_a_users_law_is_given_nothing_but_floats(compiled_steps):
    kinds = set()

    class Mine(Law):
        def start(self, signals, bumpless):
            return {}

        def step(self, state, signals):
            kinds.update(map(type, [signals.dt, *signals.outputs, *signals.estimate.x]))
            return {}, Command([20.0])

    scenario = load_scenario("vdv-seom")
    config = Scenario(scenario.name, scenario.table, scenario.folder).loop_config
    config.laws[0] = Mine(config.problem, Tuning())
    scenario.loop_config = config
    simulate(scenario, "20 min")
    assert (kinds, sum(compiled_steps)) == ({float}, 0)


def test_runs_that_differ_only_in_their_numbers_share_their_code(compiled_steps):
    def traces_after(*overrides):
        quiet = ["controller.alarms={}", "until=20 min", "controller.alarms.cb.model=1"]
        simulate(load_scenario("vdv-seom", [*quiet, *overrides]))
        return sum(len(known.traces) for known in hot_loop._known.values())

    first = traces_after(f"{SENSOR}.noise=0.001")
    others = f"{SENSOR}.noise=0.003", "controller.sample_time=0.8 s", "plant.parameters.k10=1e12"
    assert traces_after(*others, "controller.law.boundary_layer=0.07") == first > 0


@pytest.mark.slow
def test_it_runs_where_llvmlite_is_missing(tmp_path):
    (tmp_path / "llvmlite.py").write_text("raise ImportError")
    script = (
        "from cstr_hil import *; from cstr_core.kernel import machine_code as m;"
        "print(simulate(load_scenario('vdv-seom'))['state.cb'][-1], m.is_available())"
    )
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    shown = subprocess.check_output([sys.executable, "-c", script], env=env, text=True)
    assert shown.split() == [str(simulate(load_scenario("vdv-seom"))["state.cb"][-1]), "False"]
