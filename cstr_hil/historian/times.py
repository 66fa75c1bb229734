"""A log's time cells as seconds. Each function raises ValueError with the cause."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from cstr_core.errors import UserError, quoted, unknown
from cstr_core.formats.durations import SECONDS_PER_UNIT
from cstr_hil.historian.numbers import read_number, split_unit

_SECONDS = {"ns": 1e-9, "us": 1e-6, **SECONDS_PER_UNIT}
TIME_UNITS = (*_SECONDS, "serial")
TIME_UNIT_WORDS = {
    **{unit: unit for unit in TIME_UNITS},
    **dict.fromkeys(("µs".casefold(), "microseconds"), "us"),
    **dict.fromkeys(("msec", "milliseconds"), "ms"),
    **dict.fromkeys(("sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("mins", "minutes"), "min"),
    **dict.fromkeys(("hr", "hours"), "h"),
    "days": "d",
}
_UNIX_TIMES = 1e9, 2.5e9  # the years 2001 to 2049
_LATEST = 1e11  # seconds
_DAY = 86400
DOTTED_HOURS = "hms"  # in place of an order of dates
_EPOCH = datetime(1970, 1, 1)
_SERIAL_EPOCH = datetime(1899, 12, 30)
_LONGEST_CELL = 80
_TIME_OF_DAY = (
    r"(\d\d?)[:.h](\d\d)(?:[:.](\d\d)(?:[.,:](\d+))?)?\s*(?:([AP])\.? ?M\.?)?"
    r"\s*(Z|UTC|GMT|[+-][\d:]+)?"
)
_STAMP = re.compile(rf"(.*?\d)(?:(?:T|,?\s+){_TIME_OF_DAY})?", re.IGNORECASE)
_HOURS = re.compile(
    r"(\d+)[:h]([0-5]\d)(?::([0-5]\d))?(?:[.,:](\d+))?\s*(?:([AP])\.? ?M\.?)?", re.IGNORECASE
)
_DOTTED_HOURS = re.compile(r"(\d\d?)\.([0-5]\d)\.([0-5]\d)(?:[.,](\d+))?()")
_DATE_FORMS = {
    "dmy": ["%d %m %Y", "%d %m %y"],
    "mdy": ["%m %d %Y", "%m %d %y"],
    "ymd": ["%y %m %d"],
}
_PLAIN_DATE_FORMS = ["%Y %m %d"] + [
    form.format(month)
    for month in ("%b", "%B")
    for form in ("%d {} %Y", "%d {} %y", "{} %d %Y", "%Y {} %d")
]


class AmbiguousTimeError(ValueError):
    """A cell that is a time, but an option has to say which."""


def zone_named(name: str | None) -> tzinfo | None:
    if name is None or name.upper() == "UTC":
        return UTC if name else None
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
        raise UserError(f"--timezone: {unknown('zone', name, zones)}") from None


def find_date_order(cells: Iterable[tuple[int, str]]) -> str | tuple[int, str]:
    """The one order that fits every date, or else the line and cell that show the doubt."""
    orders, days = list(_DATE_FORMS), dict[str, tuple[int, str]]()
    for line, cell in cells:
        if _HOURS.fullmatch(cell) or any(read_number(cell, m) for m in ("point", "comma")):
            break  # the column has no dates
        if _DOTTED_HOURS.fullmatch(cell) and not any(_date(cell, order) for order in _DATE_FORMS):
            return DOTTED_HOURS  # such as 10.00.30, which no date could be
        match = _STAMP.fullmatch(cell[:_LONGEST_CELL])
        if match is None or match[1] in days:
            continue
        dates = {order: _date(match[1], order) for order in _DATE_FORMS}
        if not any(dates.values()):
            continue
        if _date(match[1], None):
            return orders[0]
        orders = [order for order in orders if dates[order]] or orders[:1]
        if len(orders) == 1:
            return orders[0]
        days[match[1]] = line, cell
    # Within one day the order changes no interval.
    return orders[0] if len(days) < 2 else list(days.values())[1]


@lru_cache(maxsize=64)  # strptime is slow, and a date stays for many rows
def _date(text: str, order: str | None) -> date | None:
    words = " ".join(re.split(r"[\s.,/-]+", text))
    for form in (*_PLAIN_DATE_FORMS, *_DATE_FORMS.get(order or "", ())):
        with suppress(ValueError):
            return datetime.strptime(words, form).date()
    return None


def _timestamp(cell: str, order: str) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    match = _STAMP.fullmatch(cell) if len(cell) < _LONGEST_CELL else None
    if match and (day := _date(match[1], order)):
        hour, minute, second, fraction, half, zone = match.groups()[1:]
        hours = _of_24(int(hour or 0), half)
        offset = "Z" if zone and zone.isalpha() else zone or ""
        with suppress(ValueError):
            clock = f"{hours:02}:{minute or '00'}:{second or '00'}.{fraction or 0}{offset}"
            return datetime.combine(day, time.fromisoformat(clock))
    hint = f" in the order {order} (see --date-order)" if re.match(r"\d\d?[./-]\d", cell) else ""
    raise ValueError(
        f"{quoted(cell)} is not a time{hint}; write it like 2024-03-14 10:00:00+01:00, or as a "
        "number with --unit time=UNIT"
    )


def _of_24(hours: int, half: str | None) -> int:
    return hours % 12 + 12 * (half.upper() == "P") if half and 1 <= hours <= 12 else hours


def _unit_advice(number: float) -> str:
    for unit in ("s", "ms", "us", "ns"):
        if _UNIX_TIMES[0] <= number * _SECONDS[unit] <= _UNIX_TIMES[1]:
            return f"if it is a Unix time, give --unit time={unit}"
    return (
        f"give --unit time=UNIT, with one of {', '.join(_SECONDS)}, or serial for a spreadsheet's "
        "day numbers"
    )


class Clock:
    """A reader of a log's time column.

    Reads one column from top to bottom. `unit` is for cells that are plain numbers.
    """

    def __init__(self, unit: str | None, decimal: str, order: str, zone: tzinfo | None) -> None:
        self._unit, self._decimal, self._order, self._zone = unit, decimal, order, zone
        self._is_dotted = order == DOTTED_HOURS
        self._kind = ""
        self._last = float("-inf")
        self._usual_step = 0.0
        self._midnights = 0
        self._in_repeated_hour = False  # and the clock has not been seen to go back

    def seconds(self, cell: str) -> float:
        """Since a moment that stays the same."""
        kind, seconds = self._read(cell)
        self._kind = self._kind or kind
        if kind != self._kind:
            raise AmbiguousTimeError(
                f"{quoted(cell)} is {kind}, and the rows above have {self._kind}; use one form, "
                "or give --timezone for the times that have no offset"
            )
        if kind == "a time of day":
            seconds = self._past_midnight(seconds)
        step = seconds - self._last
        if step < 0:
            raise AmbiguousTimeError(f"{quoted(cell)} {self._why_earlier(kind)}")
        if kind == "a local time" and self._skips_an_hour(seconds, step):
            raise AmbiguousTimeError(
                f"{quoted(cell)} comes an hour late, as when clocks go forward; give the log's "
                "zone, such as --timezone Europe/Berlin, or --timezone UTC if it is a real gap"
            )
        if 0 < step < float("inf"):
            self._usual_step = step
        self._last = seconds
        return seconds

    def _read(self, cell: str) -> tuple[str, float]:
        number, unit = None if ":" in cell else read_number(cell, self._decimal), self._unit
        if number is None and ":" not in cell:
            digits, word = split_unit(cell)
            if unit := TIME_UNIT_WORDS.get(word.casefold()):
                number = read_number(digits, self._decimal)
        if number is None:
            return self._written(cell)
        if unit is None:
            raise AmbiguousTimeError(f"the time {quoted(cell)} has no unit; {_unit_advice(number)}")
        if unit != "serial" and abs(number) * _SECONDS[unit] < _LATEST:
            return "a number", number * _SECONDS[unit]
        if unit != "serial" or not 0 <= number < 1e6:
            cause = f"{quoted(cell)} is too large or small for a time in {unit}"
            raise AmbiguousTimeError(f"{cause}; {_unit_advice(number)}")
        # A spreadsheet's own resolution is 1 ms.
        return self._moment(cell, _SERIAL_EPOCH + timedelta(milliseconds=round(number * 864e5)))

    def _written(self, cell: str) -> tuple[str, float]:
        found = _HOURS.fullmatch(cell[:_LONGEST_CELL])
        if not found and self._is_dotted:
            found = _DOTTED_HOURS.fullmatch(cell[:_LONGEST_CELL])
        if not found:
            return self._moment(cell, _timestamp(cell, self._order))
        first, second, third, fraction, half = found.groups()
        rest = float(f"0.{fraction or 0}")
        if not (third or half) and (fraction or self._unit == "min"):
            return "minutes and seconds", 60 * int(first) + int(second) + rest
        minutes = 60 * _of_24(int(first), half) + int(second)
        return "a time of day", 60 * minutes + int(third or 0) + rest

    def _past_midnight(self, seconds: float) -> float:
        """With no date, only a short step over midnight is told from a second run."""
        seconds += _DAY * self._midnights
        if 0 < seconds + _DAY - self._last <= min(max(3600, 2 * self._usual_step), _DAY / 2):
            self._midnights += 1
            return seconds + _DAY
        return seconds

    def _moment(self, cell: str, moment: datetime) -> tuple[str, float]:
        if moment.tzinfo:
            return "a time with a zone", moment.timestamp()
        if self._zone is None:
            return "a local time", (moment - _EPOCH).total_seconds()
        first, second = (moment.replace(tzinfo=self._zone, fold=f).timestamp() for f in (0, 1))
        if second < first:
            raise AmbiguousTimeError(
                f"{quoted(cell)} does not exist in {self._zone}, where the clocks went forward; "
                "check --timezone"
            )
        if first == second and self._in_repeated_hour:
            raise AmbiguousTimeError(
                f"the hour before {quoted(cell)} came twice in {self._zone}, and the log has it "
                "once; export the times with their offsets from UTC, or give --timezone UTC to "
                "read the times unchanged"
            )
        # The same time twice is a repeated row, unless the log is hourly.
        went_back = first < self._last or (first == self._last and self._usual_step >= 3600)
        self._in_repeated_hour = first != second and not went_back
        return "a time with a zone", second if went_back else first

    def _skips_an_hour(self, seconds: float, step: float) -> bool:
        """Clocks go forward in the small hours, in the spring of either hemisphere."""
        usual = self._usual_step
        least = usual / 2 if usual > 1800 else 0.0  # in an hourly log, an hour is no gap
        if not least < step - 3600 <= max(1.5 * usual, 900) or usual > 3600:
            return False
        moment = _EPOCH + timedelta(seconds=seconds)
        return moment.month in (3, 4, 9, 10) and 1 <= moment.hour <= 4

    def _why_earlier(self, kind: str) -> str:
        advice = {
            "a local time": "If the clocks went back, give a zone, as in --timezone Europe/Berlin",
            "a time of day": "If it is on another day, add the dates with --map date=COLUMN",
        }.get(kind, "A log must hold one run of one loop")
        return f"is earlier than the row above; sort the rows by time. {advice}"
