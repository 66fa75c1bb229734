"""The tutorial's plots, from its own files."""

import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.figures.plot import Panel, Plot, draw
from cstr_core.model.loading import load_model
from cstr_hil import load_scenario, simulate
from cstr_hil.fitting.experiments import read_experiments
from cstr_hil.fitting.fit import Beliefs, fit_model
from cstr_hil.fitting.model_file import fitted_text
from cstr_hil.historian.mapping import LogOptions
from cstr_hil.historian.table import TextFile
from cstr_hil.studies.tuning import tune
from docs.tools.blocks import MANUAL
from docs.tools.files import files_in


class Columns(NamedTuple):
    columns: dict

    def run(self):
        return self.columns


def draw_tutorial() -> None:
    with TemporaryDirectory() as folder, chdir(folder):
        for name, text in files_in((MANUAL / "tutorial.md").read_text("utf-8")).items():
            Path(name).write_text(text, "utf-8")
        for command in (
            "new guess",
            "simulate step-test.toml --csv log.csv --set plant.model=guess/model.toml",
        ):
            subprocess.run([sys.executable, "-m", "cstr_hil", *command.split()], check=True)
        draw(fit_plot(), MANUAL / "images")
        draw(laws_plot(), MANUAL / "images")


def fit_plot() -> Plot:
    model = load_model("guess/model.toml")
    logs, _ = read_experiments([TextFile(Path("log.csv"), None)], model, LogOptions())
    fit = fit_model(model, logs, ["max_growth_rate", "half_saturation", "cell_yield"], Beliefs())
    Path("fitted.toml").write_text(fitted_text(Path("guess/model.toml").read_text("utf-8"), fit))
    times, inputs = logs[0].drivers["dilution_rate"]
    cases = {
        "log": Columns({"time": times, "y": fit.problem.values, "u": inputs}),
        "model after the fit": Columns({"time": times, "y": fit.after}),
        "before": Columns({"time": times, "y": fit.before}),
    }
    return Plot(
        "tutorial-fit", "h", cases, [Panel("biomass (g/L)", "y"), Panel("dilution rate (1/h)", "u")]
    )


def laws_plot() -> Plot:
    cases = {}
    for law in ("pid", "ismc"):
        tuned = tune(
            load_scenario("loop.toml", [f"controller.law.kind={law}"]), 40, 0.02, lambda _: None
        )
        cases[law] = Columns(simulate(tuned.after.scenario))
    panels = [
        Panel("biomass (g/L)", "state.biomass", "sp.biomass"),
        Panel("dilution rate (1/h)", "mv.dilution_rate"),
    ]
    return Plot("tutorial-laws", "h", cases, panels)
