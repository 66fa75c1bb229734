import random
import tracemalloc
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from cstr_core.errors import UserError
from cstr_core.model.loading import load_model
from cstr_hil.historian.mapping import LogOptions
from cstr_hil.historian.numbers import read_number
from cstr_hil.historian.plant_log import PlantLog
from cstr_hil.historian.report import Remarks
from cstr_hil.historian.table import TextFile
from tests.recording.logs import MAPS, estimate

HEADER = "Timestamp,TI101,TI102\n"
START = datetime(2024, 2, 12, 23, 58)
TEMPERATURES = [310.75, 310.8, 310.9, 311.05]
CLEAN = [(60.0 * minute, [value, 279.5]) for minute, value in enumerate(TEMPERATURES)]
BERLIN = ZoneInfo("Europe/Berlin")


def log(stamp=str, row="{},{},{}\n", header=HEADER, number=str, start=START):
    return header + "".join(
        row.format(stamp(start + timedelta(minutes=minute)), number(value), number(279.5))
        for minute, value in enumerate(TEMPERATURES)
    )


def written(form):
    return lambda moment: moment.strftime(form)


def in_berlin(moment):
    return moment.astimezone(BERLIN)


def berlin_clock(moment):
    return in_berlin(moment).replace(tzinfo=None)


def comma(value):
    return str(value).replace(".", ",")


SPRING, AUTUMN = datetime(2024, 3, 31, 0, 58, tzinfo=UTC), datetime(2024, 10, 27, 0, 58, tzinfo=UTC)
SEMICOLONS = {"row": "{};{};{}\r\n", "header": "Timestamp;TI101;TI102\r\n"}
THREE_DECIMALS = log(number="{:.3f}".format, **SEMICOLONS)
EARLY_FEBRUARY = log(written("%d/%m/%Y %H:%M"), start=START - timedelta(days=10))
MINUTES = log(lambda moment: (moment - START).seconds // 60)
IN_CELSIUS = {"units": ["pv.temperature=°C", "mv.jacket_temperature=degC"]}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (log(), {"encoding": "utf-8-sig"}),
        (log().replace(",", "\t"), {"encoding": "utf-16"}),
        (log().replace("\n", "\r"), {"encoding": "utf-16-le"}),
        (log(number=comma, **SEMICOLONS), {}),
        (log(number=comma, row='{},"{}", "{}"\n'), {}),
        (THREE_DECIMALS, {"decimal": "point"}),
        (log(number="{:.3f}".format), {}),
        (
            log(header='Réacteur "2", mars\n\n timestamp , ti101,TI102\n,K,K\n'),
            {"encoding": "cp1252"},
        ),
        (log() + "Total,1243.5,1118\n,,\nExported 2024-02-14 by PI\n", {}),
        (log() + "2024-02-13 00:02:00,3", {}),
        (log() + log().splitlines()[-1], {}),
        (log(written("%d/%m/%Y %H:%M")), {}),
        (log(written("%m/%d/%Y %I:%M:%S %p")), {}),
        (log(written("%d-%b-%y %H:%M:%S.000")), {}),
        (log(written("%Y/%m/%d %H:%M UTC")), {}),
        (log(written("%d.%m.%y %H:%M")), {"date_order": "dmy"}),
        (log(written("%d/%m/%Y %H:%M"), start=datetime(2024, 2, 1, 11, 58)), {}),
        (EARLY_FEBRUARY, {"date_order": "dmy"}),
        (log(written("%F,%T"), header=f"Day,{HEADER}"), {"maps": [*MAPS, "date=Day"]}),
        (log(in_berlin, start=AUTUMN), {}),
        (log(berlin_clock, start=SPRING), {"timezone": "Europe/Berlin"}),
        (log(berlin_clock, start=AUTUMN), {"timezone": "Europe/Berlin"}),
        (log(lambda t: (t - datetime(1899, 12, 30)) / timedelta(1)), {"units": ["time=serial"]}),
        (log(lambda moment: moment - START), {}),
        (MINUTES, {"units": ["time=min"]}),
        (MINUTES.replace(HEADER, f"{HEADER}[min],K,K\n"), {}),
        (log(number=lambda kelvin: kelvin - 273.15), IN_CELSIUS),
        (
            log(number=lambda kelvin: kelvin * 1.8 - 459.67),
            {"units": ["pv.temperature=degF", "mv.jacket_temperature=F"]},
        ),
        (
            log(number=lambda kelvin: f"{(kelvin - 200) * 100:,.1f}", **SEMICOLONS),
            {"units": ["pv.temperature=0.01*x+200", "mv.jacket_temperature=1e-2 * x + 200"]},
        ),
        (log(), {"maps": MAPS[:2], "constants": ["mv.jacket_temperature=279.5"]}),
    ],
    ids=lambda value: "" if isinstance(value, str) else "-".join(value),
)
def test_it_reads_like_the_clean_file(read, text, options):
    assert read(text, **options)[0] == CLEAN


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (THREE_DECIMALS, {}, r"line 2: '310.750' may be 310.75 or 310750; give --decimal"),
        (log().replace("310.9", '"310,9"'), {}, r"line 4: '310,9' .*--decimal"),
        (log(number=comma), {}, "line 2: .* has 5 cells under 3 names"),
        (log().replace("310.9", "ca. 310.9"), {}, r"line 4: 'ca. 310.9' in column 'TI101'"),
        (log().replace("310.8", '"310.8'), {}, "line 3: a quote is out of place"),
        (EARLY_FEBRUARY, {}, "line 4: '03/02/2024 00:00' .*--date-order"),
        (log().replace("02-13", "02-30"), {}, "line 4: '2024-02-30 00:00:00' is not a time"),
        (log(berlin_clock, start=SPRING), {}, "line 4: '2024-03-31 03:00:00' .*--timezone"),
        (log(berlin_clock, start=SPRING + timedelta(minutes=1)), {}, "line 3: .*--timezone"),
        (log(berlin_clock, start=AUTUMN), {}, "line 4: '2024-10-27 02:00:00' .*--timezone"),
        (log(start=datetime(2024, 3, 31, 1, 58)), {"timezone": "Europe/Berlin"}, "does not exist"),
        (log(start=datetime(2024, 10, 27, 2, 58)), {"timezone": "Europe/Berlin"}, "came twice"),
        (log(), {"timezone": "Europe/Berlim"}, "did you mean 'Europe/Berlin'"),
        (log().replace("00:01:00", "00:01:00Z"), {}, "line 5: .*use one form"),
        (
            log(written("%T")).replace("00:01:00", "09:00:00") + "08:00:00,310,279\n",
            {},
            "line 6: .*--map date=",
        ),
        (log(written("%F %H:00")), {}, "line 3: .* is the time of line 2 too"),
        (MINUTES, {}, "line 2: the time '0' has no unit; give --unit time="),
        (log(header=f"{HEADER},°C,°C\n"), {}, "line 2: .*--unit pv.temperature=degC"),
        (log(), {"units": ["pv.temperature=bar"]}, "cannot convert 'bar' to 'K'"),
        (log(), {"maps": MAPS[:2]}, "--map mv.jacket_temperature=COLUMN or --constant"),
        (log(), {"maps": ["pv.temprature=TI101"]}, "did you mean 'pv.temperature'"),
        (log().replace("TI101", "TI-101"), {}, "line 1: .*did you mean 'TI-101'"),
        (log(header="Timestamp,TI101,TI102,TI101\n"), {}, "2 columns are named 'TI101'"),
        (HEADER, {}, "needs two rows"),
        ("", {}, "is empty"),
        ("PK\x03\x04", {}, "save it as CSV"),
        (log() + "9" * 1_000_000, {}, "line 6: the line is longer than"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_doubt_is_refused_with_the_line_and_the_option(read, text, options, cause):
    with pytest.raises(UserError, match=cause):
        read(text, **options)


@pytest.mark.parametrize("cell", ["Bad", "", "NaN", "inf", "#DIV/0!", "Bad (0x8000)", "-9999"])
def test_a_bad_cell_is_no_value_and_is_reported(read, cell):
    rows, remarks = read(log().replace("310.9", cell))
    assert rows == [*CLEAN[:2], (120.0, [None, 279.5]), CLEAN[3]]
    assert f": 1 (line 4: {cell!r})" in remarks[0]


def test_a_column_of_qualities_overrules_the_values(read):
    text = log(row="{},{},{},Good\n", header="Timestamp,TI101,TI102,Status\n")
    rows, _ = read(text.replace("Good", "Bad", 1), maps=[*MAPS, "quality.temperature=Status"])
    assert rows == [(0.0, [None, 279.5]), *CLEAN[1:]]


def test_celsius_without_a_unit_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"outside 250 to 400 K.*--unit"):
        estimate(tmp_path / "log.csv", log(number=lambda kelvin: kelvin - 273.15))


