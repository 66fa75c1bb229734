import csv
import io
import re
from pathlib import Path

import pytest
import tomli_w

from cstr_core.errors import UserError
from cstr_hil.historian.numbers import read_number
from tests.recording.rig import EXACT, OVERRIDES, SCENARIO, Rig, replay, rows_of
from tests.recording.rig import scenario as rig_scenario

SCANS = 260


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "run.csv"
    with Rig(path) as rig:
        rig.scan(20)
        rig.write({"sp.cb": 1.1})
        rig.scan(SCANS - 30)
        rig.write({"law": 2})
        rig.scan(10)
    return path


@pytest.fixture
def saved(recording, tmp_path):
    """Saves the recording again, after `edit` has had its list of lines of cells."""

    def save(edit=lambda lines: lines, number=str, encoding="utf-8", **dialect):
        lines = [
            [cell if read_number(cell, "point") is None else number(cell) for cell in cells]
            for cells in csv.reader(recording.read_text().splitlines())
        ]
        text = io.StringIO()
        csv.writer(text, **dialect).writerows(edit(lines))
        path = tmp_path / "saved.csv"
        path.write_bytes(text.getvalue().encode(encoding))
        return path

    return save


def with_cell(line, column, text):
    def edit(lines):
        lines[line - 1][lines[0].index(column)] = text
        return lines

    return edit


@pytest.mark.parametrize(
    ("name", "rows"),
    [("format-1.csv", 24), ("format-1-unknown-values.csv", 12), ("format-1-release-0.2.csv", 44)],
)
def test_a_recording_of_format_1_still_replays(name, rows):
    path = Path(__file__).with_name(name)
    report, replayed = replay(path)
    recorded = rows_of(path)
    assert len(replayed) == len(recorded) == rows
    assert any(row["changes"] for row in recorded)
    assert not report.warnings
    # Not to the last bit, since another machine's maths library may round differently.
    for tag in ("mv.dilution_rate", "estimate.ca", "sp.cb"):
        wanted = pytest.approx([float(row[tag]) for row in recorded], rel=1e-9, nan_ok=True)
        assert [float(row[tag]) for row in replayed] == wanted


@pytest.mark.parametrize(
    "how",
    [
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16", "delimiter": "\t"},
        {"delimiter": ";", "number": lambda cell: cell.replace(".", ",")},
        {"number": lambda cell: cell.replace(".", ","), "quoting": csv.QUOTE_ALL},
        {"edit": lambda lines: [[n.replace("_", " ").title() for n in lines[0]], *lines[1:]]},
        {"edit": lambda lines: [["Run 7"], [], *(cells[::-1] for cells in lines)]},
    ],
)
def test_a_spreadsheets_copy_reads_the_same(recording, saved, how):
    report, replayed = replay(saved(**how))
    assert f"{SCANS} scans replayed; {EXACT}" in report.title
    outputs = [row["mv.dilution_rate"] for row in rows_of(recording)]
    assert [row["mv.dilution_rate"] for row in replayed] == outputs


def test_rounded_digits_are_a_difference_with_its_cause(saved):
    report, _ = replay(saved(number=lambda cell: f"{float(cell):.9g}"))
    assert report.failed
    assert "rounded to 9 digits" in report.title


def test_an_edited_output_is_found(saved):
    report, _ = replay(saved(with_cell(30, "mv.dilution_rate", "0.25")))
    assert report.failed
    assert re.search(r"1 of them differ.*line 30, mv.dilution_rate", report.title)
    assert "edited" in report.title


