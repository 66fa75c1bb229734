"""Judges the expectations that are made of conditions: never, always, when and in_order."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cstr_core.formats.durations import format_duration, parse_duration
from cstr_core.tags.schedule import TIME_TOLERANCE
from cstr_hil.acceptance.samples import Samples
from cstr_hil.scenario.expectation import Expectation

Outcome = Literal["pass", "FAIL", "ERROR", "INVALID"]
_Rows = NDArray[np.intp]
_WITHDRAWN = "a command that was withdrawn within the sample"


class Case(NamedTuple):
    """One trigger, one step of a sequence, or one stretch that breaks `never` or `always`.

    It began at `since` and was decided `at`, in process seconds. `came` is when `then` came.
    `margin` is for how long a failure lasted, or how much longer than its `for` a `then` stayed.
    """

    outcome: Outcome
    since: float
    at: float
    margin: float = math.inf
    came: float | None = None


class Ruling(NamedTuple):
    """What a rule comes to, over all of its cases."""

    outcome: Outcome
    found: str
    at: float | None = None
    cases: Sequence[Case] = ()


def judge_rule(entry: Expectation, samples: Samples) -> Ruling:
    end = math.inf if entry.to is None else entry.to
    period = range(_rows_before(samples, entry.start), _rows_up_to(samples, end))
    if not period:
        return Ruling("ERROR", "it covers no sample; widen `from` and `to`")
    if entry.in_order:
        return _sequence(entry.in_order, samples, period)
    if entry.when is not None:
        return _responses(entry, samples, period)
    return _invariant(str(entry.never or entry.always), entry.never is None, samples, period)


def rule_in_words(entry: Expectation) -> str:
    if entry.in_order:
        return "in order: " + ", then ".join(entry.in_order)
    if entry.when is None:
        return f"never {entry.never}" if entry.never else f"always {entry.always}"
    limits = f" within {instant(entry.within)}" if entry.within else " at once"
    limits += f", for {instant(entry.hold)}" if entry.hold else ""
    return f"when {'first ' * entry.once}{entry.when}, then {entry.then}{limits}"


def instant(seconds: float) -> str:
    """A time in full, since a rule can turn on one sample in thousands."""
    short = format_duration(seconds)
    is_exact = abs(parse_duration(short) - seconds) < TIME_TOLERANCE
    return short if is_exact and seconds > 10_000 else f"{round(seconds, 6):.12g} s"


def _invariant(text: str, wanted: bool, samples: Samples, period: range) -> Ruling:
    truth, time = samples.truth(text), samples.time
    is_wrong = np.zeros(len(time), dtype=bool)
    is_wrong[period.start : period.stop] = truth[period.start : period.stop] == 1 - wanted
    edges = np.flatnonzero(np.diff(is_wrong, prepend=False, append=False)).reshape(-1, 2)
    lengths = {row: time[min(end, len(time) - 1)] - time[row] for row, end in edges.tolist()}
    slips = samples.slips(text, wanted)
    slips = {row: slip for row, slip in slips.items() if row in period and not is_wrong[row]}
    if rows := sorted({*lengths, *slips}):
        cases = [Case("FAIL", time[row], time[row], lengths.get(row, 0.0)) for row in rows]
        found = samples.values(text, rows[0], slips.get(rows[0]))
        found += f", in {_WITHDRAWN}" * (rows[0] in slips)
        found += f" (the first of {len(rows)} times)" * (len(rows) > 1)
        return Ruling("FAIL", found, cases[0].at, cases)
    kept = Ruling("pass", "it was always true" if wanted else "it was never true")
    return _without_value(text, samples, period) or kept


def _responses(entry: Expectation, samples: Samples, period: range) -> Ruling:
    """Each trigger is judged on its own, whatever `when` does afterwards, and also past `to`."""
    when = str(entry.when)
    triggers = _rises(samples, when, period)[: 1 if entry.once else None].tolist()
    watched = range(period.start, triggers[0]) if entry.once and triggers else period
    response = _Response(entry, samples)
    judged = [response.to(row) for row in triggers]
    cases = [case for case, _ in judged]
    for outcome in ("FAIL", "ERROR"):
        if bad := [(case, found) for case, found in judged if case.outcome == outcome]:
            case, found = bad[0]
            found = f"after the trigger at {instant(case.since)}, {found}"
            if len(cases) > 1:
                found += f" ({len(bad)} of {len(cases)} triggers)"
            return Ruling(case.outcome, found, case.at, cases)
    if unknown := _without_value(when, samples, watched):
        return unknown._replace(cases=cases)
    if not cases:
        advice = "check the condition, and the events that should cause it"
        return Ruling("ERROR", f"`when` never came true, so nothing was tested; {advice}")
    slowest = max(cases, key=lambda case: (case.came or 0.0) - case.since)
    took = instant((slowest.came or 0.0) - slowest.since)
    which = f"the slowest of {len(cases)} triggers" if len(cases) > 1 else "the trigger"
    found = f"`then` came {took} after {which}" + ", and held" * bool(entry.hold)
    return Ruling("pass", found, slowest.since, cases)


class _Response:
    """What `then` did after a trigger. Its `for` counts from the first sample at which it held."""

    def __init__(self, entry: Expectation, samples: Samples) -> None:
        self._entry, self._samples, self._text = entry, samples, str(entry.then)
        self._truth = truth = samples.truth(self._text)
        self._slips = samples.slips(self._text, wanted=True) if entry.hold else {}
        self._not_false = np.flatnonzero(truth != 0)
        self._false = np.union1d(np.flatnonzero(truth == 0), [*self._slips]).astype(np.intp)
        self._unknown = np.flatnonzero(np.isnan(truth))

    def to(self, trigger: int) -> tuple[Case, str]:
        samples, time = self._samples, self._samples.time
        since, row = time[trigger], self._next(self._not_false, trigger)
        deadline = since + self._entry.within
        if row < (too_late := _rows_up_to(samples, deadline)):
            if np.isnan(self._truth[row]):
                return Case("ERROR", since, time[row]), _no_value(self._text, samples, row)
            return self._held(since, row)
        if deadline > time[-1] + TIME_TOLERANCE:
            found = "the run ended before the deadline; raise `until`, or set an earlier `to`"
            return Case("ERROR", since, time[-1]), found
        at, values = time[too_late - 1], samples.values(self._text, too_late - 1)
        if row == len(time):
            return Case("FAIL", since, at, time[-1] - at), f"`then` never came: {values}"
        found = f"`then` took {instant(time[row] - since)}: {values}"
        return Case("FAIL", since, at, time[row] - at, time[row]), found

    def _held(self, since: float, row: int) -> tuple[Case, str]:
        samples, time = self._samples, self._samples.time
        came, end = time[row], time[row] + self._entry.hold
        # A command lasts until the next sample, so the one at the very end is free.
        free, broken = _rows_before(samples, end), self._next(self._false, row + 1)
        if broken < free:
            slip = None if self._truth[broken] == 0 else self._slips[broken]
            back = self._next(self._not_false, broken)
            lasted = min(end, time[min(back, len(time) - 1)]) - time[broken]
            found = f"`then` held for only {instant(time[broken] - came)}: "
            found += samples.values(self._text, broken, slip)
            found += f", in {_WITHDRAWN}" * (slip is not None)
            return Case("FAIL", since, time[broken], lasted, came), found
        if (unknown := self._next(self._unknown, row)) < free:
            found = _no_value(self._text, samples, unknown)
            return Case("ERROR", since, time[unknown], came=came), found
        if end > time[-1] + TIME_TOLERANCE:
            found = "the run ended before `for` was over; raise `until`, or shorten `for`"
            return Case("ERROR", since, time[-1], came=came), found
        spare = time[broken] - end if self._entry.hold and broken < len(time) else math.inf
        return Case("pass", since, end, spare, came), ""

    def _next(self, rows: _Rows, start: int) -> int:
        """The first of `rows` from `start` on, or else the number of samples."""
        place = np.searchsorted(rows, start)
        return int(rows[place]) if place < len(rows) else len(self._truth)


def _sequence(steps: Sequence[str], samples: Samples, period: range) -> Ruling:
    time, last = samples.time, period.start - 1
    cases: list[Case] = []
    for place, text in enumerate(steps):
        # Within a sample the readings come first, and the command answers them.
        answers = place > 0 and samples.is_on_commands(text) > samples.is_on_commands(
            steps[place - 1]
        )
        rises, start = _rises(samples, text, period), last + (not answers)
        rises = rises[rises >= start]
        watched = range(max(last, period.start), rises[0] if len(rises) else period.stop)
        if unknown := _without_value(text, samples, watched):
            return unknown._replace(cases=cases)
        if not len(rises):
            missed = _missed_step(steps, place, samples, period, last)
            ending = [] if missed.at is None else [Case(missed.outcome, missed.at, missed.at)]
            return missed._replace(cases=[*cases, *ending])
        last = int(rises[0])
        cases.append(Case("pass", time[last], time[last]))
    found = "they came at " + ", ".join(instant(case.at) for case in cases)
    return Ruling("pass", found, None, cases)


def _missed_step(
    steps: Sequence[str], place: int, samples: Samples, period: range, last: int
) -> Ruling:
    """Why the step at `place` did not become true after the one before, which came at `last`."""
    text, time = steps[place], samples.time
    step = f"step {place + 1} ({text})"
    before = f"step {place} at {instant(time[last])}" if place else ""
    if place and samples.truth(text)[last] == 1:
        row = int(_rises(samples, text, period).max(initial=period.start))
        if row == last and not any(map(samples.is_on_commands, steps[place - 1 : place + 1])):
            found = f"{step} came in the same sample as step {place}; shorten the sample time"
            return Ruling("ERROR", found, time[row])
        found = f"{step} did not wait for {before}: {samples.values(text, row)}"
        return Ruling("FAIL", found, time[row])
    for number, later in enumerate(steps[place + 1 :], place + 2):
        rises = _rises(samples, later, period)
        if len(rises := rises[rises > max(last, period.start)]):
            found = f"step {number} came without {step}: {samples.values(text, rises[0])}"
            return Ruling("FAIL", found, time[rises[0]])
    values = samples.values(text, period[-1])
    if len(_rises(samples, text, period)):
        return Ruling("FAIL", f"{step} did not follow {before}: {values}", time[period[-1]])
    return Ruling("ERROR", f"{step} never came true: {values}", time[period[-1]])


def _rises(samples: Samples, text: str, period: range) -> _Rows:
    """Where a condition becomes true. One that is true as the period begins does so then."""
    truth = samples.truth(text)[period.start : period.stop]
    return period.start + np.flatnonzero(np.diff(truth, prepend=0) == 1)


def _without_value(text: str, samples: Samples, period: range) -> Ruling | None:
    rows = period.start + np.flatnonzero(np.isnan(samples.truth(text)[period.start : period.stop]))
    if not len(rows):
        return None
    return Ruling("ERROR", _no_value(text, samples, rows[0]), samples.time[rows[0]])


def _no_value(text: str, samples: Samples, row: int) -> str:
    return f"{text} is neither true nor false with {samples.values(text, row)}"


def _rows_before(samples: Samples, time: float) -> int:
    return int(np.searchsorted(samples.time, time - TIME_TOLERANCE))


def _rows_up_to(samples: Samples, time: float) -> int:
    return int(np.searchsorted(samples.time, time + TIME_TOLERANCE))
