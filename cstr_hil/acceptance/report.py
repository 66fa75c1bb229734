"""Verdicts as tables, as JUnit XML, and as a page with the bands drawn on the plots."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from cstr_core.formats.durations import format_duration
from cstr_hil.acceptance.columns import setpoint_of, tag_of
from cstr_hil.acceptance.verdicts import Outcome, Result, Verdict, band_of, judge, span_of
from cstr_hil.studies.report import (
    COLOURS,
    Part,
    Plot,
    Table,
    Trace,
    line,
    points,
    time_unit,
    with_unit,
    write_report,
)

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_PASSED, _FAILED = "#009E73", "#D55E00"


def has_passed(results: Sequence[Result]) -> bool:
    return all(verdict.outcome == "pass" for result in results for verdict in result.verdicts())


def summary(results: Sequence[Result]) -> str:
    counts = Counter(verdict.outcome for result in results for verdict in result.verdicts())
    words: dict[Outcome, str] = {"pass": "passed", "FAIL": "failed", "ERROR": "could not be judged"}
    return ", ".join(
        f"{counts[outcome]} {word}" for outcome, word in words.items() if counts[outcome]
    )


def verdict_table(result: Result) -> Table:
    rows = [[v.outcome, v.name, v.wanted, v.found, _when(v)] for v in result.verdicts()]
    return Table(result.label, ["verdict", "expectation", "wanted", "worst", "at"], rows)


def overall_tables(results: Sequence[Result]) -> list[Table]:
    """The PLC's timing, and for a class each loop's score."""
    timed = [
        [result.label, str(timing.writes), *(f"{1000 * time:.3g}" for time in timing[1:])]
        for result in results
        if (timing := result.timing) and timing.writes
    ]
    title = "The PLC's writes, as the plant saw them (wall ms; the jitter is a standard deviation)"
    tables = [Table(title, ["run", "cycles", "cycle time", "jitter", "longest"], timed)]
    if len(loops := sorted({result.loop for result in results})) > 1:
        scores = [[str(loop), _score([r for r in results if r.loop == loop])] for loop in loops]
        tables.append(Table("Scores", ["loop", "expectations passed"], scores))
    return [table for table in tables if table.rows]


def _score(results: Sequence[Result]) -> str:
    passed = sum(v.outcome == "pass" for result in results for v in result.verdicts())
    return f"{passed} of {sum(len(result.expectations) for result in results)}"


def _when(verdict: Verdict) -> str:
    return "" if verdict.at is None else format_duration(verdict.at)


def write_junit(path: Path, results: Sequence[Result]) -> None:
    root = ElementTree.Element("testsuites", _counts([v for r in results for v in r.verdicts()]))
    for result in results:
        label, verdicts = _NOT_IN_XML.sub("?", result.label), result.verdicts()
        suite = ElementTree.SubElement(root, "testsuite", _counts(verdicts), name=label)
        if result.timing and result.timing.writes:
            listed = ElementTree.SubElement(suite, "properties")
            for name in ("mean", "jitter", "longest"):
                value = f"{getattr(result.timing, name):.6g}"
                ElementTree.SubElement(listed, "property", name=f"cycle_{name}_s", value=value)
        for verdict in verdicts:
            name = _NOT_IN_XML.sub("?", verdict.name)
            case = ElementTree.SubElement(suite, "testcase", classname=label, name=name)
            if kind := {"FAIL": "failure", "ERROR": "error"}.get(verdict.outcome):
                when = "" if verdict.at is None else f" at {_when(verdict)}"
                message = f"wanted: {verdict.wanted}; found: {verdict.found}{when}"
                ElementTree.SubElement(case, kind, message=message)
    ElementTree.indent(root)
    path.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")


def _counts(verdicts: Sequence[Verdict]) -> dict[str, str]:
    counts = Counter(verdict.outcome for verdict in verdicts)
    found = {"tests": len(verdicts), "failures": counts["FAIL"], "errors": counts["ERROR"]}
    return {name: str(count) for name, count in found.items()}


def write_page(path: Path, results: Sequence[Result]) -> None:
    parts: list[Part] = [f"{summary(results)}.", *overall_tables(results)]
    for result in results:
        parts += filter(None, [verdict_table(result), result.scenario.file.description])
        if len(result.columns["time"]):
            parts += _plots(result)
    write_report(path, "Acceptance test", parts)


def _plots(result: Result) -> Iterator[Plot]:
    columns, tags = result.columns, result.scenario.reactor().tags
    unit, seconds = time_unit(result.scenario.until)
    time = columns["time"] / seconds
    banded = {tag_of(entry) for entry in result.expectations if entry.tag}
    for tag in (name for name in columns if name in banded or name.startswith(("state.", "mv."))):
        traces = [line(tag, time, columns[tag], COLOURS[0])]
        if not tag.startswith("sp.") and setpoint_of(tag) in columns:
            traces.append(line("setpoint", time, columns[setpoint_of(tag)], "#444444", "dot"))
        label = with_unit(tag, tags[tag].unit if tag in tags else "")
        traces += _bands(result, tag, seconds)
        yield Plot(f"{result.label}: {tag}", f"time ({unit})", label, traces)


def _bands(result: Result, tag: str, seconds: float) -> Iterator[Trace]:
    """Green where the expectation passed. A cross marks the worst value of one that failed."""
    columns, scenario = result.columns, result.scenario
    time = columns["time"]
    entries = (entry for entry in result.expectations if entry.tag == tag and not entry.index)
    for entry, dash in zip(entries, cycle(("solid", "dash", "dashdot"))):
        verdict, (start, end) = judge(scenario, entry, columns), span_of(entry, scenario)
        colour, inside = (
            _PASSED if verdict.outcome == "pass" else _FAILED,
            (time >= start) & (time <= end),
        )
        edges = [edge[inside] for edge in band_of(entry, columns) if np.isfinite(edge).all()]
        for number, edge in enumerate(edges):
            trace = line(entry.name, time[inside] / seconds, edge, colour, dash)
            shading = {"fill": "tonexty", "fillcolor": f"{colour}22", "showlegend": False}
            yield trace | (shading if number else {})
        if verdict.outcome == "FAIL" and verdict.at is not None:
            worst = columns[tag][time == verdict.at][:1]
            yield points("worst", [verdict.at / seconds], worst, colour, "x") | {
                "showlegend": False
            }
