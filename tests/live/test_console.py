"""No console, log or encoding holds up or ends a service."""

import contextlib
import os
import pty
import subprocess
import sys
import termios
from pathlib import Path

import pytest

from tests.live.harness import AUTO, PATIENT, wait_for
from tests.marks import slow


@contextlib.contextmanager
def full_pipe():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writing, b"\n")
    os.set_blocking(writing, True)
    yield writing
    os.close(reading)
    os.close(writing)


@contextlib.contextmanager
def paused_terminal():
    keyboard, terminal = pty.openpty()
    assert termios.tcgetattr(terminal)[0] & termios.IXON
    os.write(keyboard, b"\x13")  # Ctrl-S
    yield terminal
    os.close(keyboard)
    os.close(terminal)


@contextlib.contextmanager
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    yield writing
    os.close(writing)


def full_disk():
    return Path("/dev/full").open("w")


@pytest.mark.slow
@pytest.mark.parametrize("console", [full_pipe, paused_terminal, closed_pipe, full_disk])
def test_both_services_run_and_stop_whatever_becomes_of_their_console(bench, console):
    with console() as stream:
        both = {"stdout": stream, "stderr": stream}
        controls = ["controller", "--plant", bench.url("plant", "modbus")]
        processes = [bench.start(*words, *PATIENT, **both) for words in (controls, ["plant"])]
        bench.wait_until_ready()
        plant, controller = bench.tag_client("plant"), bench.tag_client("controller")
        for step in range(1, 20):  # each is a line for the log
            plant["parameter.d2"], controller["sp.cb"] = step, 0.9 + step / 1000
        plant.wait_for("time", lambda seconds: seconds > 120)  # past the first status line
        assert controller["actual_mode"] == AUTO
        assert [process.stop() for process in processes] == [0, 0]


@pytest.mark.parametrize("encoding", ["cp1250", *slow("cp1252", "cp437")])
@pytest.mark.parametrize("form", ["table", "csv"])
def test_tags_are_listed_in_any_code_page(encoding, form):
    listed = subprocess.check_output(
        [sys.executable, "-m", "cstr_hil", "tags", "exothermic-sitsmc", "--format", form],
        env=os.environ | {"PYTHONIOENCODING": encoding},
    )
    assert "parameter.damkohler" in listed.decode(encoding)


@pytest.mark.slow
def test_a_unit_that_the_code_page_lacks_does_not_end_the_controller(bench):
    arguments = ["up", "jacketed-mvpid", "--protocol", "modbus", *PATIENT]
    up = bench.run(*arguments, env={"PYTHONIOENCODING": "cp1250"})
    wait_for(lambda: "mol/m3" in up.stdout or up.process.poll() is not None, "a status line")
    assert up.stop() == 0
