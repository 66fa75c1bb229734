"""The indices of one run or of several, as tables and as a CSV file."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from controller_service.blocks.signals import Mode
from cstr_core.formats.durations import format_duration
from cstr_core.formats.spreadsheet import as_text
from cstr_hil.scenario.scenario import Scenario
from cstr_hil.scenario.simulation import Run
from cstr_hil.studies.indices import (
    error_indices,
    index_unit,
    input_indices,
    output_indices,
    tracking_error,
    window_indices,
)
from cstr_hil.studies.report import Marked, Note, Part, Table, amount
from cstr_hil.studies.responses import RECOVERY_BAND, SETTLING_BAND, Response, responses

MEANINGS = {
    "iae": "IAE is the integral of the absolute error.",
    "itse": "ITSE is the integral of time × error², so late errors weigh most.",
    "final_error": "The error is the true value minus the reference.",
    "overshoot": "Overshoot is how far the value passes a new setpoint, as a share of the step.",
    "settling_time": f"Settling time is how long it takes to stay within {100 * SETTLING_BAND:g} % "
    "of the step.",
    "peak_deviation": "Peak deviation is the largest error after an upset.",
    "recovery_time": "Recovery time is how long the error takes to stay within "
    f"{100 * RECOVERY_BAND:g} % of the span.",
    "total_variation": "Total variation is the sum of an input's moves, a measure of valve wear.",
    "saturated_time": "Time in saturation is the time that an input spends at a limit.",
}


class Entry(NamedTuple):
    """One run in a comparison."""

    label: str
    scenario: Scenario
    run: Run

    @property
    def mishap(self) -> str:
        """How the run ended badly, as a clause. Empty if it did not."""
        run = self.run
        if run.tripped_at is not None:
            return f"the plant tripped at {format_duration(run.tripped_at)}: {run.trip_cause}"
        if run.diverged:
            return f"the model diverged at {format_duration(run['time'][-1])}"
        orders = [
            change.value for change in self.scenario.controller_changes if change.tag == "mode"
        ]
        if run["actual_mode"][-1] == Mode.FAIL_SAFE and Mode.FAIL_SAFE not in orders:
            return "the loop ended in Fail-safe"
        return ""


def estimated(scenario: Scenario) -> list[str]:
    model = scenario.model
    if scenario.file.controller.observer.kind == "measured":
        return []
    return [v.name for v in model.observables if not (v.is_flag or v in model.measured)]


def remarks_on(entries: Sequence[Entry]) -> list[str]:
    return [
        f"{label}: {remark.removeprefix(f'{label}: ')}" if len(entries) > 1 else remark
        for label, scenario, run in entries
        for remark in (*scenario.warnings(), *run.notes)
    ]


def index_tables(entries: Sequence[Entry]) -> list[Part]:
    """Each table is followed by a line that explains its indices."""
    windows = _window_rows(entries)
    tables = [
        (
            "Errors over the whole run",
            ["variable", "IAE", "ITSE", "final error"],
            [row for entry in entries for row in _output_rows(entry)],
            ["final_error", "iae", "itse"],
        ),
        (
            "Setpoint steps, each measured until the next event",
            ["variable", "at", "event", "overshoot", "settling time", "remark"],
            [row for is_step, row in windows if is_step],
            ["overshoot", "settling_time"],
        ),
        (
            "Upsets and ramps, each measured until the next event",
            ["variable", "at", "event", "peak deviation", "recovery time", "to within", "remark"],
            [row for is_step, row in windows if not is_step],
            ["peak_deviation", "recovery_time"],
        ),
        (
            "Inputs",
            ["input", "total variation", "time in saturation"],
            [row for entry in entries for row in _input_rows(entry)],
            ["total_variation", "saturated_time"],
        ),
        (
            "Estimates of unmeasured states, against the true values",
            ["state", "IAE", "final error"],
            [row for entry in entries for row in _estimate_rows(entry)],
            [] if windows else ["iae"],
        ),
    ]
    parts: list[Part] = []
    for title, headings, rows, indices in tables:
        if rows:
            parts.append(_table(title, ["run", *headings], rows, len(entries) > 1))
            parts += [Note(" ".join(MEANINGS[index] for index in indices))] * bool(indices)
    return parts


def _table(title: str, headings: list[str], rows: list[list[str]], names_runs: bool) -> Table:
    """Without the columns that would say nothing."""
    shown = [i for i in range(not names_runs, len(headings)) if any(row[i] for row in rows)]
    return Table(title, [headings[i] for i in shown], [[row[i] for i in shown] for row in rows])


def _label(entry: Entry) -> str:
    return Marked(f"{entry.label} (failed)", "bad") if entry.mishap else entry.label


def figure(scenario: Scenario, name: str, index: str, value: float, form: str = ".4g") -> str:
    return amount(value, index_unit(scenario, index, scenario.model.variables[name].unit), form)


def _output_rows(entry: Entry) -> Iterator[list[str]]:
    _, scenario, run = entry
    for name in scenario.loop_config.problem.outputs:
        found = error_indices(scenario, run, tracking_error(run, name))
        iae, itse = (figure(scenario, name, index, found[index]) for index in ("iae", "itse"))
        final = figure(scenario, name, "final_error", found["final_error"], ".2g")
        yield [_label(entry), name, iae, itse, final]


def _window_rows(entries: Sequence[Entry]) -> list[tuple[bool, list[str]]]:
    """Whether each is a step, and its row. The runs' answers to one event stand together."""
    rows = []
    for entry in entries:
        for place, name in enumerate(entry.scenario.loop_config.problem.outputs):
            unit = entry.scenario.model.variables[name].unit
            for one in responses(entry.scenario, entry.run, name):
                if not is_quiet_start(one):
                    when = format_duration(one.start)
                    band = [] if one.is_step else [amount(one.band, unit, ".3g")]
                    cells = [when, one.cause, peak_text(one, unit), time_text(one), *band]
                    row = [_label(entry), name, *cells, one.remark]
                    rows.append(((one.start, place), one.is_step, row))
    return [(is_step, row) for _, is_step, row in sorted(rows, key=lambda row: row[0])]


