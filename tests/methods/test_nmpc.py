"""`nmpc` against scipy's solutions, and on plants that are not its model."""

import re

import daqp
import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import LinearConstraint, minimize

from benchmarks.tasks import TASKS, model_named, scenario_for, untidy_plant
from controller_service.blocks.control.references import ahead
from controller_service.blocks.signals import Mode
from controller_service.predictive.intervals import flow
from controller_service.registry import observer_kinds
from cstr_hil import UserError, load_scenario, simulate
from tests.loop.rig import Rig
from tests.small import model_of, ranged, scenario_of

NMPC, EKF = {"kind": "nmpc"}, {"kind": "ekf"}
T = 0.05
LINEAR = {
    "stable": ([[-1, 1], [0, -2]], [[0], [3]]),
    "unstable": ([[0.8, 1], [-0.5, 0.6]], [[0.2], [2]]),
    "inverse response": ([[-1, 3], [0, -1]], [[-1], [1]]),
    "stiff": ([[-1, 1], [0, -1e5]], [[0], [2e5]]),
    "two inputs": ([[0, 1], [-1, 0.3]], [[1, 0.5], [-2, 1]]),
}


def linear_loop(name, setpoints, limits=None, **keys):
    """The run, and the sampled model. All spans are 20, so weights are as in the model's units."""
    a, b = map(np.array, LINEAR[name])
    inputs = ["u", "v"][: b.shape[1]]
    equations = {
        state: " + ".join(f"({k}) * {n}" for k, n in zip(row, ["y", "z", *inputs], strict=True))
        for state, row in zip("yz", np.hstack([a, b]), strict=True)
    }
    model = model_of(equations, inputs=dict.fromkeys(inputs, ranged(-10, 10, 0, safe=0)))
    weights = {
        "output_weight": dict.fromkeys(setpoints, 1.0),
        "move_weight": dict.fromkeys(inputs, 0.1),
    }
    law = {**NMPC, "horizon": 20 * T, **weights, **keys}
    run = simulate(scenario_of(model, "5 s", setpoint=setpoints, law=law, limits=limits or {}))
    sampled = expm(T * np.block([[a, b], [np.zeros((len(inputs), 2 + len(inputs)))]]))
    return run, sampled, np.transpose([run[f"mv.{name}"] for name in inputs])


@pytest.mark.parametrize("name", LINEAR)
def test_on_a_linear_model_it_is_the_lq_law(name):
    setpoints = {"y": 1.0, "z": -0.5} if name == "two inputs" else {"y": 1.0}
    _, sampled, commands = linear_loop(name, setpoints, tail=400)
    # The state is [x; the last input], less its steady value, and the input is the move.
    size, count = len(sampled), len(setpoints)
    moved, seen = sampled[:, 2:], np.eye(size)[:count]
    steady = np.linalg.solve(
        np.vstack([(sampled - np.eye(size))[:2], seen]), [0, 0, *setpoints.values()]
    )
    move_cost = (0.1 / T) ** 2 * np.eye(count)
    cost = solve_discrete_are(sampled, moved, seen.T @ seen, move_cost)
    gain = np.linalg.solve(move_cost + moved.T @ cost @ moved, moved.T @ cost @ sampled)
    state, expected = -steady, []
    for _ in commands:
        state = (sampled - moved @ gain) @ state
        expected.append((state + steady)[2:])
    assert np.ptp(expected) > 0.3
    assert commands == pytest.approx(np.array(expected), abs=1e-6)


def test_with_limits_each_move_is_the_one_that_scipy_finds():
    limits = {"u": {"low": -0.6, "high": 0.8, "rate": 4}}
    run, sampled, commands = linear_loop("unstable", {"y": 1.0}, limits, tail=0, reserve=0)
    assert np.abs(np.diff(commands.T)).max() == pytest.approx(4 * T)
    assert commands.min() == pytest.approx(-0.6)

    def cost(moves, state):
        total = (0.1 / T) ** 2 * moves @ moves
        for move in moves:
            state = sampled @ (state + np.array([0, 0, move]))
            total += (state[0] - 1) ** 2
        return total

    for k in np.flatnonzero(run["diagnostic.active_input_limits"])[1::4]:
        state = np.array([run["state.y"][k], run["state.z"][k], commands[k - 1, 0]])
        within = LinearConstraint(np.tri(20), -0.6 - state[2], 0.8 - state[2])
        best = minimize(
            cost,
            np.zeros(20),
            (state,),
            "SLSQP",
            bounds=[(-4 * T, 4 * T)] * 20,
            constraints=within,
            tol=1e-12,
        )
        assert commands[k, 0] == pytest.approx(state[2] + best.x[0], abs=1e-4)


