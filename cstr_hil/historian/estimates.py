"""Estimates from somebody's own plant log."""

import csv
from collections.abc import Sequence
from typing import TextIO

from cstr_core.errors import UserError
from cstr_core.formats.durations import format_duration
from cstr_core.formats.spreadsheet import as_text
from cstr_core.model.variables import Variable
from cstr_core.tags.table import Quality
from cstr_hil.historian.mapping import LogOptions
from cstr_hil.historian.observer import LogObserver, observer_for
from cstr_hil.historian.plant_log import PlantLog
from cstr_hil.historian.report import Remarks, Report
from cstr_hil.historian.table import TextFile
from cstr_hil.scenario.scenario import open_scenario


class _Summary:
    """Statistics of the estimates, over the rows that could be used."""

    def __init__(self) -> None:
        self.rows = 0

    def add(self, values: list[float]) -> None:
        if not self.rows:
            self._start = self._least = self._most = values
        self.rows += 1
        self._end = values
        self._least = list(map(min, self._least, values))
        self._most = list(map(max, self._most, values))

    def table(self, variables: Sequence[Variable]) -> list[list[str]]:
        columns = zip(variables, self._start, self._end, self._least, self._most, strict=True)
        return [
            [f"estimate.{variable.name}", *(f"{x:.6g}" for x in figures), variable.unit]
            for variable, *figures in columns
        ]


def replay_log(
    source: TextFile,
    scenario_name: str,
    overrides: Sequence[str],
    options: LogOptions,
    out: TextIO | None = None,
) -> Report:
    scenario = open_scenario(scenario_name, overrides)
    config = scenario.loop_config
    model, count = config.model, len(config.model.measured)
    log = PlantLog(source, model, options)
    keeps_step = any(o.partition("=")[0].strip() == "controller.sample_time" for o in overrides)
    method = config.observer if keeps_step else observer_for(config, log.spacing)
    observer = LogObserver(method, config, log.spacing)
    estimated = [*model.observables, *method.extras]
    writer = csv.writer(out, lineterminator="\n") if out else None
    if writer:
        names = [*(s.tag for s in log.signals), *(f"estimate.{v.name}" for v in estimated)]
        writer.writerow(
            ["time", "timestamp", *names, "estimate_quality", "parameter_estimate_quality"]
        )
    remarks, summary, rows, end = Remarks(), _Summary(), 0, 0.0
    held: list[float | None] = [None] * len(model.inputs)
    for line, end, stamp, values in log.rows(remarks):
        rows += 1
        held = [old if new is None else new for old, new in zip(held, values[count:], strict=True)]
        inputs = [value for value in held if value is not None]
        measured = [value for value in values[:count] if value is not None]
        if len(inputs) < len(held):
            inputs, measured = list(model.nominal_inputs), []
        usable = len(measured) == count
        estimates, *qualities = observer.take(end, measured if usable else None, inputs)
        if observer.gap:
            remarks.add("gaps that the model coasted over", line, format_duration(observer.gap))
        if observer.failure:
            remarks.add("failures of the observer", line, observer.failure)
        elif usable:
            summary.add(estimates)
        if writer:
            floor = Quality.UNCERTAIN if None in values else Quality.GOOD
            shown = [None] * len(estimates) if qualities[0] >= Quality.BAD else estimates
            numbers = (*values, *shown, *(int(max(quality, floor)) for quality in qualities))
            writer.writerow([end, as_text(stamp), *numbers])
    if not summary.rows:
        raise UserError("; ".join([f"{source.path} has no row to estimate from", *remarks.lines()]))
    step = method.problem.sample_time * model.time_unit_seconds
    return Report(
        f"{scenario.name}: {rows:,} rows over {format_duration(end)}, usually "
        f"{format_duration(log.spacing)} apart, of which {summary.rows:,} were used; "
        f"{config.settings.observer.kind} observer in steps of {format_duration(step)}",
        [*method.warnings(), *remarks.lines()],
        ["tag", "start", "end", "least", "most", "unit"],
        summary.table(estimated),
    )
