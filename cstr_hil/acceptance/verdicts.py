"""Judges each expectation on the columns of one run."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

from cstr_core.formats.durations import format_duration
from cstr_core.tags.schedule import TIME_TOLERANCE
from cstr_core.tags.table import AlarmState, Interlock
from cstr_hil.acceptance.columns import setpoint_of, tag_of
from cstr_hil.scenario.expectation import Expectation, InputIndex
from cstr_hil.scenario.scenario import Scenario
from cstr_hil.studies.indices import (
    STEP_INDICES,
    UPSET_INDICES,
    error_indices,
    index_unit,
    input_indices,
    worst,
)
from cstr_hil.studies.report import amount
from cstr_hil.studies.responses import Column, Columns, responses

Outcome = Literal["pass", "FAIL", "ERROR"]


class Verdict(NamedTuple):
    """`found` is the worst value or what happened, in words, and `at` its process time."""

    name: str
    outcome: Outcome
    wanted: str
    found: str
    at: float | None = None

    @property
    def reason(self) -> str:
        when = "" if self.at is None else f" at {format_duration(self.at)}"
        return f"wanted: {self.wanted}; found: {self.found}{when}"


class Timing(NamedTuple):
    """The wall seconds between a PLC's writes."""

    writes: int
    mean: float
    jitter: float  # their standard deviation
    longest: float


class Result(NamedTuple):
    """One loop in one scenario. `trouble` says why its run did not reach the end, if it did not."""

    scenario: Scenario
    loop: int
    expectations: list[Expectation]
    columns: Columns
    trouble: str = ""
    timing: Timing | None = None
    seconds: float = 0.0  # of wall time
    title: str = ""  # in place of the scenario's name, where that is not unique

    @property
    def label(self) -> str:
        many, title = self.scenario.file.loops > 1 and self.timing, self.title or self.scenario.name
        return f"{title}, loop {self.loop}" if many else title

    def verdicts(self) -> list[Verdict]:
        """One for each expectation, after one for the run itself if that did not end."""
        found = [judge(self.scenario, entry, self.columns) for entry in self.expectations]
        if self.trouble:
            found.insert(0, Verdict("the run", "FAIL", "it reaches its end", self.trouble))
        names = numbered([verdict.name for verdict in found])
        return [verdict._replace(name=name) for verdict, name in zip(found, names, strict=True)]


def numbered(names: Sequence[str]) -> list[str]:
    """A name that comes again gets a number: CI servers merge cases of one name."""
    unique: list[str] = []
    for name in names:
        candidate, number = name, 1
        while candidate in unique or (number > 1 and candidate in names):
            number += 1
            candidate = f"{name} ({number})"
        unique.append(candidate)
    return unique


def with_unique_titles(results: Sequence[Result]) -> list[Result]:
    """Scenarios of one name are told apart by their folders, or else by a number."""
    scenarios = [result.scenario for result in results if result.loop == 1]
    counts = Counter(scenario.name for scenario in scenarios)
    titles = numbered(
        [
            f"{s.folder.name}/{s.name}".lstrip("/") if counts[s.name] > 1 else s.name
            for s in scenarios
        ]
    )
    title_of = dict(zip(scenarios, titles, strict=True))
    return [result._replace(title=title_of[result.scenario]) for result in results]


def judge(scenario: Scenario, entry: Expectation, columns: Columns) -> Verdict:
    time, (start, end) = columns["time"], span_of(entry, scenario)
    inside = (time >= start - TIME_TOLERANCE) & (time <= end + TIME_TOLERANCE)
    outcome: Outcome = "ERROR"
    found, at = "it covers no sample; widen `from` and `to`", None
    if inside.any() and entry.index in (*STEP_INDICES, *UPSET_INDICES):
        so_far = {name: column[time <= end + TIME_TOLERANCE] for name, column in columns.items()}
        outcome, found, at = _response(scenario, entry, so_far)
    elif inside.any():
        window = {name: column[inside] for name, column in columns.items()}
        how = _index if entry.index else _event if entry.tag is None else _band
        outcome, found, at = how(scenario, entry, window)
    is_cut_short = not len(time) or time[-1] < end - scenario.sample_time - TIME_TOLERANCE
    has_come = entry.reach_within or entry.trip or (entry.alarm and entry.comes)
    if is_cut_short and (outcome == "ERROR" or (outcome == "pass" and not has_come)):
        outcome, found, at = "ERROR", "the run ended before it could be judged", None
    return Verdict(entry.name, outcome, _wanted(scenario, entry), found, at)


def unit_of(scenario: Scenario, tag: str) -> str:
    """Of a tag that is one of the model's variables, such as `pv.cb`."""
    kind, _, name = tag.partition(".")
    variable = scenario.model.variables.get(name)
    return variable.unit if variable and kind not in ("quality", "alarm", "diagnostic") else ""


def _unit(scenario: Scenario, entry: Expectation) -> str:
    return index_unit(scenario, entry.index or "", unit_of(scenario, tag_of(entry)))


def span_of(entry: Expectation, scenario: Scenario) -> tuple[float, float]:
    end = scenario.until if entry.to is None else entry.to
    return entry.start, min(end, entry.start + (entry.reach_within or np.inf))


