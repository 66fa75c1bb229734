"""How often the 95 % intervals of `fit` hold the truth."""

import numpy as np
from scipy.signal import lfilter

from benchmarks.result import Result
from tests.fitting.logs import GUESSES, TRUE, closed_loop, experiment, fitted, noisy, open_loop


def logs(seed):
    times, ca, clean, coolant = open_loop()
    generator = np.random.default_rng([seed, 1])
    white, wild = (
        noisy(clean, 0.05, seed),
        generator.normal(0, 5, 600) * (generator.random(600) < 0.05),
    )

    def coloured(pole):
        return lfilter([np.sqrt(1 - pole**2)], [1, -pole], generator.normal(0, 0.05, 1600))[1000:]

    lab = times[::100], ca[::100] + generator.normal(0, 0.002, 6)
    yield "white noise", experiment(times, coolant, white)
    yield "six lab values", experiment(times, coolant, noisy(clean, 0.3, seed), lab)
    yield "5 % outliers", experiment(times, coolant, white + wild)
    yield "coloured noise", experiment(times, coolant, clean + coloured(0.9))
    yield "a slow drift in white noise", experiment(times, coolant, white + coloured(0.95))
    times, _, measured, coolant = closed_loop(seed)
    yield "unstable, under control", experiment(times, coolant, measured)


def measure(scale):
    hits = {}
    for seed in range(max(1, round(200 * scale))):
        for kind, log in logs(seed):
            _, values = fitted(GUESSES, log)
            hits.setdefault(kind, []).extend(
                values[n].low <= TRUE[n] <= values[n].high for n in TRUE
            )
    for kind, held in hits.items():
        yield Result(f"intervals that hold the truth: {kind}", 100 * np.mean(held), 95, "%")
