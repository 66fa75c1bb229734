"""`fit` on a log, and on one with ten times the rows."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.result import at_most
from cstr_core.model.loading import load_model
from cstr_hil.fitting.experiments import read_experiments
from cstr_hil.fitting.fit import Beliefs, fit_model
from cstr_hil.historian.mapping import LogOptions
from cstr_hil.historian.table import TextFile
from tests.fitting.logs import GUESSES, noisy, open_loop, write_log


def seconds(folder, rounds):
    times, _, temperature, coolant = open_loop((295, 285, 300, 290, 301, 280) * rounds)
    columns = {"pv.temperature": noisy(temperature, 0.05, 1), "mv.coolant_temperature": coolant}
    path = write_log(Path(folder, "log.csv"), time=times, **columns)
    model, start = load_model("seborg").variant(GUESSES), time.process_time()
    logs, _ = read_experiments([TextFile(path, None)], model, LogOptions())
    assert fit_model(model, logs, [*GUESSES], Beliefs()).verdict == "good"
    return time.process_time() - start


def measure(scale):
    rounds = max(1, round(10 * scale))
    with TemporaryDirectory() as folder:
        seconds(folder, 1)  # compiles
        short, long = seconds(folder, rounds), seconds(folder, 10 * rounds)
    yield at_most(f"fit of {6000 * rounds:,} rows, against a tenth of them", long, short, "s", 13)
