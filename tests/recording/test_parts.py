"""A recording that is split into parts, and kept within a total size."""

import errno
import shutil
from itertools import pairwise
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from cstr_core.errors import UserError
from cstr_hil.recording import appender
from tests.live.harness import posix_only, wait_for
from tests.recording.rig import EXACT, Rig, replay, rows_of, scenario

BY_SIZE, BY_AGE = "recording.part_size=10 kB", "recording.part_age=1 h"
CAPPED = "recording.total_size=100 kB"


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(appender, "_WRITE_INTERVAL", 0.005)
    (tmp_path / "logs").mkdir()
    return tmp_path / "logs" / "run.csv"


def parts(path):
    return sorted(path.parent.glob("run.0*.csv"))


def scan_until(rig, condition):
    """In step with the writing thread, or a busy machine would make the parts larger."""
    queue = rig.recorder._appender
    while not condition():
        rig.scan(5)
        wait_for(lambda: not (queue._rows or queue._part_has_ended) or condition())
        assert rig.reactors[0].time < 3000, "gave up"


def scan_until_part(rig, path, number):
    scan_until(rig, lambda: any(int(part.name.split(".")[1]) >= number for part in parts(path)))


def assert_each_replays(files):
    for file in files:
        report, replayed = replay(file)
        assert (EXACT in report.title, report.warnings) == (True, []), file
        assert len(replayed) == len(rows_of(file))


def test_unless_asked_it_neither_splits_nor_deletes(path):
    with Rig(path) as rig:
        for _ in range(3):
            rig.scan(100)
            rig.stamp += 1e8
    assert ([*path.parent.iterdir()], len(rows_of(path))) == ([path], 300)


@pytest.mark.parametrize("loops", [1, 3])
def test_every_scan_is_in_one_part_and_each_part_replays_by_itself(path, loops):
    event = "events=[{at='9 s', scale={'controller.setpoint.cb'=1.01}}]"
    with Rig(path, BY_SIZE, f"loops={loops}", event) as rig:
        for number in range(1, 5):
            rig.write({"law": number % 3, "tuning.pid.setpoint_weight": number / 5}, loop=loops)
            scan_until_part(rig, path, number)
        scans = round(rig.reactors[0].time / rig.scenario.sample_time)
    files = [*parts(path), path]
    assert all(file.stat().st_size >= 10_000 for file in files[:-2])
    rows = [row for file in files for row in rows_of(file)]
    for loop in range(1, loops + 1):
        assert [int(r["scan"]) for r in rows if r["loop"] == str(loop)] == [*range(1, scans + 1)]
    assert_each_replays(files)


@pytest.mark.parametrize("scans", range(1, 12, 2))
def test_a_stop_while_the_loops_change_parts_loses_no_row(path, scans):
    with Rig(path, BY_AGE, "loops=3") as rig:
        rig.scan(2)
        rig.stamp += 3600
        rig.scan(scans)
    files = [*parts(path), path]
    assert sum(len(rows_of(file)) for file in files) == 3 * (2 + scans)
    assert_each_replays(files)


def test_a_parts_age_counts_from_its_first_row_over_restarts(path):
    for minutes, finished in [(0, 0), (59, 0), (61, 1), (120, 1), (122, 2), (-600, 3)]:
        with Rig(path, BY_AGE) as rig:
            rig.stamp += 60 * minutes
            rig.scan(3)
        assert len(parts(path)) == finished
    assert [len(rows_of(file)) for file in [*parts(path), path]] == [6, 6, 3, 3]
    assert_each_replays([*parts(path), path])


