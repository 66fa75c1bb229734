import asyncio
import json
import os
import shutil
import signal
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from controller_service.supervisor.retained import FILE_NAME, RetainedFile
from controller_service.supervisor.start import Start, begin
from tests.live.harness import AUTO, FAIL_SAFE, MANUAL, PATIENT, posix_only, sets
from tests.loop.rig import Rig, scenario

STORED = Path(__file__).parent / "stored"
STORED_STATES = sorted(path.name for path in STORED.glob("state-*.json"))
LAYER = "tuning.seom-smc.boundary_layer"


def save(file, block, age=0.0):
    asyncio.run(file.save([json.dumps(block.save())], lambda: age))


def saved_file(folder, *overrides, age=0.0, **changes):
    rig = Rig("vdv-seom", *overrides)
    rig.scan(50)
    rig.operate(sp__cb=0.95, **changes)
    save(RetainedFile(folder, rig.scenario.loop_config, 1), rig.block, age)
    return folder / FILE_NAME


def load(folder, *overrides, name="vdv-seom", loops=1):
    """The start, the blocks and the log, once the new run has saved its first state."""
    loaded = scenario(name, *overrides)
    file = RetainedFile(folder, loaded.loop_config, loops)
    with capture_logs() as logs:
        beginning = begin(loaded.block, loops, file, None)
    save(file, beginning.blocks[0])
    return beginning.start, beginning.blocks, logs


def dropped(logs):
    return "\n".join(entry["item"] for entry in logs if "item" in entry)


def test_settings_that_do_not_change_the_states_meaning_keep_it(tmp_path):
    saved_file(tmp_path)
    start, (block,), _ = load(tmp_path, "speed=5", "controller.alarms.ca.high=3")
    assert (start, block.value("sp.cb")) == (Start.WARM, 0.95)