def test_a_bad_input_is_held_and_marks_the_estimate(tmp_path):
    _, clean = estimate(tmp_path / "log.csv", log())
    _, rows = estimate(tmp_path / "log.csv", log().replace("310.9,279.5", "310.9,"))
    assert [row["estimate.ca"] for row in rows] == [row["estimate.ca"] for row in clean]
    assert [row["estimate_quality"] for row in rows] == ["0", "0", "1", "0"]


def test_numbers_survive_every_way_of_grouping():
    chance = random.Random(0)
    for _ in range(2000):
        value = round(chance.uniform(-1, 1) * 10 ** chance.randint(0, 9), chance.randint(0, 4))
        decimal, marks = chance.choice([("point", ",."), ("comma", ".,")])
        grouping = chance.choice([marks[0], "", " ", "\u00a0", "\u202f", "'"])
        cell = f"{value:,.4f}".translate({ord(","): grouping, ord("."): marks[1]})
        assert read_number(cell, decimal) == value, cell


def test_memory_does_not_grow_with_the_rows(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(HEADER + "".join(f"{second},310.5,279\n" for second in range(10_000)))
    opened = PlantLog(TextFile(path), load_model("cooled"), LogOptions(MAPS, units=["time=s"]))
    tracemalloc.start()
    try:
        assert sum(1 for _ in opened.rows(Remarks())) == 10_000
        assert tracemalloc.get_traced_memory()[1] < 200_000
    finally:
        tracemalloc.stop()
