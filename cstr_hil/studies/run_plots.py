"""The plots of one run, or of several on the same axes."""

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np

from cstr_hil.scenario.scenario import Scenario
from cstr_hil.scenario.simulation import Run
from cstr_hil.studies.comparison import Entry, estimated
from cstr_hil.studies.report import COLOURS, Plot, Trace, line, time_unit, with_unit
from cstr_hil.studies.responses import Column


def run_plots(entries: Sequence[Entry]) -> list[Plot]:
    """One plot for each quantity, with every run that has it."""
    end = max(float(entry.run["time"][-1]) for entry in entries)
    unit, seconds = time_unit(end)
    plots: dict[tuple[str, str], list[Trace]] = {}
    for (label, scenario, run), colour in zip(entries, cycle(COLOURS)):
        time = run["time"] / seconds
        for title, column, suffix, dash in _curves(scenario, run):
            is_reference = column.startswith("reference.")
            name = suffix if is_reference else f"{label} {suffix}".rstrip()
            item = column.split(".")[1]
            is_flag = (
                column.startswith(("mv.", "state.")) and scenario.model.variables[item].is_flag
            )
            draw, units = (_steps, "0 off, 1 on") if is_flag else (line, run.units[column])
            trace = draw(name, time, run[column], "#444444" if is_reference else colour, dash)
            traces = plots.setdefault((title, with_unit(item, units)), [])
            if trace not in traces:
                traces.append(trace)
    return [Plot(title, f"time ({unit})", y, traces) for (title, y), traces in plots.items()]


def _steps(name: str, x: Column, y: Column, colour: str, dash: str) -> Trace:
    """An on/off signal, from its edges alone, so that thinning a long run moves none of them."""
    edges = np.unique([0, *np.flatnonzero(np.diff(y)) + 1, len(y) - 1])
    trace = line(name, x[edges], y[edges], colour, dash)
    trace["line"]["shape"] = "hv"
    return trace


def _curves(scenario: Scenario, run: Run) -> Iterator[tuple[str, str, str, str]]:
    """The plot's title, the column, what to call the curve, and its dash."""
    model, outputs = scenario.model, scenario.loop_config.problem.outputs

    def state(name: str) -> Iterator[tuple[str, str, str, str]]:
        title = model.variables[name].description or name
        if name in outputs:
            yield title, f"reference.{name}", "reference", "dot"
        yield title, f"state.{name}", "", "solid"
        if name in estimated(scenario):
            yield title, f"estimate.{name}", "estimate", "dash"

    for name in outputs:
        yield from state(name)
    for variable in model.inputs:
        yield variable.description or variable.name, f"mv.{variable.name}", "", "solid"
    for name in model.observable_index:
        if name not in outputs:
            yield from state(name)
    for extra in scenario.loop_config.observer.extras:
        yield extra.description or extra.name, f"estimate.{extra.name}", "estimate", "dash"
    for item in scenario.loop_config.laws[0].diagnostics if scenario.loop_config.laws else ():
        if run[f"diagnostic.{item.name}"].any():
            yield item.description or item.name, f"diagnostic.{item.name}", "", "solid"
