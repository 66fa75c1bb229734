"""Judges each expectation on the columns of one run."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from cstr_core.formats.durations import format_duration
from cstr_core.tags.schedule import TIME_TOLERANCE
from cstr_core.tags.table import AlarmState, Interlock
from cstr_hil.acceptance.columns import setpoint_of, tag_of
from cstr_hil.scenario.expectation import Expectation, InputIndex
from cstr_hil.scenario.scenario import Scenario
from cstr_hil.studies.indices import Column, Columns, input_indices, output_indices

Outcome = Literal["pass", "FAIL", "ERROR"]


class Verdict(NamedTuple):
    """`found` is the worst value, in words, and `at` its process time."""

    name: str
    outcome: Outcome
    wanted: str
    found: str
    at: float | None = None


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

    @property
    def label(self) -> str:
        many = self.scenario.file.loops > 1 and self.timing
        return f"{self.scenario.name}, loop {self.loop}" if many else self.scenario.name

    def verdicts(self) -> list[Verdict]:
        found = [judge(self.scenario, entry, self.columns) for entry in self.expectations]
        if self.trouble:
            return [Verdict("the run", "FAIL", "goes on to its end", self.trouble), *found]
        return found


def judge(scenario: Scenario, entry: Expectation, columns: Columns) -> Verdict:
    time, (start, end) = columns["time"], span_of(entry, scenario)
    inside = (time >= start - TIME_TOLERANCE) & (time <= end + TIME_TOLERANCE)
    outcome: Outcome = "ERROR"
    found, at = "it covers no sample", None
    if inside.any():
        window = {name: column[inside] for name, column in columns.items()}
        how = _index if entry.index else _event if entry.tag is None else _band
        outcome, found, at = how(scenario, entry, window)
    is_cut_short = not len(time) or time[-1] < end - scenario.sample_time - TIME_TOLERANCE
    has_come = entry.reach_within or entry.trip or (entry.alarm and entry.comes)
    if is_cut_short and (outcome == "ERROR" or (outcome == "pass" and not has_come)):
        outcome, found, at = "ERROR", "the run ended before it could be judged", None
    return Verdict(entry.name, outcome, _wanted(entry), found, at)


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


def _band(_: Scenario, entry: Expectation, window: Columns) -> _Finding:
    values, (low, high) = window[tag_of(entry)], band_of(entry, window)
    excess = np.where(np.isfinite(values), np.maximum(low - values, values - high), np.inf)
    place = int(np.argmin(np.maximum(excess, 0)) if entry.reach_within else np.argmax(excess))
    outcome: Outcome = "pass" if excess[place] <= 0 else "FAIL"
    return outcome, f"{values[place]:.6g}", float(window["time"][place])


def _index(scenario: Scenario, entry: Expectation, window: Columns) -> _Finding:
    name = tag_of(entry).partition(".")[2]
    since = {**window, "time": window["time"] - entry.start}
    if entry.index in get_args(InputIndex):
        value = getattr(input_indices(scenario, since, name), str(entry.index))
    else:
        since[f"reference.{name}"] = since[f"sp.{name}"]
        value = getattr(output_indices(scenario, since, name), str(entry.index))
    if value is None or len(window["time"]) < 2:
        return "ERROR", "it covers no step" if value is None else "it covers one sample", None
    low, high = _ends(entry)
    return "pass" if low <= value <= high and np.isfinite(value) else "FAIL", f"{value:.4g}", None


def _event(_: Scenario, entry: Expectation, window: Columns) -> _Finding:
    active = [AlarmState.UNACKNOWLEDGED, AlarmState.ACKNOWLEDGED]
    times = window["time"][
        np.isin(window[tag_of(entry)], active if entry.alarm else Interlock.TRIP)
    ]
    outcome: Outcome = "pass" if bool(len(times)) == _must_come(entry) else "FAIL"
    return (outcome, "it came", float(times[0])) if len(times) else (outcome, "none", None)


def _must_come(entry: Expectation) -> bool:
    return entry.comes if entry.trip is None else entry.trip


def _wanted(entry: Expectation) -> str:
    if entry.tag is None:
        what = "trip" if entry.alarm is None else tag_of(entry)
        return what if _must_come(entry) else f"no {what}"
    if entry.tolerance:
        band = f"within {entry.tolerance:g} of its setpoint"
    elif entry.low is None or entry.high is None:
        band = f"at most {entry.high:g}" if entry.low is None else f"at least {entry.low:g}"
    else:
        band = f"{entry.low:g} to {entry.high:g}"
    if entry.reach_within:
        return f"{entry.tag} gets {band} in {format_duration(entry.reach_within)}"
    return f"{entry.index} of {entry.tag} {band}" if entry.index else f"{entry.tag} {band}"