def is_quiet_start(response: Response) -> bool:
    return response.cause == "start" and not (response.is_step or response.settling)


def peak_text(response: Response, unit: str) -> str:
    if response.overshoot is not None:
        text = f"{100 * response.overshoot:.1f} %"
    elif response.peak_deviation is not None:
        text = amount(response.peak_deviation, unit, "+.3g")
    else:
        return "-"
    return f"{text} so far" if response.is_cut_short else text


def time_text(response: Response) -> str:
    if response.overshoot is None and response.peak_deviation is None:
        return "-"
    if math.isinf(response.settling):
        return Marked(f"not in {format_duration(response.length)}", "doubtful")
    return format_duration(response.settling) if response.settling else "stayed within"


def _input_rows(entry: Entry) -> Iterator[list[str]]:
    _, scenario, run = entry
    for name in scenario.model.input_index if scenario.loop_config.laws else ():
        variation, saturated = input_indices(scenario, run, name)
        lasting = format_duration(saturated * scenario.model.time_unit_seconds)
        yield [_label(entry), name, figure(scenario, name, "total_variation", variation), lasting]


def _estimate_rows(entry: Entry) -> Iterator[list[str]]:
    _, scenario, run = entry
    for name in estimated(scenario):
        found = error_indices(scenario, run, run[f"estimate.{name}"] - run[f"state.{name}"])
        final = figure(scenario, name, "final_error", found["final_error"], ".2g")
        yield [_label(entry), name, figure(scenario, name, "iae", found["iae"]), final]


def write_indices(path: Path, entries: Sequence[Entry]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["run", "variable", "index", "value"])
        for label, scenario, run in entries:
            writer.writerows([as_text(label), *row] for row in _index_rows(scenario, run))


def _index_rows(scenario: Scenario, run: Run) -> Iterator[tuple[str, str, float | None]]:
    for name in scenario.file.controller.setpoint:
        yield from ((name, *item) for item in output_indices(scenario, run, name)._asdict().items())
        for number, response in enumerate(responses(scenario, run, name), 1):
            start = response.start / scenario.model.time_unit_seconds
            for index, value in {"start": start, **window_indices(scenario, response)}.items():
                yield name, f"window.{number}.{index}", value
    for name in scenario.model.input_index:
        yield from ((name, *item) for item in input_indices(scenario, run, name)._asdict().items())
