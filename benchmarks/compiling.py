"""Tracing and compiling, in a new process each time, against importing sympy and numpy there."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.result import Result, at_most

_LARGE = 20


def in_this_process(name):
    """Prints the seconds of the imports, and all that tracing and compiling take in one run."""
    began = time.perf_counter()
    import numpy  # noqa: F401
    import sympy  # noqa: F401

    imports, spent = time.perf_counter() - began, []
    from cstr_core.kernel import formula, hot_loop, machine_code
    from cstr_hil import load_scenario, simulate

    def timed(function):
        def call(*arguments):
            began = time.perf_counter()
            result = function(*arguments)
            spent.append(time.perf_counter() - began)
            return result

        return call

    timed(machine_code.is_available)()
    formula._compiled = timed(formula._compiled)
    hot_loop.HotLoop._trace = timed(hot_loop.HotLoop._trace)
    simulate(load_scenario(name))
    print(imports, sum(spent))


def in_new_processes(name, count):
    command = [sys.executable, "-m", __name__, name]
    rounds = [map(float, subprocess.check_output(command).split()) for _ in range(count)]
    return [median(times) for times in zip(*rounds, strict=True)]


def large_scenario(folder):
    """A chain of tanks with a second-order reaction, of which only the last is measured."""
    names = [f"c{n}" for n in range(_LARGE)]
    model = ['name = "chain"', 'time_unit = "s"', f'measured = ["{names[-1]}"]']
    model += ["[inputs]", "u = {low = 0, high = 10, initial = 1, safe = 0}", "[states]"]
    model += [f"{name} = {{low = 0, high = 10, initial = 1}}" for name in names]
    model += ["[equations]"]
    for feed, name in zip(["u", *names], names, strict=False):
        model.append(f'{name} = "0.2 * ({feed} - {name}) - 0.01 * {name}^2"')
    (folder / "chain.toml").write_text("\n".join(model))
    scenario = 'plant.model = "chain.toml"\n[controller]\nsample_time = "1 s"\n'
    (folder / "scenario.toml").write_text(f'{scenario}observer.kind = "ekf"')
    return str(folder / "scenario.toml")


def measure(scale):
    from cstr_hil.scenario.built_in import BUILT_IN_SCENARIOS

    count = max(1, round(3 * scale))
    times = {name: in_new_processes(name, count) for name in BUILT_IN_SCENARIOS}
    imports = median(pair[0] for pair in times.values())
    ranked = sorted(times, key=lambda name: times[name][1])
    for name in (ranked[len(ranked) // 2], *ranked[-3:]):
        yield at_most(f"tracing and compiling, {name}", times[name][1], imports, "s", 0.5)
    with tempfile.TemporaryDirectory() as folder:
        _, large = in_new_processes(large_scenario(Path(folder)), count)
    yield Result(f"the same, {_LARGE} states with ekf", large, imports, "s")


if __name__ == "__main__":
    in_this_process(sys.argv[1])