@posix_only
def test_only_its_own_oldest_parts_are_deleted_also_after_an_edit(path):
    with Rig(path, "loops=2") as rig:
        rig.scan(3)
    stamp, recording = "20200101T000000Z", path.read_bytes()
    like_ours = [f"run.{stamp}.csv", f"run2.000001.{stamp}.csv", f"run.000001.{stamp}.csv.bak"]
    others = dict.fromkeys(like_ours, recording) | {f"run.000000.{stamp}.csv": b"my notes"}
    for name, content in others.items():
        path.with_name(name).write_bytes(content)
    link = path.with_name(f"run.000001.{stamp}.csv")
    link.symlink_to(like_ours[0])
    for edit, last in [("seed=1", 5), ("seed=2", 12)]:
        with Rig(path, CAPPED, edit) as rig:
            scan_until_part(rig, path, last)
    assert {name: path.with_name(name).read_bytes() for name in others} == others
    assert link.is_symlink()
    assert [aside.read_bytes() for aside in path.parent.glob("run.2*.csv")].count(recording) == 2
    kept = parts(path)[2:]
    assert all(int(b.name[4:10]) == int(a.name[4:10]) + 1 for a, b in pairwise(kept))
    sizes = [file.stat().st_size for file in [*kept, path]]
    assert 50_000 < sum(sizes) <= 100_000
    assert_each_replays([*kept, path])


def test_a_recording_from_before_the_cap_is_kept_aside_if_it_is_too_large(path):
    with Rig(path) as rig:
        rig.scan(700)
    before = path.read_bytes()
    assert len(before) > 100_000
    with capture_logs() as logged, Rig(path, CAPPED) as rig:
        scan_until_part(rig, path, 1)
    assert Path(logged[0]["kept_as"]).read_bytes() == before


@posix_only
@pytest.mark.parametrize("settings", [(), ("recording.total_size=1 MB",)])
def test_a_folder_that_has_gone_is_made_again(path, settings):
    with capture_logs() as logged, Rig(path, "loops=2", *settings) as rig:
        rig.scan(5)
        shutil.rmtree(path.parent)
        scan_until(rig, path.exists)
        rig.scan(10)
    assert "the recording was moved or deleted; a new file follows" in [e["event"] for e in logged]
    assert {row["loop"] for row in rows_of(path)} == {"1", "2"}
    assert_each_replays([path])


def test_rows_wait_while_the_folder_cannot_be_made(path):
    with capture_logs() as logged, Rig(path) as rig:
        rig.scan(5)
        wait_for(lambda: len(rows_of(path)) == 5)
        moved = path.parent.rename(path.parent.with_name("moved"))
        path.parent.write_text("in the way")
        scan_until(rig, lambda: any("cannot write" in entry["event"] for entry in logged))
        rig.scan(20)
        path.parent.unlink()
    old, new = rows_of(moved / path.name), rows_of(path)
    assert len(new) >= 20
    assert len(old) + len(new) == int(new[-1]["scan"])
    assert_each_replays([moved / path.name, path])


@pytest.mark.parametrize("action", ["rename", "unlink"])
def test_no_row_is_lost_where_parts_cannot_be_renamed_or_deleted(path, monkeypatch, action):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, action, refuse)
    with capture_logs() as logged, Rig(path, "recording.total_size=30 kB") as rig:
        scan_until(rig, lambda: any(entry.get("cause") == "Permission denied" for entry in logged))
        rig.scan(20)
    files = [*parts(path), path]
    scans = [int(row["scan"]) for file in files for row in rows_of(file)]
    assert scans == [*range(1, len(scans) + 1)]
    assert rig.recorder.dropped_rows == 0
    assert_each_replays(files)


@pytest.mark.parametrize(
    ("text", "size"),
    [("500 MB", 5e8), ("1.5GB", 1.5e9), ("1,5 gb", 1.5e9), ("2 MiB", 2**21), ("10 kB", 1e4)],
)
def test_sizes_are_read(text, size):
    assert scenario(f"recording.total_size={text}").file.recording.total_size == size


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        *((f"total_size={text}", "is not a size") for text in ("500", "1,500 MB", "-1 GB", "5 m")),
        ("total_size=0 MB", "less than the least"),
        ("total_size=15 kB", "at least twice part_size"),
        ("part_age=7", "needs a unit"),
    ],
)
def test_a_mistaken_setting_is_named(setting, cause):
    with pytest.raises(UserError, match=f"recording.*{cause}"):
        scenario(BY_SIZE, f"recording.{setting}")