@pytest.mark.parametrize("size", [1e-3, 1, 30, 1e6])
def test_an_intervals_map_is_the_matrix_exponential(size):
    rates = np.random.default_rng(1).normal(size=(3, 5)) - 4 * np.eye(3, 5)
    truth = expm(size * np.vstack([rates, np.zeros((2, 5))]))[:3]
    assert flow(3, (size * rates).ravel().tolist()) == pytest.approx(truth.ravel(), abs=1e-7)


def test_it_keeps_a_temperature_limit_that_pid_breaks():
    ours, pid = (
        simulate(load_scenario("seborg-nmpc", [f"controller.law.kind={kind}"]))
        for kind in ("nmpc", "pid")
    )
    assert ours["state.temperature"].max() < 372 < 380 < pid["state.temperature"].max()
    assert ours["state.temperature"][[300, -1]] == pytest.approx([370, 355], abs=0.05)


@pytest.mark.parametrize("setpoint", [372.5, 416])
def test_it_rests_within_its_limit_however_far_beyond_the_setpoint_is_and_says_why(setpoint):
    rig = Rig("seborg-nmpc", "events=[]")
    rig.scan(250)
    rig.operate(sp__temperature=setpoint)
    (warning,) = rig.block.config.warnings_at({"temperature": setpoint}).values()
    assert "beyond its soft limit of 372, so they will not be reached" in warning
    temperatures = np.array(rig.trace("pv.temperature", 200))
    assert temperatures.max() < 372.1
    assert 371.9 < temperatures[-50:].min() <= temperatures[-50:].max() <= 372


def test_it_rests_within_a_limit_on_a_variable_that_has_no_setpoint():
    events = [{"at": "1 min", "set": {"controller.setpoint.ca": 0.1}}]  # which needs 375 K
    law = NMPC | {"high": {"temperature": 365}}
    scenario = scenario_for("seborg", events=events, setpoint={"ca": 0.5}, law=law, observer=EKF)
    at_rest = simulate(scenario, "12 min")["state.temperature"][-100:]
    assert 364.9 < at_rest.min() <= at_rest.max() <= 365


AT_ONCE = ["controller.reference={}", "controller.setpoint.temperature=370", "events=[]"]


def test_the_reserve_saves_a_hard_start_on_a_fouled_jacket():
    def peak(*overrides):
        fouled = "plant.parameters.heat_transfer=4.5e4"
        run = simulate(load_scenario("seborg-nmpc", [*AT_ONCE, fouled, *overrides]), "3 min")
        return run["state.temperature"].max()

    assert peak() < 373 < 450 < peak("controller.law.reserve=0")


@pytest.mark.slow
def test_the_rehearsal_tells_of_a_soft_limit_that_dead_time_would_break():
    steep = 'controller.reference.temperature.profile=[["0 min", 310], ["1 min", 370]]'
    (warning,) = load_scenario("seborg-nmpc", [steep, "events=[]", "plant.trip=false"]).warnings()
    assert re.search(r"dead time, temperature is \S+ K beyond its soft limit", warning)
    assert "pid" not in warning  # which breaks it too


def test_the_limit_is_what_keeps_it():
    def peak(**keys):
        events = [{"at": "1 min", "set": {"controller.setpoint.ca": 0.1}}]
        law, observer = NMPC | keys, EKF
        run = simulate(
            scenario_for("seborg", events=events, setpoint={"ca": 0.5}, law=law, observer=observer)
        )
        assert run["state.ca"][-1] == pytest.approx(0.1)
        assert run["diagnostic.active_soft_limits"].any() == bool(keys)
        return run["state.temperature"].max()

    assert peak() > 395
    assert peak(high={"temperature": 386}) == pytest.approx(386, abs=0.5)


@pytest.mark.slow
def test_by_its_kind_alone_it_gives_up_the_setpoint_to_stay_below_the_trip():
    model = model_named("cooled").variant(also_measured=["ca"])
    plant = {
        "parameters": {"k0": 0.7 * model.variables["k0"].nominal},
        "sensors": {"temperature": {"noise": 0.2}},
    }
    ours, pid = (
        simulate(
            scenario_for("cooled", model, plant, setpoint={"ca": 200}, law={"kind": kind}), "20 h"
        )
        for kind in ("nmpc", "pid")
    )
    assert pid.tripped_at
    assert ours.tripped_at is None
    assert ours["state.temperature"][-3000:] == pytest.approx(337, abs=1)


