"""A fit as tables and plots."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cstr_hil.fitting.estimation import HELD_OUT
from cstr_hil.fitting.experiments import variable_of
from cstr_hil.fitting.fit import Fit
from cstr_hil.fitting.quality import Verdict
from cstr_hil.fitting.unknowns import Kind
from cstr_hil.studies.report import (
    COLOURS,
    Part,
    Plot,
    Table,
    line,
    points,
    samples,
    time_unit,
    with_unit,
    write_report,
)

_MEANINGS = {
    Verdict.GOOD: "what it misses is about the size of the noise",
    Verdict.FAIR: "it follows the data, but misses more than their noise",
    Verdict.POOR: "it does not follow the data",
}
_DATA, _BEFORE, _AFTER, _HELD_OUT = "#999999", COLOURS[1], COLOURS[0], COLOURS[2]
_MISSES = ("tag", "samples", "outliers", "before", "after", "held out", "noise", "unit", "fit")
_MOST_OUTLIERS_DRAWN = 1000


def summary(fit: Fit) -> list[str]:
    lines = [f"The fit is {fit.verdict}: {_MEANINGS[fit.verdict]}."]
    if fit.left_open and fit.verdict is not Verdict.POOR:
        lines.append(f"But other values of {', '.join(fit.left_open)} would fit as well.")
    if fit.is_filtered:
        lines.append(
            "The model is unstable along these logs, so a Kalman filter holds it to them, and the "
            "misses are those of its predictions."
        )
    lines += [f"A model has no dead time. Give the scenario {key}" for key in dead_time_keys(fit)]
    return lines


def dead_time_keys(fit: Fit) -> list[str]:
    return [
        f'plant.sensors.{unknown.variable.name}.dead_time = "{value:.4g} s"'
        for unknown, value, _, _ in fit.values
        if unknown.kind is Kind.DEAD_TIME and f"pv.{unknown.variable.name}" in fit.problem.signals
    ]


def tables(fit: Fit) -> list[Table]:
    experiments, values = fit.problem.experiments, []
    for unknown, value, low, high in fit.values:
        name, variable = unknown.name, unknown.variable
        if unknown.experiment is not None and len(experiments) > 1:
            name += f" ({experiments[unknown.experiment].name})"
        ends = f"{low:.6g} to {high:.6g}"
        values.append([name, f"{variable.nominal:.6g}", f"{value:.6g}", ends, variable.unit])
    misses = [
        [
            signal.tag,
            f"{signal.samples:,}",
            f"{signal.outliers:,}",
            _figure(signal.before, "diverges"),
            *map(_figure, (signal.after.miss, signal.held_out, signal.after.noise)),
            variable_of(fit.problem.model, signal.tag).unit,
            signal.verdict,
        ]
        for signal in fit.signals
    ]
    return [
        Table("Fitted values", ["name", "guess", "fitted", "95 % interval", "unit"], values),
        Table("Misses (root mean square)", _MISSES, misses),
    ]


def _figure(value: float, otherwise: str = "") -> str:
    return f"{value:.3g}" if math.isfinite(value) else otherwise


def write_fit(path: Path, fit: Fit, warnings: list[str]) -> None:
    parts: list[Part] = [*summary(fit), *(f"Warning: {warning}." for warning in warnings)]
    parts += tables(fit)
    parts.append(
        f"Held out is the last {100 * HELD_OUT:g} % of each log, as predicted by a second fit "
        "that had only the rest."
    )
    for number in range(len(fit.problem.experiments)):
        parts += plots(fit, number)
    write_report(path, f"Fit of {fit.problem.model.name}", parts)


def plots(fit: Fit, number: int) -> Iterator[Plot]:
    problem, experiment = fit.problem, fit.problem.experiments[number]
    unit, seconds = time_unit(experiment.end)
    axis = f"time ({unit})"
    for tag, rows in (run[1:] for run in problem.runs if run.experiment == number):
        if rows.start == rows.stop:
            continue
        variable, used = variable_of(problem.model, tag), fit.used[rows]
        times, values = problem.times[rows] / seconds, problem.values[rows]
        traces = [samples("data", times[used], values[used], _DATA)]
        misses = [samples("after", times[used], (values - fit.after[rows])[used], _AFTER)]
        if len(odd := np.flatnonzero(~used)[:_MOST_OUTLIERS_DRAWN]):
            traces.append(points("outliers", times[odd], values[odd], COLOURS[3], "x"))
        low, high = variable.range
        for name, curve, colour, dash in (
            ("before", fit.before[rows], _BEFORE, "dot"),
            ("after", fit.after[rows], _AFTER, "solid"),
            ("held out", fit.held_out[rows], _HELD_OUT, "dash"),
        ):
            # A guess that runs away would flatten all else.
            shown = (curve > low - variable.span) & (curve < high + variable.span)
            traces.append(line(name, times[shown], curve[shown], colour, dash))
        late = used & np.isfinite(fit.held_out[rows])
        misses.append(
            samples("held out", times[late], (values - fit.held_out[rows])[late], _HELD_OUT)
        )
        label = with_unit(variable.name, variable.unit)
        yield Plot(f"{experiment.name}: {tag}", axis, label, traces)
        yield Plot(f"{experiment.name}: {tag} minus the model", axis, label, misses)
    for name, (times, values) in experiment.drivers.items():
        ends = np.repeat([*times, experiment.end], 2)[1:-1] / seconds
        label = with_unit(name, problem.model.variables[name].unit)
        trace = line(name, ends, np.repeat(values, 2), _AFTER)
        yield Plot(f"{experiment.name}: {name}", axis, label, [trace])
