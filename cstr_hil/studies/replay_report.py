"""A replay as a page with plots."""

from itertools import cycle
from pathlib import Path

import numpy as np

from cstr_hil.historian.report import Curves, Report
from cstr_hil.studies.report import (
    COLOURS,
    Facts,
    Headline,
    Note,
    Part,
    Plot,
    Table,
    Tone,
    Warnings,
    line,
    samples,
    time_unit,
    with_unit,
    write_report,
)


def write_replay(path: Path, name: str, report: Report, curves: Curves) -> None:
    answer, *details = *report.findings, *report.title.splitlines()
    tone: Tone = "bad" if report.failed else "plain" if report.tables else "good"
    facts = Facts([(setting, value) for setting, value in report.setup])
    parts: list[Part] = [Headline(tone, answer, details), facts, Warnings(report.warnings)]
    for title, headings, rows, legend in report.tables:
        parts += [Table(title, headings, rows), Note(legend)]
    ends = (max(times) for plot in curves.plots.values() for times, _ in plot.values())
    unit, seconds = time_unit(max(ends, default=0.0))
    for (title, y_unit), plot in curves.plots.items():
        traces = []
        for (label, (times, values)), colour in zip(sorted(plot.items()), cycle(COLOURS)):
            draw = samples if label.startswith(("lab.", "pv.")) else line
            traces.append(draw(label, np.array(times) / seconds, np.array(values), colour))
        parts.append(Plot(title, f"time ({unit})", with_unit(title, y_unit), traces))
    write_report(path, f"Replay of {name}", parts)
