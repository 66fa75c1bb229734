"""`simulate`, against the same sampled loop with scipy's `solve_ivp` moving the plant."""

import os
import time
from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.result import Result
from controller_service.loop.block import LoopBlock
from cstr_core.kernel import machine_code
from cstr_core.kernel.integrator import Integrator
from cstr_hil import load_scenario, simulate

SCENARIOS = ("vdv-seom", "isothermal-2dof-noise", "jacketed-mvpid")
ACCURACY = 1e-9  # of a step, relative; the plant's own tolerance
METHODS = ("RK45", "DOP853", "LSODA")
_STEPS_CHECKED = 300


def in_python(scenario, advance=None):
    """The whole run without machine code, and with `advance` for the plant's step if given."""
    with patch.dict(os.environ, {machine_code.SWITCH: "off"}):
        if advance is None:
            return simulate(scenario)
        reactor = scenario.reactor()
        reactor.process._integrator.at_once = advance
        with (
            patch.object(scenario, "reactor", lambda: reactor),
            patch.object(LoopBlock, "is_traceable", False),
        ):
            return simulate(scenario)


def scipy_step(model, method, tolerance, x, u, p, dt):
    def rates(_, state):
        return model.rates(state.tolist(), u, p)

    return solve_ivp(rates, (0, dt), x, method, rtol=tolerance, atol=tolerance).y[:, -1].tolist()


def quickest_baseline(scenario):
    """The quickest method, at the loosest tolerance that is accurate enough, and its name."""
    model, steps = scenario.model, []
    ours = Integrator(model).advance
    in_python(scenario, lambda *step: steps.append(step) or ours(*step))
    steps = steps[:: len(steps) // _STEPS_CHECKED]
    truth = np.array([scipy_step(model, "DOP853", 1e-13, *step) for step in steps])
    spans = [state.span for state in model.states]

    def is_accurate(advance):
        error = np.abs([advance(*step) for step in steps] - truth)
        return (error <= ACCURACY * np.maximum(np.abs(truth), 1e-3 * np.array(spans))).all()

    if not is_accurate(ours):
        raise RuntimeError("simulate is less accurate than what is asked of the baseline")
    found = []
    for method in METHODS:
        looser_first = (partial(scipy_step, model, method, 10.0**-n) for n in range(3, 13))
        if advance := next(filter(is_accurate, looser_first), None):
            times = [seconds(is_accurate, advance) for _ in range(5)]
            found.append((min(times), method, advance))
    return min(found)[1:]


def seconds(action, *arguments):
    began = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - began


def measure(scale):
    machine_code.is_available()
    for name in SCENARIOS:
        scenario = load_scenario(name)
        first, samples = seconds(simulate, scenario), len(simulate(scenario)["time"])
        method, advance = quickest_baseline(scenario)
        rounds = [
            # In turns, so that a slow spell of the machine falls on all of them alike.
            (
                median(seconds(simulate, scenario) for _ in range(9)),
                seconds(in_python, scenario),
                seconds(in_python, scenario, advance),
            )
            for _ in range(max(3, round(7 * scale)))
        ]
        ours, plain, theirs = (samples / median(times) for times in zip(*rounds, strict=True))
        figure = f"simulate against solve_ivp ({method}), {name}"
        yield Result(figure, ours, theirs, "samples/s", ">= 100 x", ours >= 100 * theirs)
        yield Result("the same, the first time", samples / first, theirs, "samples/s")
        yield Result("the same, without machine code", plain, theirs, "samples/s")