def band_of(entry: Expectation, columns: Columns) -> tuple[Column, Column]:
    if entry.tolerance:
        setpoint = columns[setpoint_of(tag_of(entry))]
        return setpoint - entry.tolerance, setpoint + entry.tolerance
    low, high = _ends(entry)
    return np.full(len(columns["time"]), low), np.full(len(columns["time"]), high)


def _ends(entry: Expectation) -> tuple[float, float]:
    return -np.inf if entry.low is None else entry.low, np.inf if entry.high is None else entry.high


_Finding = tuple[Outcome, str, float | None]


def _band(scenario: Scenario, entry: Expectation, window: Columns) -> _Finding:
    values, (low, high) = window[tag_of(entry)], band_of(entry, window)
    excess = np.where(np.isfinite(values), np.maximum(low - values, values - high), np.inf)
    place = int(np.argmin(np.maximum(excess, 0)) if entry.reach_within else np.argmax(excess))
    outcome: Outcome = "pass" if excess[place] <= 0 else "FAIL"
    found = amount(values[place], _unit(scenario, entry), ".6g")
    if entry.tolerance:
        found += f" ({values[place] - window[setpoint_of(tag_of(entry))][place]:+.3g} off)"
    return outcome, found, float(window["time"][place])


def _index(scenario: Scenario, entry: Expectation, window: Columns) -> _Finding:
    if len(window["time"]) < 2:
        return "ERROR", "it covers one sample; widen `from` and `to`", None
    name = tag_of(entry).partition(".")[2]
    since = {**window, "time": window["time"] - entry.start}
    if entry.index in get_args(InputIndex):
        found = input_indices(scenario, since, name)._asdict()
    else:
        found = error_indices(scenario, since, since[f"state.{name}"] - since[f"sp.{name}"])
    value = found[str(entry.index)]
    return _bounded(entry, value), amount(value, _unit(scenario, entry)), None


def _response(scenario: Scenario, entry: Expectation, so_far: Columns) -> _Finding:
    """The worst of the steps, or of the upsets, that begin in the judged period."""
    name, index = tag_of(entry).partition(".")[2], str(entry.index)
    # An external PLC's reference is not known, so errors count from the setpoint.
    windows = responses(scenario, {**so_far, f"reference.{name}": so_far[f"sp.{name}"]}, name)
    kind = "step" if index in STEP_INDICES else "upset"
    judged = [
        one
        for one in windows
        if one.start >= entry.start - TIME_TOLERANCE and one.is_step == (kind == "step")
    ]
    if not judged:
        return "ERROR", f"it covers no {kind}; set `from` to the time of one", None
    value = worst(scenario, judged, index)
    if value is not None and math.isinf(value):
        late = next(one for one in judged if math.isinf(one.settling))
        why = f" ({late.remark})" if late.remark else ""
        found = f"not settled in {format_duration(late.length)}{why} after the {kind}"
        return "FAIL", found, late.start
    # A peak that a trip or the next event cut short can break a bound, but cannot keep one.
    is_tripped = Interlock.TRIP in so_far["interlock"]
    cut = [one for one in judged if one.is_cut_short and (is_tripped or one is not windows[-1])]
    if value is None or (cut and value <= _ends(entry)[1]):
        what = "the plant tripped" if is_tripped else "the next event came"
        return "ERROR", f"{what} before the peak that follows the {kind}", cut[0].start
    at = next(one.start for one in judged if worst(scenario, [one], index) == value)
    share = f" ({100 * value:.3g} %)" * (index == "overshoot")
    found = f"{amount(value, _unit(scenario, entry))}{share} after the {kind}"
    return _bounded(entry, value), found, at


def _bounded(entry: Expectation, value: float) -> Outcome:
    low, high = _ends(entry)
    return "pass" if low <= value <= high and math.isfinite(value) else "FAIL"


def _event(_: Scenario, entry: Expectation, window: Columns) -> _Finding:
    active = [AlarmState.UNACKNOWLEDGED, AlarmState.ACKNOWLEDGED]
    times = window["time"][
        np.isin(window[tag_of(entry)], active if entry.alarm else Interlock.TRIP)
    ]
    outcome: Outcome = "pass" if bool(len(times)) == _must_come(entry) else "FAIL"
    return (outcome, "it came", float(times[0])) if len(times) else (outcome, "none", None)


def _must_come(entry: Expectation) -> bool:
    return entry.comes if entry.trip is None else entry.trip


def _wanted(scenario: Scenario, entry: Expectation) -> str:
    period = f" from {format_duration(entry.start)}" if entry.start else ""
    period += "" if entry.to is None else f" until {format_duration(entry.to)}"
    if entry.tag is None:
        what = "trip" if entry.alarm is None else tag_of(entry)
        return f"{what}{period}" if _must_come(entry) else f"no {what}{period}"
    (low, high), unit = _ends(entry), _unit(scenario, entry)
    if entry.tolerance:
        band = f"within {amount(entry.tolerance, unit, 'g')} of its setpoint"
    elif entry.low is None:
        band = f"at most {amount(high, unit, 'g')}"
    elif entry.high is None:
        band = f"at least {amount(low, unit, 'g')}"
    else:
        band = f"between {low:g} and {amount(high, unit, 'g')}"
    if entry.reach_within:
        return f"{entry.tag} gets {band} by {format_duration(span_of(entry, scenario)[1])}"
    return f"{f'{entry.index} of ' if entry.index else ''}{entry.tag} {band}{period}"
