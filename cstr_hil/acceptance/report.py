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
from cstr_hil.acceptance.verdicts import (
    Outcome,
    Result,
    Verdict,
    band_of,
    numbered,
    span_of,
    unit_of,
)
from cstr_hil.studies.comparison import MEANINGS
from cstr_hil.studies.report import (
    COLOURS,
    Facts,
    Headline,
    Marked,
    Note,
    Part,
    Plot,
    Table,
    Tone,
    Trace,
    line,
    points,
    time_unit,
    with_unit,
    write_report,
)

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_PASSED, _FAILED = "#009E73", "#D55E00"
_TONES: dict[Outcome, Tone] = {"pass": "good", "FAIL": "bad", "ERROR": "bad"}


def has_passed(results: Sequence[Result]) -> bool:
    return all(verdict.outcome == "pass" for result in results for verdict in result.verdicts())


def summary(results: Sequence[Result]) -> str:
    """The counts. Unless all passed, they begin with the word FAILED."""
    counts = Counter(verdict.outcome for result in results for verdict in result.verdicts())
    words: dict[Outcome, str] = {"FAIL": "failed", "ERROR": "could not be judged", "pass": "passed"}
    text = ", ".join(f"{counts[kind]} {word}" for kind, word in words.items() if counts[kind])
    return text if has_passed(results) else f"FAILED: {text}"


def headline(results: Sequence[Result]) -> Headline:
    """The verdict, and each rule that was broken."""
    if has_passed(results):
        count = sum(len(result.expectations) for result in results)
        met = f"all {count} expectations were" if count > 1 else "the expectation was"
        return Headline("good", f"PASSED: {met} met.")
    broken = []
    for result in results:
        # Once a run has broken off, what it left unjudged would only bury the cause.
        kinds = ("FAIL",) if result.trouble else ("FAIL", "ERROR")
        broken += [
            f'{v.outcome} {result.label}, "{v.name}": {v.reason}'
            for v in result.verdicts()
            if v.outcome in kinds
        ]
    return Headline("bad", f"{summary(results)}.", broken)


def verdict_table(result: Result) -> Table:
    rows = [
        [Marked(v.outcome, _TONES[v.outcome]), v.name, v.wanted, v.found, _when(v)]
        for v in result.verdicts()
    ]
    return Table(result.label, ["verdict", "expectation", "wanted", "worst", "at"], rows)


def verdict_parts(results: Sequence[Result], facts: Facts) -> list[Part]:
    """What the terminal and the page both show."""
    used = {entry.index for result in results for entry in result.expectations}
    meanings = " ".join(text for index, text in MEANINGS.items() if index in used)
    tables = [*map(verdict_table, _failed_first(results))]
    notes = [Note(meanings)] * bool(meanings)
    return [headline(results), facts, *tables, *notes, *overall_tables(results)]


def _failed_first(results: Sequence[Result]) -> list[Result]:
    return sorted(results, key=lambda result: has_passed([result]))


def overall_tables(results: Sequence[Result]) -> list[Table]:
    """The PLC's timing, and for a class each loop's score."""
    timed = [
        [result.label, str(timing.writes), *(f"{1000 * time:.3g}" for time in timing[1:])]
        for result in results
        if (timing := result.timing) and timing.writes
    ]
    title = "Time between the PLC's writes (ms of wall time; jitter is the standard deviation)"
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


def write_junit(path: Path, results: Sequence[Result], facts: Facts) -> None:
    # The loops of one scenario run at the same time.
    seconds = sum(result.seconds for result in results if result.loop == 1)
    everything = [verdict for result in results for verdict in result.verdicts()]
    root = ElementTree.Element("testsuites", _totals(everything, seconds))
    for result, label in zip(results, _xml_names([r.label for r in results]), strict=True):
        verdicts = result.verdicts()
        totals = _totals(verdicts, result.seconds)
        suite = ElementTree.SubElement(root, "testsuite", totals, name=label)
        listed = ElementTree.SubElement(suite, "properties")
        for name, value in _properties(result, facts):
            ElementTree.SubElement(listed, "property", name=name, value=_xml(value))
        # All are judged on one run. CI servers add the cases' times, so each gets a share.
        share = f"{result.seconds / len(verdicts):.6f}"
        for verdict, name in zip(verdicts, _xml_names([v.name for v in verdicts]), strict=True):
            case = ElementTree.SubElement(suite, "testcase", classname=label, name=name, time=share)
            if kind := {"FAIL": "failure", "ERROR": "error"}.get(verdict.outcome):
                reason = _xml(verdict.reason)
                ElementTree.SubElement(case, kind, message=reason).text = reason
    ElementTree.indent(root)
    path.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")