@pytest.mark.slow
def test_a_low_limit_on_an_output():
    model = model_of({"y": "u - y"}, outputs={"square": {"equation": "-y^2", **ranged(-100, 0)}})
    law = NMPC | {"low": {"square": -4}}
    scenario = scenario_of(model, setpoint={"y": 3}, law=law)
    assert simulate(scenario)["state.y"][-1] == pytest.approx(1.995, abs=0.005)
    assert "need square = -9, which is beyond its soft limit" in scenario.warnings()[0]


@pytest.mark.parametrize("observer", observer_kinds())
@pytest.mark.parametrize("name", ["cooled", "van-de-vusse-isothermal"])
def test_a_wrong_model_and_a_valve_that_sits_off_leave_no_offset(name, observer):
    model, ((output, setpoint),) = model_named(name), TASKS[name].setpoint.items()
    offset = {variable.name: 0.02 * variable.span for variable in model.inputs}
    plant = {"parameters": untidy_plant(name)["parameters"], "input_offset": offset}
    scenario = scenario_for(name, plant=plant, law=NMPC, observer={"kind": observer})
    run = simulate(scenario, f"{3 * scenario.until} s")
    assert run[f"state.{output}"][-1] == pytest.approx(
        setpoint, abs=2e-4 * model.variables[output].span
    )


@pytest.mark.slow
def test_it_moves_before_a_profiles_step_but_not_once_an_operator_has_set_the_setpoint():
    scenario = load_scenario("seborg-nmpc")
    run = simulate(scenario)
    assert run["sp.temperature"][479] == 370
    assert run["state.temperature"][479] < 366
    assert scenario.warnings() == []
    rig = Rig("seborg-nmpc")
    rig.operate(sp__temperature=369)
    assert rig.trace("pv.temperature", 490)[300:] == pytest.approx([369] * 190, abs=0.01)


def test_it_follows_a_batchs_profile_more_closely_than_pid():
    ours, pid = (
        np.abs(
            simulate(load_scenario("fed-batch-profile", [f"controller.law.kind={kind}"]))[
                "error.substrate"
            ]
        )
        for kind in ("nmpc", "pid")
    )
    assert ours.mean() < 0.2 * pid.mean()


def test_a_spare_input_helps_and_then_goes_back_to_rest():
    inputs = {"u": ranged(-1, 1, 0, safe=0), "v": ranged(-1, 1, 0, safe=0)}
    model = model_of({"y": "u + v - y"}, inputs=inputs)
    events = [{"at": "100 s", "set": {"controller.setpoint.y": 1.6}}]
    run = simulate(scenario_of(model, "120 s", events=events, setpoint={"y": 0.5}, law=NMPC))
    assert run["mv.v"][:100].max() > 0.2
    assert (run["mv.u"][1999], run["mv.v"][1999]) == pytest.approx((0.5, 0), abs=0.01)
    assert run["state.y"][-1] == pytest.approx(1.6, abs=0.02)
    at_once = simulate(scenario_of(model, setpoint={"y": 1.6}, law=NMPC))
    assert at_once["state.y"][-1] == pytest.approx(1.6, abs=1e-3)


def test_after_a_runaway_it_cools_and_recovers():
    plant, start = {"initial": {"ca": 0.9, "temperature": 365}, "trip": False}, {"ca": 0.9}
    run = simulate(
        scenario_for("seborg", plant=plant, law=NMPC, observer=EKF, initial_estimate=start)
    )
    assert run["state.temperature"].max() > 500
    assert (run["mv.coolant_temperature"][run["state.temperature"] > 370] < 251).all()
    assert run["state.temperature"][-1] == pytest.approx(355, abs=0.01)
    assert run.notes == []


@pytest.fixture
def solver(monkeypatch):
    """While its list has an entry, the solver gives up."""
    solve, failing = daqp.solve, []

    def unreliable(*problem, **options):
        return solve(*problem, **options | ({"iter_limit": 1} if failing else {}))

    monkeypatch.setattr(daqp, "solve", unreliable)
    return failing


SLOW = (
    "seborg-nmpc",
    "controller.law.reserve=0",
    "controller.limits.coolant_temperature.rate=30",
    "controller.setpoint.temperature=325",
    "controller.reference={}",
)


def forecast_of(block):
    return block.laws.forecast(block.control.drive.laws.state)


def test_a_failed_solve_plays_the_last_plan_and_then_is_a_fault(solver):
    rig = Rig(*SLOW)
    rig.scan(3)
    forecast = forecast_of(rig.block)
    solver.append(True)
    commands = rig.trace("mv.coolant_temperature", 10)
    assert (rig["actual_mode"], rig["diagnostic.plan_age"]) == (Mode.AUTO, pytest.approx(10))
    planned = forecast.values["coolant_temperature"]
    assert commands[0] == pytest.approx(planned[1])
    assert planned[1] + 3 < commands[-1] <= max(planned)
    assert rig.scan() == [commands[-1]]
    assert rig["actual_mode"] == Mode.HOLD
    assert "no plan within the limits was found" in rig.block.notices[0]