@pytest.mark.parametrize(
    ("damage", "overrides", "cause"),
    [
        (lambda data: data[: len(data) // 2], [], "corrupt"),
        (lambda data: b"", [], "corrupt"),
        (lambda data: b"[" * 100_000, [], "corrupt"),
        (lambda data: b"\xff\x00" * 50, [], "corrupt"),
        (lambda data: data.replace(b"0.95", b"0.96"), [], "checksum"),
        (lambda data: data.replace(b'"format": 1', b'"format": 2'), [], "another release"),
        (bytes, ["controller.setpoint.cb=1"], "edited: controller.setpoint"),
        (bytes, ["controller.restart.max_age=0.000001 s"], "stale"),
    ],
)
def test_a_bad_file_is_kept_aside_and_reported(tmp_path, damage, overrides, cause):
    path = saved_file(tmp_path)
    path.write_bytes(content := damage(path.read_bytes()))
    start, (block,), (entry, *_) = load(tmp_path, *overrides)
    assert (start, block.value("mode")) == (Start.STATE_REJECTED, AUTO if overrides else FAIL_SAFE)
    assert cause in entry["cause"]
    assert Path(entry["kept_as"]).read_bytes() == content


@pytest.mark.parametrize(("age", "words"), [(7200, "2 h ago"), (-7200, "2 h ahead")])
def test_a_stale_state_keeps_the_orders_and_drops_the_estimate(tmp_path, age, words):
    saved_file(tmp_path, age=age, mode=MANUAL)
    _, (block,), logs = load(tmp_path)
    assert words in logs[0]["cause"]
    assert (block.value("mode"), block.value("sp.cb")) == (MANUAL, 0.95)
    assert "the estimate: it is too old" in dropped(logs)


def test_an_estimate_outlives_a_change_of_observer(tmp_path):
    before = json.loads(saved_file(tmp_path).read_text())["loops"][0]["estimator"]["x"]
    _, (block,), _ = load(tmp_path, "controller.observer={kind='ekf'}")
    assert block.value("estimate.ca") == before[0]


@pytest.mark.parametrize(
    ("edit", "law", "said"),
    [
        ("controller.alternatives=[{kind='nmpc'}, {kind='pid'}]", 2, ""),
        ("controller.alternatives=[{kind='nmpc'}]", 0, "law = pid: the scenario does not list it"),
        (
            "controller.law={kind='nmpc'}",
            0,
            "law = pid: you have edited this value in the scenario",
        ),
    ],
)
def test_the_selected_law_is_kept_by_its_name(tmp_path, edit, law, said):
    two = "controller.alternatives=[{kind='pid'}]"
    saved_file(tmp_path, two, law=1)
    _, (block,), logs = load(tmp_path, two, edit)
    assert block.value("law") == law
    assert said in dropped(logs)


def test_another_plant_keeps_only_the_mode(tmp_path):
    saved_file(tmp_path, mode=FAIL_SAFE)
    _, (block,), logs = load(tmp_path, name="isothermal-2dof")
    assert (block.value("mode"), block.time) == (FAIL_SAFE, 0)
    assert dropped(logs) == "all but the mode: it was saved for the model van-de-vusse"


def test_a_new_loop_starts_cold_beside_one_that_is_kept(tmp_path):
    saved_file(tmp_path, mode=MANUAL)
    _, blocks, _ = load(tmp_path, loops=2)
    shown = [(block.value("mode"), block.value("sp.cb")) for block in blocks]
    assert shown == [(MANUAL, 0.95), (AUTO, 0.9)]


@pytest.mark.parametrize("name", STORED_STATES)
def test_a_stale_file_of_format_1_keeps_its_tuning(tmp_path, name):
    shutil.copy(STORED / name, tmp_path / FILE_NAME)
    stale = "controller.restart.max_age=1 s"
    start, (block,), _ = load(tmp_path, stale, name=STORED / "scenario-format-1.toml")
    assert (start, block.value(LAYER), block.value("sp.cb")) == (Start.STATE_REJECTED, 0.1, 0.95)


@pytest.mark.parametrize("name", STORED_STATES)
def test_a_file_of_format_1_still_gives_a_warm_start(tmp_path, name):
    shutil.copy(STORED / name, tmp_path / FILE_NAME)
    rig = Rig(STORED / "scenario-format-1.toml")
    start, (rig.block,), _ = load(tmp_path, name=STORED / "scenario-format-1.toml")
    rig.operate(mode=AUTO)
    rig.skip(101)
    rig.scan(5000)
    assert (start, rig["tuning.seom-smc.boundary_layer"]) == (Start.WARM, 0.1)
    assert rig["pv.cb"] == pytest.approx(0.95, abs=1e-3)


@posix_only
def test_a_corrupt_file_and_then_a_full_disk_do_not_stop_the_controller(bench):
    state = bench.folder / "state"
    state.mkdir()
    (state / FILE_NAME).write_text("{")
    (state / FILE_NAME).with_suffix(".tmp").symlink_to("/dev/full")
    cold = sets("controller.restart.cold_mode=fail-safe")
    up = bench.run("up", "--protocol", "modbus", "--state-dir", state, *cold, *PATIENT)
    bench.wait_until_ready()
    controller = bench.tag_client("controller")
    assert (controller["start"], controller["actual_mode"]) == (Start.STATE_REJECTED, FAIL_SAFE)
    controller["mode"] = AUTO
    controller.wait_for("actual_mode", AUTO)
    controller.wait_for("retain.failing", True)
    assert [entry["cause"] for entry in up.wait_for_log("cannot retain state")] == [
        "No space left on device"
    ]
    (state / FILE_NAME).with_suffix(".tmp").unlink()
    controller.wait_for("retain.failing", False)
    assert json.loads((state / FILE_NAME).read_text())["loops"][0]["mode"] == AUTO


@pytest.mark.slow
@posix_only
def test_a_disk_that_hangs_holds_up_neither_the_scan_nor_the_stop(bench):
    state = bench.folder / "state"
    state.mkdir()
    os.mkfifo((state / FILE_NAME).with_suffix(".tmp"))  # opening it waits for a reader
    up = bench.run("up", "--protocol", "modbus", "--state-dir", state, *PATIENT)
    controller = bench.tag_client("controller")
    controller.wait_for("retain.failing", True)
    controller.wait_for("actual_mode", FAIL_SAFE)
    controller["mode"] = AUTO
    controller.wait_for("actual_mode", AUTO)
    supervisor = up.service_pids["controller"]
    os.kill(supervisor, signal.SIGTERM)
    up.wait()
    assert "the controller ended with status 0" in up.stderr
