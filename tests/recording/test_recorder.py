import csv
import errno
import io
import math
import random
import threading

import pytest

from cstr_core.errors import UserError
from cstr_hil.recording import destination, layout
from cstr_hil.recording.recorder import Recorder
from tests.live.harness import wait_for
from tests.recording.rig import EXACT, Rig, replay, rows_of, scenario


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


def test_each_scan_of_each_loop_is_one_plain_row(path):
    with Rig(path, "loops=2") as rig:
        rig.scan(2)
        rig.write({"mode": 0, "manual.dilution_rate": 0.5}, who='=cmd("a,b")\n', loop=2)
        rig.write({"sp.cb": 1e9}, loop=2)  # refused
        rig.write({"law": 2}, loop=2)
        rig.scan()
    rows = rows_of(path)
    assert len(path.read_text().splitlines()) == 7
    assert next(iter(rows[0])) == "time"
    assert [(r["time"], r["loop"], r["scan"]) for r in rows[-3:]] == [
        ("0.3", "2", "2"),
        ("0.6", "1", "3"),
        ("0.6", "2", "3"),
    ]
    assert rows[0]["wall_time"] == "2027-01-15T08:00:00.000+00:00"
    assert [row["changes"] for row in rows] == [""] * 5 + [
        "mode=manual manual.dilution_rate=0.5 | law=pid"
    ]
    assert rows[-1]["who"] == '\'=cmd("a,b")  | shift'
    assert (rows[-1]["mode"], rows[-1]["mv.dilution_rate"]) == ("0", "0.5")


def test_nothing_of_accounts_or_networks_is_stored(path):
    with Rig(path, "access.users_file=users.toml", "opcua.host_names=['lab']") as rig:
        rig.scan()
    table = layout.unpack(rows_of(path)[0]["scenario"])["table"]
    assert "controller" in table
    assert not {"access", "opcua"} & set(table)


def test_no_thread_starts_before_the_first_row(path):
    before = set(threading.enumerate())
    with Rig(path):
        assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("seed", range(4))
def test_any_run_replays_exactly_but_for_the_first_row_after_each_gap(path, seed):
    chance, missed, gaps = random.Random(seed), 0, 0
    with Rig(path) as rig:
        for _ in range(60):
            rig.scan(chance.randint(1, 8))
            match chance.randrange(9):
                case 0:
                    rig.write({"sp.cb": chance.uniform(0.9, 1.1)})
                case 1:
                    rig.write({"mode": chance.choice([0, 1, 1, 2]), "law": chance.randrange(3)})
                case 2:
                    rig.write({"tuning.pid.setpoint_weight": chance.random()})
                case 3:
                    rig.scan(3, measured=[chance.choice([math.nan, math.inf, -50.0])])
                case 4:
                    rig.scan(2, applied=chance.choice([None, [math.nan]]))
                case 5:
                    rig.scan(chance.choice([2, 70]), link=1, measured=[0.0], qualities=[5])
                case 6:
                    rig.restart_scan()
                case 7:
                    rig.scan(2, interlock=chance.choice([1, 2]), overrun=True)
                case 8:
                    rig.is_full, missed, gaps = True, missed + 3, gaps + 1
                    rig.scan(2)
                    rig.write({"sp.cb": 1.05})
                    rig.scan()
                    rig.is_full = False
        rig.scan(2)
    rows = rows_of(path)
    assert rig.recorder.dropped_rows == sum(int(row["dropped"]) for row in rows) == missed > 0
    report, replayed = replay(path)
    assert EXACT in report.title
    assert len(replayed) == len(rows) - gaps
    assert f"rows dropped while recording: {missed} " in report.warnings[0]


def test_what_was_never_known_is_recorded_as_nan_and_replays(path):
    with Rig(path) as rig:
        rig.scan(3, link=1, measured=[0.0], qualities=[5], applied=None)
        rig.scan(3, applied=[3276.7])
        rig.scan(3)
    rows = rows_of(path)
    unknown = {name: [row[name] == "nan" for row in rows].count(True) for name in rows[0]}
    assert {name: count for name, count in unknown.items() if count} == {
        "pv.cb": 3,
        "error.cb": 3,
        "mv.dilution_rate": 6,
        "applied.dilution_rate": 6,
    }
    assert EXACT in replay(path)[0].title


def test_a_flood_of_changes_keeps_the_cell_small_and_the_replay_exact(path):
    with Rig(path) as rig:
        rig.scan(2)
        for step in range(400):
            rig.write({"sp.cb": 1 + step / 7000}, who="x" * 500)
        rig.scan(2)
    assert 30_000 < len(rows_of(path)[2]["who"]) < 32_767
    assert EXACT in replay(path)[0].title


