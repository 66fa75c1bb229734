"""One entry is all that a protocol needs, for its keys, for `check` and for the scan."""

import json
import socketserver
import subprocess
import sys
import threading

import pytest

from cstr_hil import protocols
from cstr_hil.practice.tank import Tank
from tests.field import json_lines
from tests.field.test_rigs import MODBUS, OPCUA, PATIENT, SPEED, assert_settles
from tests.live.harness import sets
from tests.peers.outside import ROOT

LINK = (
    "controller.link={"
    "pv.ca={member='analyser', raw_range=[0, 27648], range=[0, 2]}, "
    "pv.temperature={member='temperature', offset=273.15}, "
    "mv.feed={member='feed', type='whole', raw_range=[0, 27648], range=[0, 10]}, "
    "heartbeat={member='heartbeat'}}"
)


class TankHandler(socketserver.StreamRequestHandler):
    def handle(self):
        tank = self.server.tank
        for line in self.rfile:
            tank.advance()
            tank.feed = json.loads(line).get("feed", tank.feed)
            members = ("analyser", "temperature", "feed", "heartbeat")
            self.wfile.write(f"{json.dumps({m: getattr(tank, m) for m in members})}\n".encode())


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setattr(protocols, "PROTOCOLS", [*protocols.PROTOCOLS, json_lines.ENTRY])
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), TankHandler) as server:
        server.daemon_threads = True
        server.tank, server.url = Tank(speed=SPEED), f"jsonl://127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.slow
def test_the_loop_closes(bench, rig):
    arguments = "controller", MODBUS, "--plant", rig.url, *sets(LINK, *PATIENT, f"speed={SPEED}")
    environment = {"PYTHONPATH": str(ROOT)}
    bench.start(*arguments, env=environment, module=json_lines.__name__).wait_until_listening()
    assert_settles(rig, bench.tag_client("controller", MODBUS))
    assert type(rig.tank.feed) is int


def test_check_probes_it(cli, rig):
    shown = cli("check", MODBUS, "--plant", rig.url, *sets(LINK, *PATIENT)).out
    assert "analyser" in shown
    assert shown.endswith("\nok\n")


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("member=absent", "does not fit the scenario at pv.ca"),
        ("member=5", "controller.link.pv.ca.member: must be text"),
        ("membre=analyser", "controller.link.pv.ca: unknown key 'membre'; did you mean 'member'"),
        ("type=int16", "controller.link.pv.ca.type: unknown value 'int16'"),
    ],
)
def test_a_mistake_in_its_keys_is_named(cli, rig, mistake, cause):
    overrides = sets(LINK, f"controller.link.pv.ca.{mistake}")
    assert cause in cli("check", MODBUS, "--plant", rig.url, *overrides, status=2).err


def test_bindings_for_one_protocol_are_refused_on_another(cli, rig):
    assert "pv.ca needs a member" in cli("check", OPCUA, "--plant", rig.url, status=2).err
    assert "needs a member" in cli("check", "vdv-seom", "--plant", rig.url, status=2).err
    overrides = sets(LINK, "controller.link.pv.ca.type=whole")
    url = rig.url.replace("jsonl", "modbus")
    refused = cli("check", MODBUS, "--plant", url, *overrides, status=2)
    assert "pv.ca.type: unknown value 'whole'" in refused.err


def test_the_entries_load_no_protocols_library():
    code = "import sys, cstr_hil.protocols; print({'asyncua', 'pymodbus'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
