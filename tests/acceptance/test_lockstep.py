"""`cstr-hil test --external --lockstep`, and a plant that falls behind its clock."""

import os
import re
import signal
import time
from contextlib import suppress
from xml.etree import ElementTree

from tests.acceptance.lag import MODEL, write_scenario
from tests.live.harness import posix_only

PATIENT = "--external", "--silence", "100 s", "--wait", "100 s"
TEXT = """
until = "8 s"
plant.step = "0.25 s"
controller = { sample_time = "1 s", manual = { u = 0, v = 0 }, mode = "manual" }
events = [
    { at = "2 s", pause = "1 h" },
    { at = "5 s", set = { "controller.manual.u" = 2, "controller.manual.v" = 1 } },
]
"""
RULES = (
    "when='time >= 3', then='mv.u == 2 and mv.v == 1', within='2 s', for='3 s'",
    "when='time >= 3', then='mv.u == 2', within='1.5 s'",
    "always='mv.u == 2 * mv.v'",
    "in_order=['time >= 5', 'mv.u > 0', 'pv.x > 1']",
    "tag='mv.u', from='5 s', low=2",
)


def two_valves(bench, name="s", text=TEXT, rules=RULES):
    path = write_scenario(bench.folder, name, text, *rules)
    second = "inputs.v = { low = 0, high = 1, initial = 0, safe = 0 }"
    (bench.folder / "lag.toml").write_text(f"{MODEL.replace('u - x', 'u - x + 0 * v')}{second}")
    return path


def scan(plant):
    """What the scenario's own controller does, in a request for each output."""
    now = plant["time"]
    plant["mv.u"] = 2 * (now >= 5)
    plant["mv.v"] = 1 * (now >= 5)
    return now


def verdict_rows(shown):
    return re.findall(r"(?m)^(?:pass|FAIL|ERROR|INVALID) +e\d.*", shown)


def freeze(command, seconds):
    os.kill(command.pid, signal.SIGSTOP)
    time.sleep(seconds)
    os.kill(command.pid, signal.SIGCONT)


def test_each_loop_goes_at_its_own_pace_and_gets_the_offline_verdicts(bench, cli):
    paths = two_valves(bench, "a"), two_valves(bench, "b")
    offline = verdict_rows(cli("test", *paths, status=1).out)
    assert [row.split()[0] for row in offline] == ["pass", "FAIL", "pass", "pass", "pass"] * 2
    command = bench.run("test", *paths, *PATIENT, "--lockstep", "--set", "loops=2")
    for unit in (2, 1):
        plant = bench.tag_client("plant", paths[0], unit=unit)
        for _ in range(3):
            plant["mv.u"] = 7  # no whole cycle, so no sample and no command
        assert [scan(plant) for _ in range(18)] == [*range(9)] * 2
    assert command.wait() == 1
    assert verdict_rows(command.stdout) == offline * 2


def test_an_event_that_comes_only_after_the_end_is_an_error(bench):
    text = "until = '8 s'\nevents = [{ when = 'time > 8', set = { 'plant.input_offset.u' = 1 } }]"
    path = two_valves(bench, text=text, rules=RULES[:1])
    command = bench.run("test", path, *PATIENT, "--lockstep")
    plant = bench.tag_client("plant", path)
    for _ in range(9):
        scan(plant)
    assert command.wait() == 1
    assert command.stdout.endswith("\nFAILED: 1 could not be judged, 1 passed\n")


def test_a_plc_that_leaves_out_one_output_has_stopped(bench):
    path = two_valves(bench)
    command = bench.run("test", path, path, *PATIENT, "--lockstep", "--silence", "2 s")
    plant = bench.tag_client("plant", path)
    assert [scan(plant) for _ in range(2)] == [0, 1]
    with suppress(Exception):  # the plant goes when it is done
        while command.process.poll() is None:
            plant["mv.u"] = 0
            time.sleep(0.1)
    assert command.wait() == 1
    assert "the PLC stopped: by 2 s it had not written mv.v for 2 s" in command.stdout
    assert command.stdout.endswith("\nFAILED: 2 failed, 10 could not be judged\n")


def test_lockstep_needs_an_external_plc(cli):
    assert "add --external" in cli("test", "vdv-seom-suite", "--lockstep", status=2).err


@posix_only
def test_in_lockstep_a_stall_is_harmless_unless_the_plc_gives_up(bench):
    path = two_valves(bench, rules=RULES[:1])
    command = bench.run("test", path, path, path, *PATIENT, "--lockstep", "--silence", "1 s")
    plant = bench.tag_client("plant", path)
    for count in (4, 9):
        for _ in range(count):
            scan(plant)
        freeze(command, 1.5)
    assert command.wait() == 3, command.stdout
    assert command.stdout.endswith("\nINVALID RUN: 4 invalid, 1 passed\n")


@posix_only
def test_a_stalled_plant_makes_the_run_invalid_everywhere(bench):
    path = two_valves(bench, text='until = "60 s"\nspeed = 20')
    command = bench.run("test", path, *PATIENT, "--junit", "j.xml", "--report", "r.html")
    plant = bench.tag_client("plant", path)
    while scan(plant) < 1:
        time.sleep(0.01)
    freeze(command, 1.5)
    with suppress(Exception):  # the plant goes when it is done
        while command.process.poll() is None:
            scan(plant)
            time.sleep(0.01)
    assert command.wait() == 3
    assert command.stdout.endswith("\nINVALID RUN: 6 invalid\n")
    assert re.search(r"the plant fell \S+ s behind its clock", command.stdout)
    assert "FAIL" not in command.stdout
    assert "<h1>Acceptance test: INVALID RUN" in (bench.folder / "r.html").read_text("utf-8")
    root = ElementTree.parse(bench.folder / "j.xml").getroot()
    assert (root.get("failures"), root.get("errors")) == ("0", "6")
    assert {error.get("type") for error in root.iter("error")} == {"invalid run"}
