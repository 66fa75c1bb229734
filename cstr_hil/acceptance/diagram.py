"""The timing diagram: a lane for each on/off signal, and one for each rule with its triggers."""

from collections.abc import Iterator, Sequence

import numpy as np

from cstr_hil.acceptance.columns import tags_of
from cstr_hil.acceptance.result import Result
from cstr_hil.acceptance.rules import Case, Outcome, instant
from cstr_hil.acceptance.verdicts import Verdict
from cstr_hil.scenario.expectation import Expectation
from cstr_hil.studies.report import COLOURS, Plot, Trace, line, points, time_unit
from cstr_hil.studies.responses import Column

COLOUR_OF: dict[Outcome, str] = {
    "pass": "#009E73",
    "FAIL": "#D55E00",
    "ERROR": "#D55E00",
    "INVALID": "#E69F00",
}
# Heights within a lane, whose name takes the top.
_OFF, _ON = 0.12, 0.55
_MIDDLE = (_OFF + _ON) / 2
_LONGEST_NAME = 80
_MOST_GUIDES = 40
_TOO_SHORT_TO_SEE = 0.02  # of the run
LEGEND = (
    "A lane is high while its signal is on. A rule's lane is high while its `then`, `never` or "
    "`always` condition is true."
)
_INK = "#222222"


def timing_diagrams(result: Result) -> Iterator[Plot]:
    """One of the whole run, and a close-up for each rule whose timing is too fine for that."""
    flags = result.flags
    rules = [(entry, verdict) for entry, verdict in result.judged() if entry.conditions]
    if not (flags or rules):
        return
    until = result.scenario.until
    whole = _Diagram(result, 0.0, until, time_unit(until))
    for tag in flags:
        whole.signal(tag, result.samples.columns[tag])
    for entry, verdict in rules:
        whole.rule(entry, verdict)
    yield whole.plot("timing diagram")
    for entry, verdict in rules:
        case = next((case for case in verdict.cases if case.outcome != "pass"), None)
        if entry.when is None or not (case := case or next(iter(verdict.cases), None)):
            continue
        length = entry.within or entry.hold
        if 0 < length < _TOO_SHORT_TO_SEE * until:
            length = max(length, result.scenario.sample_time)
            start, end = max(0.0, case.since - 2 * length), min(until, case.since + 4 * length)
            close = _Diagram(result, start, end, ("s", 1))
            for tag in tags_of(entry, result.conditions):
                if tag in flags and tag != entry.when:
                    close.signal(tag, result.samples.columns[tag])
            close.signal(f"when: {entry.when}", result.samples.truth(entry.when))
            close.rule(entry, verdict)
            yield close.plot(f"close-up of the trigger at {instant(case.since)}")


class _Diagram:
    """Lanes from the top down, over the process seconds from `start` to `end`."""

    def __init__(self, result: Result, start: float, end: float, unit: tuple[str, float]) -> None:
        self._result, self._start, self._end = result, start, end
        self._unit, self._seconds = unit
        self._lanes: list[str] = []
        self._traces: list[Trace] = []
        self._marks: dict[str, Trace] = {}

    def signal(self, name: str, values: Column, colour: str = COLOURS[0]) -> None:
        self._lanes.append(name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…")
        time = self._result.samples.time
        rows = np.flatnonzero((time >= self._start) & (time <= self._end))
        if len(rows):
            rows = rows[np.union1d(np.flatnonzero(np.diff(values[rows])) + 1, [0, len(rows) - 1])]
        x, floor = time[rows] / self._seconds, _OFF - len(self._lanes)
        base = line("", x[:1].repeat(2), np.full(2 * bool(len(x)), floor), colour)
        base["x"][1:] = x[-1:].tolist()
        trace = line(name, x, floor + (_ON - _OFF) * values[rows], colour)
        base["line"]["width"], trace["line"]["shape"] = 0, "hv"
        shading = {"fill": "tonexty", "fillcolor": f"{colour}30", "hoverinfo": "x"}
        self._traces += [
            base | {"showlegend": False, "hoverinfo": "skip"},
            trace | shading | {"showlegend": False},
        ]

    def rule(self, entry: Expectation, verdict: Verdict) -> None:
        """The lane is high where `then`, `never` or `always` is true."""
        samples, text = self._result.samples, entry.then or entry.never or entry.always
        truth = samples.truth(text) if text else np.zeros(len(samples.time))
        self.signal(f"{verdict.outcome}: {verdict.name}", truth, COLOUR_OF[verdict.outcome])
        cases = [c for c in verdict.cases if c.since <= self._end and c.at >= self._start]
        if entry.in_order:
            steps = [case.at for case in cases if case.outcome == "pass"]
            self._mark("step", steps, _INK, "diamond")
        elif entry.when is not None:
            self._responses(entry, cases)
        broken = [case.at for case in cases if case.outcome == "FAIL"]
        self._mark("broken", broken, COLOUR_OF["FAIL"], "x", _ON + 0.1)

    def _responses(self, entry: Expectation, cases: Sequence[Case]) -> None:
        self._mark("trigger", [case.since for case in cases], _INK, "triangle-right")
        if entry.within:
            deadlines = [case.since + entry.within for case in cases]
            self._mark("deadline", deadlines, COLOURS[6], "triangle-left")
        if entry.hold:
            ends = [case.came + entry.hold for case in cases if case.came is not None]
            self._mark("end of `for`", ends, COLOURS[7], "square")

    def _mark(
        self, name: str, times: Sequence[float], colour: str, symbol: str, height: float = _MIDDLE
    ) -> None:
        if x := [time / self._seconds for time in times if self._start <= time <= self._end]:
            new = points(name, x, [height - len(self._lanes)] * len(x), colour, symbol)
            old = self._marks.get(name, {"x": [], "y": []})
            self._marks[name] = new | {"x": old["x"] + new["x"], "y": old["y"] + new["y"]}

    def plot(self, title: str) -> Plot:
        marks = [mark | {"hoverinfo": "x+name"} for mark in self._marks.values()]
        traces = [*self._guides(), *self._traces, *marks]
        x_range = self._start / self._seconds, self._end / self._seconds
        title = f"{self._result.label}: {title}"
        return Plot(title, f"time ({self._unit})", "", traces, self._lanes, x_range)

    def _guides(self) -> Iterator[Trace]:
        """Lines from the marks up through the signals, unless they would hide those."""
        if sum(len(mark["x"]) for mark in self._marks.values()) > _MOST_GUIDES:
            return
        for mark in self._marks.values():
            for x, y in zip(mark["x"], mark["y"], strict=True):
                guide = line("", np.full(2, x), np.array([y, 0]), "#999999", "dot")
                guide["line"]["width"] = 0.7
                yield guide | {"showlegend": False, "hoverinfo": "skip"}
