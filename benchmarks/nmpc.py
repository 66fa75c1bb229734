"""`nmpc` beside do-mpc, on the same problem and the same plant, which scipy integrates."""

import time
import warnings

import numpy as np
import sympy
from scipy.integrate import solve_ivp

from benchmarks.result import Result, at_most
from benchmarks.tasks import fully_measured, scenario_for
from cstr_hil import Estimate, Signals

SAMPLE, INTERVALS = 0.005, 20  # hours
MOVE_WEIGHT = 0.002
LIMITS = {"wide limits": (5.0, 35.0), "tight limits": (15.0, 25.0)}
SETPOINTS = np.repeat([0.95, 0.8, 1.0, 0.9], 60).tolist()
MODEL = fully_measured("van-de-vusse")
CB, FLOW = MODEL.variables["cb"], MODEL.inputs[0]
MOVE_COST = (MOVE_WEIGHT / SAMPLE / FLOW.span) ** 2


def ours(low, high):
    keys = {"horizon": INTERVALS * SAMPLE, "intervals": INTERVALS, "tail": 0}
    law = {"kind": "nmpc", "move_weight": {FLOW.name: MOVE_WEIGHT}, **keys}
    limits = {FLOW.name: {"low": low, "high": high}}
    scenario = scenario_for(
        "van-de-vusse", MODEL, law=law, limits=limits, sample_time=f"{SAMPLE} h"
    )
    method, state = scenario.loop_config.laws[0], None

    def step(x, u, setpoint):
        nonlocal state
        given = [x[1]], [setpoint], [0.0], MODEL.nominal_parameters, [u], [0.0]
        signals = Signals(SAMPLE if state else 0.0, Estimate(x), *given)
        state, command = method.step(state or method.start(signals, True), signals)
        return command.u[0]

    return step


def theirs(low, high):
    import casadi
    import do_mpc

    model, wanted = do_mpc.model.Model("continuous"), [0.0]
    x = [model.set_variable("_x", name) for name in MODEL.state_index]
    u, setpoint = model.set_variable("_u", "u"), model.set_variable("_tvp", "setpoint")
    rates = sympy.lambdify([*MODEL.x, *MODEL.u], MODEL.nominal_equations, [{"exp": casadi.exp}])
    for name, rate in zip(MODEL.state_index, rates(*x, u), strict=True):
        model.set_rhs(name, rate)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=INTERVALS, t_step=SAMPLE, store_full_solution=False)
    mpc.settings.supress_ipopt_output()
    # Both costs are in units of 1e-4, or IPOPT's tolerance would swallow them.
    error = 1e4 * ((x[1] - setpoint) / CB.span) ** 2
    mpc.set_objective(lterm=error, mterm=error)
    mpc.set_rterm(u=1e4 * MOVE_COST)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = low, high
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: template)
    mpc.setup()
    mpc.x0, mpc.u0 = np.array(MODEL.nominal_states), np.array(MODEL.nominal_inputs)
    mpc.set_initial_guess()

    def step(x, _, setpoint):
        if setpoint != wanted[0]:
            template["_tvp", :, "setpoint"] = wanted[0] = setpoint
        return float(mpc.make_step(np.array(x))[0, 0])

    return step


def closed_loop(make, low, high):
    """The cost, the mean time of a step in microseconds, and the share of them at a limit."""
    step = make(low, high)
    x, u, cost, spent, limited = [*MODEL.nominal_states], FLOW.nominal, 0.0, 0.0, 0

    def rates(_, state):
        return MODEL.rates(state.tolist(), [u], MODEL.nominal_parameters)

    for setpoint in SETPOINTS:
        began, last = time.perf_counter(), u
        u = step(x, u, setpoint)
        spent += time.perf_counter() - began
        x = solve_ivp(rates, (0, SAMPLE), x, rtol=1e-9, atol=1e-9).y[:, -1].tolist()
        cost += ((x[1] - setpoint) / CB.span) ** 2 + MOVE_COST * (u - last) ** 2
        limited += min(u - low, high - u) < 1e-3
    return cost, 1e6 * spent / len(SETPOINTS), limited / len(SETPOINTS)


def measure(scale):
    for label, limits in LIMITS.items():
        with warnings.catch_warnings(action="ignore"):  # do-mpc's, of its optional features
            rounds = [
                [closed_loop(make, *limits) for make in (ours, theirs)]
                for _ in range(max(1, round(3 * scale)))
            ]
        cost, spent, limited = np.median(rounds, axis=0).T
        yield at_most(f"a step of nmpc against do-mpc, {label}", *spent, "µs", 1 / 20)
        is_close = bool(abs(cost[0] / cost[1] - 1) <= 0.01)
        yield Result("its closed-loop cost", *1e3 * cost, "e-3", "within 1 %", is_close)
        yield Result("its steps at a limit", *100 * limited, "%")