class SmallDisk(io.FileIO):
    room = math.inf
    refusals = 0

    def write(self, data):
        if self.room <= 0:
            self.refusals += 1
            raise OSError(errno.ENOSPC, "No space left on device")
        written = super().write(data[: min(len(data), self.room)])
        self.room -= written
        return written


@pytest.fixture
def disk(path, monkeypatch):
    file = SmallDisk(path, "a+")
    monkeypatch.setattr(destination, "_open_locked", lambda _: file)
    return file


def test_a_full_disk_drops_counted_rows_and_recording_goes_on_after_it(path, disk):
    disk.room = 3000
    with Rig(path, capacity=50_000) as rig:
        rig.scan(15)
        wait_for(lambda: disk.refusals)
        rig.scan(100)
        dropped = rig.recorder.dropped_rows
        assert dropped > 50
        rig.write({"sp.cb": 1.1})
        disk.room = math.inf
        wait_for(lambda: path.read_bytes().count(b"\n") == 116 - dropped)
        rig.scan(15)
    rows = rows_of(path)
    assert len(rows) + dropped == int(rows[-1]["scan"]) == 130
    assert [(r["dropped"], r["changes"]) for r in rows if r["dropped"] != "0"] == [
        (str(dropped), "sp.cb=1.1")
    ]
    report, replayed = replay(path)
    assert EXACT in report.title
    assert replayed[-1]["time"] == rows[-1]["time"]


def test_a_disk_that_stays_full_leaves_whole_rows_and_a_count(path, disk):
    disk.room = 5000
    with Rig(path) as rig:
        rig.scan(100)
    rows = rows_of(path)
    assert rows[-1]["format"] == "1"
    assert 0 < len(rows) == 100 - rig.recorder.dropped_rows < 100


def test_a_full_disk_holds_back_the_next_part_and_loses_no_row(path, disk, monkeypatch):
    disk.room = 3000
    with Rig(path, "recording.part_age=1 h") as rig:
        monkeypatch.undo()
        for _ in range(3):
            rig.scan(20)
            rig.stamp += 3600
        wait_for(lambda: disk.refusals)
        assert [*path.parent.iterdir()] == [path]
        disk.room = math.inf
    files = sorted(path.parent.iterdir())
    assert [int(row["scan"]) for file in files for row in rows_of(file)] == [*range(1, 61)]
    assert [EXACT in replay(file)[0].title for file in files] == [True, True]


def test_a_disk_that_has_gone_does_not_hold_back_a_new_file(path, disk, monkeypatch):
    with Rig(path) as rig:
        monkeypatch.undo()
        disk.room = 0
        path.unlink()
        wait_for(lambda: rig.scan() or path.exists())
    rows = rows_of(path)
    assert 0 < rig.recorder.dropped_rows == int(rows[0]["scan"]) - 1
    assert EXACT in replay(path)[0].title


@pytest.mark.parametrize(("cut", "kept"), [(0, 10), (1, 10), (2, 9), (60, 9)])
def test_a_restart_appends_after_the_last_whole_row(path, cut, kept):
    with Rig(path) as rig:
        rig.scan(10)
    data = path.read_bytes()
    path.write_bytes(data[: len(data) - cut])
    report, replayed = replay(path)
    assert len(replayed) == kept
    assert report.warnings == (["incomplete last lines left out: 1 (line 11)"] if kept == 9 else [])
    with Rig(path) as rig:
        rig.scan(5)
    assert [int(row["scan"]) for row in rows_of(path)] == [*range(1, kept + 1), *range(1, 6)]
    report, replayed = replay(path)
    assert (EXACT in report.title, len(replayed), report.warnings) == (True, kept + 5, [])


def test_another_scenario_or_another_kind_of_file_is_kept_aside(path):
    path.write_text("my notes")
    with Rig(path) as rig:
        rig.scan(3)
    first = path.read_bytes()
    with Rig(path, "loops=2") as rig:
        rig.scan(1)
    assert {other.read_bytes() for other in path.parent.glob("run.*.csv")} == {b"my notes", first}
    assert [row["loop"] for row in rows_of(path)] == ["1", "2"]


def test_a_run_with_no_scan_leaves_a_header(path):
    Recorder(path, scenario()).close()
    assert next(csv.reader(path.read_text().splitlines()))[-1] == "format"
    with pytest.raises(UserError, match="has no rows of scans"):
        replay(path)


@pytest.mark.parametrize(("name", "cause"), [(".", "a folder"), ("no/run.csv", "No such file")])
def test_a_bad_path_is_refused(tmp_path, name, cause):
    with pytest.raises(UserError, match=cause):
        Recorder(tmp_path / name, scenario())
