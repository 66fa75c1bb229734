"""Runs side by side: their indices as tables, and their plots."""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cstr_core.formats.durations import format_duration
from cstr_hil.scenario.scenario import Scenario
from cstr_hil.scenario.simulation import Run
from cstr_hil.studies.indices import SETTLING_BAND, input_indices, model_time, output_indices
from cstr_hil.studies.report import (
    COLOURS,
    Part,
    Plot,
    Table,
    Trace,
    line,
    time_unit,
    with_unit,
    write_report,
)

_METHOD = (
    "Errors are those of the true state against its reference, and integrals run over the "
    "model's own time unit. Overshoot and settling time (to within "
    f"{SETTLING_BAND:.0%} of the step) are the worst of the run's setpoint steps, its start "
    "included."
)


class Entry(NamedTuple):
    """One run in a comparison."""

    label: str
    scenario: Scenario
    run: Run


def comparison_tables(entries: Sequence[Entry]) -> list[Table]:
    tables = [
        Table(
            "Controlled states (integrals over the model's time unit)",
            ["run", "state", "IAE", "ITSE", "overshoot", "settling time", "final error"],
            [row for entry in entries for row in _output_rows(entry)],
        ),
        Table(
            "Inputs",
            ["run", "input", "total variation", "time in saturation"],
            [row for entry in entries for row in _input_rows(entry)],
        ),
        Table(
            "Estimates of unmeasured states",
            ["run", "state", "IAE", "final error"],
            [row for entry in entries for row in _estimate_rows(entry)],
        ),
    ]
    return [table for table in tables if table.rows]


def _output_rows(entry: Entry) -> Iterator[list[str]]:
    label, scenario, run = entry
    for name in scenario.loop_config.problem.outputs:
        iae, itse, overshoot, settling, final = output_indices(scenario, run, name)
        yield [
            label,
            _named(scenario, name),
            f"{iae:.4g}",
            f"{itse:.4g}",
            "-" if overshoot is None else f"{overshoot:.1%}",
            "-" if settling is None else _duration(scenario, settling),
            f"{final:.2g}",
        ]


def _input_rows(entry: Entry) -> Iterator[list[str]]:
    label, scenario, run = entry
    for name in scenario.model.input_index if scenario.loop_config.laws else ():
        variation, saturated = input_indices(scenario, run, name)
        yield [label, _named(scenario, name), f"{variation:.4g}", _duration(scenario, saturated)]


def _estimate_rows(entry: Entry) -> Iterator[list[str]]:
    label, scenario, run = entry
    for name in _estimated(scenario):
        error = run[f"estimate.{name}"] - run[f"state.{name}"]
        iae = np.trapezoid(np.abs(error), model_time(scenario, run))
        yield [label, _named(scenario, name), f"{iae:.4g}", f"{error[-1]:.2g}"]


def _estimated(scenario: Scenario) -> list[str]:
    model = scenario.model
    if scenario.file.controller.observer.kind == "measured":
        return []
    return [state.name for state in model.observables if state not in model.measured]


def _named(scenario: Scenario, name: str) -> str:
    return with_unit(name, scenario.model.variables[name].unit)


def _duration(scenario: Scenario, time: float) -> str:
    seconds = time * scenario.model.time_unit_seconds
    return format_duration(seconds) if math.isfinite(time) else "not settled"


def write_comparison(path: Path, entries: Sequence[Entry], more: Sequence[Part] = ()) -> None:
    remarks = [
        f"{label}: {remark}."
        for label, scenario, run in entries
        for remark in (*scenario.warnings(), *run.notes)
    ]
    title = " / ".join(dict.fromkeys(entry.scenario.name for entry in entries))
    about = dict.fromkeys(filter(None, (entry.scenario.file.description for entry in entries)))
    parts: list[Part] = [*about, *remarks, *_plots(entries), *comparison_tables(entries), _METHOD]
    write_report(path, title, [*parts, *more])


def _plots(entries: Sequence[Entry]) -> list[Plot]:
    """One plot for each quantity, with every run that has it."""
    end = max(float(entry.run["time"][-1]) for entry in entries)
    unit, seconds = time_unit(end)
    plots: dict[tuple[str, str], list[Trace]] = {}
    for (label, scenario, run), colour in zip(entries, cycle(COLOURS)):
        time = run["time"] / seconds
        for title, column, suffix, dash in _curves(scenario, run):
            is_reference = column.startswith("reference.")
            name = suffix if is_reference else f"{label} {suffix}".rstrip()
            trace = line(name, time, run[column], "#444444" if is_reference else colour, dash)
            traces = plots.setdefault(
                (title, with_unit(column.split(".")[1], run.units[column])), []
            )
            if trace not in traces:
                traces.append(trace)
    return [Plot(title, f"time ({unit})", y, traces) for (title, y), traces in plots.items()]


def _curves(scenario: Scenario, run: Run) -> Iterator[tuple[str, str, str, str]]:
    """The plot's title, the column, what to call the curve, and its dash."""
    model, outputs = scenario.model, scenario.loop_config.problem.outputs

    def state(name: str) -> Iterator[tuple[str, str, str, str]]:
        title = model.variables[name].description or name
        if name in outputs:
            yield title, f"reference.{name}", "reference", "dot"
        yield title, f"state.{name}", "", "solid"
        if name in _estimated(scenario):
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
