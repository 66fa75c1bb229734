"""`cstr-hil test --external`, with PLCs that are pymodbus and asyncua clients."""

import asyncio
import re
import signal
import time
from contextlib import suppress
from itertools import pairwise
from xml.etree import ElementTree

from asyncua import Client, ua

from tests.acceptance.lag import write_scenario
from tests.live.harness import posix_only, wait_for

# However late a PLC is, the lag is then at the setpoint.
TEXT = """
until = "90 s"
speed = 30
controller = {{ sample_time = "0.5 s", setpoint.x = {} }}
events = [{{ at = "5 s", scale = {{ "controller.setpoint.x" = 2 }}, pause = "0.5 s" }}]
"""
SETTLES = "tag='state.x', from='88 s', tolerance=0.05"
PATIENT = ("--external", "--silence", "100 s", "--wait", "100 s")
CYCLE = 0.02


def scenarios(bench, count=1):
    entries = SETTLES, "tag='state.x', to='0 s', low=0, high=0"
    return [
        write_scenario(bench.folder, f"s{n}", TEXT.format(n + 1), *entries) for n in range(count)
    ]


def drive(command, *loops, gain=(1.0, 1.0), until=lambda: False):
    """Feedforward alone: u = setpoint. Gives each (time, speed) that the first loop showed."""
    seen = []
    while command.process.poll() is None and not until():
        try:
            for plant, factor in zip(loops, gain, strict=False):
                plant["mv.u"] = factor * plant["sp.x"]
            seen.append((loops[0]["time"], loops[0]["actual_speed"]))
        except Exception:  # the test is over, and the plant has gone
            break
        time.sleep(CYCLE)
    return seen


def test_a_plc_stays_connected_through_resets_and_pauses_and_passes(bench):
    paths = scenarios(bench, 2)
    command = bench.run("test", *paths, *PATIENT, "--junit", "j.xml", "--report", "r.html")
    plant = bench.tag_client("plant", paths[0])
    assert [plant.write(tag, 1) != 0 for tag in ("reset", "speed", "sensor.x.bias")] == [True] * 3
    seen = drive(command, plant)
    assert command.wait() == 0, command.stdout
    assert command.stdout.endswith("\n4 passed\n")
    assert "Controller: an external PLC" in command.stdout
    times = [at for at, _ in seen]
    assert sum(later < earlier for earlier, later in pairwise(times)) == 1
    assert (5.0, 0.0) in seen
    assert "s1.toml (2 of 2): 50 %" in command.stderr
    cycles, mean, jitter, longest = map(
        float, re.search(r"\ns0.toml +(\d.*)", command.stdout)[1].split()
    )
    assert 0 < cycles < len(seen)
    assert 0.9e3 * CYCLE < mean <= longest
    assert 0 < jitter < longest
    assert (
        ElementTree.parse(bench.folder / "j.xml").find(".//property[@name='cycle_jitter_s']")
        is not None
    )


def test_a_class_is_graded_loop_by_loop(bench):
    (path,) = scenarios(bench)
    command = bench.run("test", path, *PATIENT, "--set", "loops=2")
    drive(command, *(bench.tag_client("plant", path, unit=n) for n in (1, 2)), gain=(1.0, 0.9))
    assert command.wait() == 1
    assert re.search(r"loop 2\n.*\nFAIL +e1 .* 1\.8 ", command.stdout)
    assert re.search(r"\n1 +2 of 2\n2 +1 of 2\n", command.stdout)


async def test_a_plc_on_opc_ua_passes(bench):
    command = await asyncio.to_thread(bench.run, "test", *scenarios(bench), *PATIENT)
    client = Client(bench.url("plant", "opcua"), timeout=60)
    await client.connect()
    setpoint, output = (client.get_node(f"ns=2;s={tag}") for tag in ("sp.x", "mv.u"))
    with suppress(ConnectionError, TimeoutError, ua.UaError):  # the plant goes when it is done
        while command.process.poll() is None:
            await output.write_value(await setpoint.read_value(), ua.VariantType.Double)
            await asyncio.sleep(CYCLE)
    client.disconnect_socket()
    assert await asyncio.to_thread(command.wait) == 0, command.stdout


def test_no_plc_is_a_failure_after_the_wait(bench):
    command = bench.start(
        "test", *scenarios(bench, 2), "--external", "--wait", "1 s", "--silence", "0.2 s"
    )
    assert command.wait() == 1
    assert "no PLC wrote mv.u within 1 s" in command.stdout
    assert command.stdout.endswith("\nFAILED: 2 failed, 4 could not be judged\n")


def test_a_plc_that_stops_fails_although_the_plant_stays_in_its_band(bench):
    (path,) = scenarios(bench)
    longer = "--set", "until=10 h", "--set", "expect.1.from=0 s", "--set", "expect.1.tolerance=9"
    command = bench.run("test", path, *PATIENT, "--silence", "1 s", *longer)
    plant = bench.tag_client("plant", path)
    drive(command, plant, until=lambda: plant["time"] > 10)
    assert command.wait() == 1
    assert re.search(
        r"FAIL +the run .* the PLC stopped: .* mv\.u for 1 s; .*\nERROR +e1", command.stdout
    )


@posix_only
def test_ctrl_c_gives_no_verdict_and_no_file(bench):
    command = bench.run("test", *scenarios(bench), *PATIENT, "--junit", "j.xml")
    wait_for(lambda: "Waiting" in command.stdout)
    assert command.stop(signal.SIGINT) != 0
    assert "passed" not in command.stdout
    assert not list(bench.folder.glob("*j.xml*"))


def test_what_a_plc_cannot_show_is_refused_at_once(cli, tmp_path):
    path = write_scenario(tmp_path, "s", TEXT.format(1), "tag='estimate.x', low=0")
    assert 'add only = "offline"' in cli("test", path, "--external", status=2).err
    other = write_scenario(tmp_path, "s", TEXT.format(1), SETTLES)
    assert "two commands" in cli("test", other, "vdv-seom-suite", "--external", status=2).err