def test_a_solver_that_fails_now_and_then_does_no_harm(solver):
    rig, ages = Rig(*SLOW), []
    for scan in range(300):
        solver[:] = [True] * (scan % 4 != 0)
        ages += rig.trace("diagnostic.plan_age", 1)
        assert rig["actual_mode"] == Mode.AUTO
    assert max(ages) == pytest.approx(3)
    assert rig["pv.temperature"] == pytest.approx(rig["sp.temperature"], abs=0.5)


def test_the_forecast_is_what_then_happens():
    rig = Rig("seborg-nmpc")
    rig.scan(60)
    forecast, path = forecast_of(rig.block), rig.trace("pv.temperature", 90)
    expected = np.interp(np.arange(1, 91) / 60, forecast.times, forecast.values["temperature"])
    assert np.ptp(path) > 10
    assert path == pytest.approx(expected, abs=1.5)


def test_a_state_that_was_stored_without_margins_carries_on():
    rig = Rig("seborg-nmpc")
    rig.scan(200)
    saved = rig.block.save()
    del saved["laws"]["state"]["margins"]
    rig.block.restore(saved)
    assert rig.trace("pv.temperature", 50) == pytest.approx([370] * 50, abs=0.1)


@pytest.mark.parametrize("edit", ["intervals=8", "low.ca=0.01"])
def test_a_stored_plan_of_another_shape_is_dropped(edit):
    old, new = Rig("seborg-nmpc"), Rig("seborg-nmpc", f"controller.law.{edit}")
    old.scan(200)
    new.reactor, new.block = old.reactor, old.block
    new.restart()
    assert new.trace("pv.temperature", 50) == pytest.approx([370] * 50, abs=0.1)
    assert (new["actual_mode"], new["diagnostic.plan_age"], new.block.notices) == (Mode.AUTO, 0, [])


def test_it_fills_an_empty_tank_though_a_root_has_no_slope_there():
    states, inputs = {"y": ranged(0, 4, 1)}, {"u": ranged(0, 3, 1, safe=0)}
    model = model_of({"y": "u - sqrt(y)"}, states=states, inputs=inputs)
    run = simulate(scenario_of(model, plant={"initial": {"y": 0}}, setpoint={"y": 2}, law=NMPC))
    assert (run["state.y"][-1], run.notes) == (pytest.approx(2, abs=1e-3), [])


@pytest.mark.slow
def test_tune_leaves_the_limits_alone(cli):
    shown = cli("tune", "seborg-nmpc", "--effort", 8).out
    assert "[controller.law.high]\ntemperature = 372.0" in shown
    before, after = re.search(r"disturbance_time +(\S+) +(\S+)", shown).groups()
    assert after != before


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"high": {"temprature": 1}}, "did you mean 'temperature'"),
        ({"low": {"temperature": 338}}, "338 is not below its high limit of 337"),
        ({"move_weight": {"temperature": 1}}, "move_weight"),
        ({"intervals": 1}, "intervals"),
    ],
)
def test_a_mistake_is_named(keys, cause):
    with pytest.raises(UserError, match=cause):
        scenario_for("cooled", law=NMPC | keys).block()


def test_a_users_own_law_of_that_name_keeps_working(installed, tmp_path):
    points = tmp_path / "my_methods-1.0.dist-info" / "entry_points.txt"
    points.write_text(points.read_text().replace("my-pi", "nmpc"))
    law = load_scenario("vdv-seom", ["controller.law.kind=nmpc"]).loop_config.laws[0]
    assert type(law).__name__ == "MyPi"


def test_it_cannot_be_exported(cli):
    assert "calls a solver" in cli("export", "seborg-nmpc", "--out", "plc", status=2).err


@pytest.mark.parametrize("shaping", [{}, {"rate": 0.4}, {"time_constant": "2 s"}])
def test_the_references_that_it_is_told_of_are_those_that_come(shaping):
    profile = [["2 s", 0], ["2 s", 1], ["4 s", 3], ["5 s", -1]]
    reference = {"y": {"profile": profile, **shaping}}
    scenario = scenario_of(
        model_of({"y": "u - y"}), setpoint={"y": 0}, law=NMPC, reference=reference
    )
    settings = scenario.loop_config.control._replace(look_ahead=[T * k for k in range(1, 200)])
    foreseen = ahead(settings, settings.start()[0].references, 0.0)
    assert np.ravel(foreseen) == pytest.approx(simulate(scenario)["reference.y"][1:200], abs=1e-9)