def _properties(result: Result, facts: Facts) -> Iterator[tuple[str, str]]:
    if result.timing and result.timing.writes:
        for name in ("mean", "jitter", "longest"):
            yield f"cycle_{name}_s", f"{getattr(result.timing, name):.6g}"
    if not result.timing and (law := result.scenario.file.controller.law):
        yield "law", law.kind
    yield "set", "; ".join(value for label, value in facts.pairs if label == "--set")


def _xml(text: str) -> str:
    return _NOT_IN_XML.sub("?", text)


def _xml_names(names: Sequence[str]) -> list[str]:
    return numbered([*map(_xml, names)])


def _totals(verdicts: Sequence[Verdict], seconds: float) -> dict[str, str]:
    counts = Counter(verdict.outcome for verdict in verdicts)
    found = {"tests": len(verdicts), "failures": counts["FAIL"], "errors": counts["ERROR"]}
    return {name: str(count) for name, count in found.items()} | {"time": f"{seconds:.6f}"}


def write_page(path: Path, results: Sequence[Result], facts: Facts) -> None:
    parts = verdict_parts(results, facts)
    for result in _failed_first(results):
        if len(result.columns["time"]):
            first, *others = _plots(result)
            about = result.scenario.file.description
            parts += [first, *([Note(f"{result.label}: {about}")] if about else ()), *others]
    write_report(path, f"Acceptance test: {'PASSED' if has_passed(results) else 'FAILED'}", parts)


def _plots(result: Result) -> Iterator[Plot]:
    columns, tags = result.columns, result.scenario.reactor().tags
    unit, seconds = time_unit(result.scenario.until)
    time = columns["time"] / seconds
    banded = {tag_of(entry) for entry in result.expectations if entry.tag}
    for tag in (name for name in columns if name in banded or name.startswith(("state.", "mv."))):
        traces = [line(tag, time, columns[tag], COLOURS[0])]
        if not tag.startswith("sp.") and setpoint_of(tag) in columns:
            traces.append(line("setpoint", time, columns[setpoint_of(tag)], "#444444", "dot"))
        label = with_unit(tag, tags[tag].unit if tag in tags else unit_of(result.scenario, tag))
        traces += _bands(result, tag, seconds)
        yield Plot(f"{result.label}: {tag}", f"time ({unit})", label, traces)


def _bands(result: Result, tag: str, seconds: float) -> Iterator[Trace]:
    """Green where the expectation passed. A cross marks the worst value of one that failed."""
    columns, scenario = result.columns, result.scenario
    time = columns["time"]
    judged = zip(result.expectations, result.verdicts()[bool(result.trouble) :], strict=True)
    entries = (
        (entry, verdict) for entry, verdict in judged if entry.tag == tag and not entry.index
    )
    for (entry, verdict), dash in zip(entries, cycle(("solid", "dash", "dashdot"))):
        start, end = span_of(entry, scenario)
        colour, inside = (
            _PASSED if verdict.outcome == "pass" else _FAILED,
            (time >= start) & (time <= end),
        )
        edges = [edge[inside] for edge in band_of(entry, columns) if np.isfinite(edge).all()]
        for number, edge in enumerate(edges):
            trace = line(
                f"{verdict.name}: {verdict.outcome}", time[inside] / seconds, edge, colour, dash
            )
            shading = {"fill": "tonexty", "fillcolor": f"{colour}22", "showlegend": False}
            yield trace | (shading if number else {})
        if verdict.outcome == "FAIL" and verdict.at is not None:
            worst = columns[tag][time == verdict.at][:1]
            yield points("worst", [verdict.at / seconds], worst, colour, "x") | {
                "showlegend": False
            }
