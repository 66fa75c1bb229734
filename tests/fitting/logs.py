"""Logs with known parameters. The equations are written again here, and scipy integrates them."""

import math
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

from cstr_core.model.loading import load_model
from cstr_hil.fitting.experiments import Experiment, Series
from cstr_hil.fitting.fit import Beliefs, fit_model

TRUE = {"k0": 7.2e10, "activation_temperature": 8750.0, "heat_transfer": 5e4}
# With these the reactor ignites at once, and misses the log by 90 K.
GUESSES = {"k0": 1e9, "activation_temperature": 7000.0, "heat_transfer": 3e4}
SPACING = 3.0  # seconds


def seborg(_, x, coolant):
    ca, temperature = x
    rate = TRUE["k0"] * math.exp(-TRUE["activation_temperature"] / temperature) * ca
    cooling = TRUE["heat_transfer"] * (temperature - coolant) / 100
    return [1 - ca - rate, 350 - temperature + (5e4 * rate - cooling) / 239]


def advance(x, coolant, seconds=SPACING):
    return solve_ivp(seborg, (0, seconds / 60), x, args=(coolant,), rtol=1e-10, atol=1e-12).y[:, -1]


@cache
def open_loop(levels=(295, 285, 300, 290, 301, 280), hold=100, start=(0.9, 320.0)):
    """Columns of time, ca, temperature and coolant, on the cold and stable branch."""
    x, rows = start, []
    for row, coolant in enumerate(np.repeat(levels, hold)):
        rows.append([row * SPACING, *x, coolant])
        x = advance(x, coolant)
    return np.array(rows).T


def closed_loop(seed, noise=0.05, count=600):
    """A PI law holds the unstable middle state, and acts on the noise that the log has."""
    generator, x, integral, rows = np.random.default_rng(seed), (0.5, 350.0), 300.0, []
    for row in range(count):
        measured = x[1] + noise * generator.normal()
        error = (350, 353, 347, 351)[4 * row // count] - measured
        integral += 0.15 * error
        coolant = min(max(integral + 5 * error, 250), 350)
        rows.append([row * SPACING, x[0], measured, coolant])
        x = advance(x, coolant)
    return np.array(rows).T


def noisy(values, deviation, seed):
    return values + deviation * np.random.default_rng(seed).normal(size=len(values))


def experiment(times, coolant, temperature, lab=None):
    samples = {"pv.temperature": Series(times, temperature)}
    samples |= {"lab.ca": Series(*lab)} if lab else {}
    drivers = {"coolant_temperature": Series(times, coolant)}
    return Experiment("log", times[0], times[-1], SPACING, drivers, samples)


def fitted(guesses, *experiments, also=(), **beliefs):
    """The fit, and its values by name."""
    model = load_model("seborg").variant(guesses)
    fit = fit_model(model, experiments, [*guesses, *also], Beliefs(**beliefs))
    return fit, {value.unknown.name: value for value in fit.values}


def write_log(path, **columns):
    """A NaN is an empty cell."""
    rows = [columns, *zip(*columns.values(), strict=True)]
    lines = (",".join("" if cell != cell else str(cell) for cell in row) for row in rows)
    path.write_text("\n".join(lines) + "\n")
    return path
