"""`simulate`, against the same sampled loop with scipy or python-control moving the plant."""

import time
from functools import partial
from statistics import median

import control
import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.result import Result
from controller_service.loop.sample import Sample
from cstr_hil import load_scenario, simulate

SAMPLES = 1500
ACCURACY = 1e-9  # relative, over the whole run; the plant's own tolerance
METHODS = ("RK45", "DOP853", "LSODA")


def sampled_loop(scenario, advance):
    """The same loop block, and the same row of results for each sample."""
    reactor, block = scenario.reactor(), scenario.block()
    x, u, rows, states = reactor.x, reactor.applied, [], []
    measured = [scenario.model.state_index[variable.name] for variable in scenario.model.measured]
    for number in range(SAMPLES):
        now = number * scenario.sample_time
        u = block.step(Sample(now, scenario.sample_time, [x[i] for i in measured], [0], u))
        rows.append([now, *x, *block.trend()])
        states.append(x)
        x = advance(x, u)
    return np.array(states)


def steppers(scenario):
    """Makers of a plant step from a method and a tolerance."""
    model = scenario.model
    p = [scenario.file.plant.parameters.get(v.name, v.nominal) for v in model.parameters]
    span = (0.0, scenario.sample_time / model.time_unit_seconds)
    system = control.nlsys(
        lambda _, x, u, __: model.rates(x.tolist(), u.tolist(), p), inputs=1, states=len(model.x)
    )

    def with_scipy(method, rtol):
        def advance(x, u):
            def rates(_, state):
                return model.rates(state.tolist(), u, p)

            return solve_ivp(rates, span, x, method, rtol=rtol, atol=rtol).y[:, -1].tolist()

        return advance

    def with_control(method, rtol):
        options = {"solve_ivp_method": method, "solve_ivp_kwargs": {"rtol": rtol, "atol": rtol}}
        return lambda x, u: (
            control.input_output_response(system, span, u[0], x, **options).states[:, -1].tolist()
        )

    return {"solve_ivp": with_scipy, "python-control": with_control}


def rate(action):
    began = time.perf_counter()
    action()
    return SAMPLES / (time.perf_counter() - began)


def loosest(scenario, make, is_accurate):
    """Each method's plant step, at the loosest tolerance that is accurate enough."""
    found = {}
    for method in METHODS:
        for power in range(3, 13):
            advance = make(method, 10.0**-power)
            if is_accurate(sampled_loop(scenario, advance)):
                found[method] = advance
                break
    return found


def measure(scale):
    scenario = load_scenario("vdv-seom")
    until, makers = f"{(SAMPLES - 1) * scenario.sample_time} s", steppers(scenario)
    truth = sampled_loop(scenario, makers["solve_ivp"]("DOP853", 1e-13))

    def is_accurate(states):
        return np.abs(states / truth - 1).max() <= ACCURACY

    run = simulate(scenario, until)
    if not is_accurate(
        np.column_stack([run[f"state.{name}"] for name in scenario.model.state_index])
    ):
        raise RuntimeError("simulate is less accurate than what is asked of the baselines")
    for name, make in makers.items():
        steps = loosest(scenario, make, is_accurate)
        runs = [partial(simulate, scenario, until)]
        runs += [partial(sampled_loop, scenario, advance) for advance in steps.values()]
        # In turns, so that a slow spell of the machine falls on all of them alike.
        rounds = [list(map(rate, runs)) for _ in range(max(3, round(9 * scale)))]
        ours, *others = (median(rates) for rates in zip(*rounds, strict=True))
        theirs, method = max(zip(others, steps, strict=True))
        figure = f"simulate against {name} ({method})"
        yield Result(figure, ours, theirs, "samples/s", ">= 10 x", ours >= 10 * theirs)