def test_another_tuning_reports_the_difference_for_each_output_and_estimate(recording):
    report, replayed = replay(recording, "controller.law.response_time.cb=1.6")
    differences = [
        float(new["mv.dilution_rate"]) - float(old["mv.dilution_rate"])
        for new, old in zip(replayed, rows_of(recording), strict=True)
    ]
    assert [float(row["difference.mv.dilution_rate"]) for row in replayed] == differences
    table = {name: figures for name, *figures in report.tables[0].rows}
    _, rms, largest, *_ = table["mv.dilution_rate"]
    assert float(largest) == pytest.approx(max(differences, key=abs), rel=1e-5)
    assert float(rms) ** 2 == pytest.approx(sum(d * d for d in differences) / SCANS, rel=1e-4)
    assert abs(float(largest)) > 1e-3
    # Open loop: the observer is still given what the plant had.
    assert table["estimate.ca"][0] == "0"
    assert replayed[-1]["sp.cb"] == "1.1"
    assert not report.failed


def test_another_observer_changes_the_estimates(recording):
    report, _ = replay(recording, "controller.observer.kind=ekf")
    assert {name: rows for name, rows, *_ in report.tables[0].rows}["estimate.ca"] != "0"


def test_a_change_that_the_other_controller_lacks_is_reported(recording):
    report, _ = replay(recording, "controller.alternatives=[]")
    assert "law cannot be 'pid'" in report.warnings[-1]


def test_an_excerpt_starts_at_its_first_checkpoint_and_needs_the_scenario(saved, tmp_path):
    path = saved(lambda lines: lines[:1] + lines[100:])
    with pytest.raises(UserError, match="give --scenario"):
        replay(path)
    scenario = tmp_path / "same.toml"
    scenario.write_text(tomli_w.dumps(rig_scenario().table))
    report, replayed = replay(path, scenario=str(scenario))
    assert EXACT in report.title
    assert 40 < len(replayed) < 70
    _, replayed = replay(path, *OVERRIDES, scenario=SCENARIO)
    assert replayed[0]["sp.cb"] == "1.1"


def test_a_recording_needs_neither_its_scenario_file_nor_its_model_file(tmp_path):
    model = tmp_path / "mine.toml"
    built_in = (
        Path(__file__).parents[2] / "cstr_core/model/built_in" / "van-de-vusse-isothermal.toml"
    )
    model.write_bytes(built_in.read_bytes())
    with Rig(tmp_path / "run.csv", f"plant.model='{model}'", "loops=2") as rig:
        rig.scan(5)
    model.unlink()
    report, replayed = replay(tmp_path / "run.csv", loop=2)
    assert EXACT in report.title
    assert [row["loop"] for row in replayed] == ["2"] * 5
    with pytest.raises(UserError, match="no rows of loop 3"):
        replay(tmp_path / "run.csv", loop=3)


@pytest.mark.parametrize(
    ("line", "column", "text", "cause"),
    [
        (2, "format", "2", "line 2: format '2' needs a newer release"),
        (1, "scenario", "notes", "does not hold its scenario.*; give --scenario"),
        (2, "scenario", "eJwr", "line 2: the scenario 'eJwr' is damaged"),
        (2, "checkpoint", "#NAME?", "line 2: the checkpoint '#NAME\\?' is damaged"),
        (9, "pv.cb", "nan", "line 9: 'nan' in column 'pv.cb' is not a number"),
        (9, "time", "", "line 9: '' in column 'time' is not a number"),
        (9, "quality.cb", "9", "line 9: column 'quality.cb' cannot hold 9"),
        (1, "pv.cb", "pv.cx", "unknown column 'pv.cb'; did you mean 'pv.cx'"),
    ],
)
def test_damage_is_named(saved, line, column, text, cause):
    with pytest.raises(UserError, match=cause):
        replay(saved(with_cell(line, column, text)))


def test_another_releases_rounding_is_no_difference_but_anything_more_is(tmp_path):
    stored = Path(__file__).with_name("format-1-ekf.csv")
    report, _ = replay(stored)
    assert not report.failed
    assert "is reproduced" in report.title
    value = rows_of(stored)[-1]["estimate.ca"]
    edited = tmp_path / "edited.csv"
    edited.write_text(stored.read_text().replace(value, repr(float(value) * (1 + 1e-7))))
    assert replay(edited)[0].failed
