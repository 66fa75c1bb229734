"""Programs that are not ours: finding them, and running them beside a test."""

import contextlib
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.live.harness import wait_for

PEERS = Path(__file__).parent
ROOT = PEERS.parents[1]


def require(present, reason):
    """Skip the test without its peer, or fail it where CSTR_HIL_REQUIRE_PEERS=1."""
    if not present:
        (pytest.fail if os.environ.get("CSTR_HIL_REQUIRE_PEERS") == "1" else pytest.skip)(reason)


def program(name):
    require(shutil.which(name), f"{name} is not installed")
    return name


def node_script(name):
    require(
        (PEERS / "node_modules" / "node-opcua-server").is_dir(),
        "node-opcua is not installed: run `npm install --no-package-lock` in tests/peers",
    )
    return [program("node"), str(PEERS / name)]


def mbpoll(options, target, *values):
    """What it read, nothing after a write, or its error. Its references count from one."""
    command = [program("mbpoll"), "-1", "-o", "10", *options.split(), target, *values]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        return result.stderr
    return [float(text) for text in re.findall(r"^\[\d+\]:\s+(\S+)", result.stdout, re.M)]


def mbpoll_on_port(port, options, *values):
    return mbpoll(f"-p {port} {options}", "127.0.0.1", *values)


@contextlib.contextmanager
def running(command, log):
    """Gives a function for the program's output so far, which fails if the program has ended."""
    with log.open("w") as output:
        process = subprocess.Popen(
            [*map(str, command)], stdout=output, stderr=subprocess.STDOUT, cwd=ROOT
        )

    def printed():
        assert process.poll() is None, log.read_text()
        return log.read_text()

    try:
        yield printed
    finally:
        process.kill()
        process.wait()


class Tank:
    """One of the two foreign tanks, known only by what it prints."""

    def __init__(self, printed):
        self._printed = printed
        self.url = wait_for(self._lines, "the tank to listen")[0]["url"]

    @property
    def writes(self):
        return self._lines()[1:]

    def _lines(self):
        return [json.loads(line) for line in re.findall(r'^\{".*\}$', self._printed(), re.M)]


class PeerError(Exception):
    """What the peer's own library raised."""


class NodeClient:
    """Calls the commands of opcua_client.js."""

    def __init__(self, folder):
        self._process = subprocess.Popen(
            [*node_script("opcua_client.js"), folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __call__(self, *command):
        print(json.dumps(command), file=self._process.stdin, flush=True)
        for line in self._process.stdout:
            if line.startswith("reply "):
                reply = json.loads(line.removeprefix("reply "))
                if "error" in reply:
                    raise PeerError(reply["error"])
                return reply["result"]
            print(line, end="")
        raise AssertionError("the client has ended")

    def close(self):
        self._process.kill()
        self._process.communicate()
