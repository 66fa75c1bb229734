"""Somebody else's plant, which notes every write, and a controller's process that runs it.

A heater warms a block. Input registers 0 and 2 hold the temperature and the heater's true power,
and holding register 0 its command, all as float32. Holding register 4 is a fan, which does nothing.
The plant's watchdog acts when a test says so.
"""

import contextlib
import json
import os
import signal
import socketserver
import struct
import threading
import time
import urllib.error
import urllib.request

from tests.live.harness import PATIENCE, http_get, sets, wait_for

READ, WRITE = 4, 16
GRACE = 3.0
MODEL = """
format = 1
name = "heater"
time_unit = "s"
measured = ["warmth"]
states.warmth = { unit = "K", low = -10, high = 110, initial = 40 }
inputs.power = { unit = "%", low = 0, high = 100, initial = 40, safe = 0 }
equations.warmth = "(power - warmth) / 2"
"""
LINK = (
    "{ timeout = '20 s', pv.warmth = { table = 'input', address = 0 }, "
    "mv.power = { table = 'holding', address = 0 } }"
)
SCENARIO = f"""
format = 1
rehearse = false
plant.model = "heater.toml"

[controller]
sample_time = "50 ms"
setpoint.warmth = 40
law = {{ kind = "pid", gain.warmth = 1, integral_time.warmth = 2 }}
fail_safe.grace = "{GRACE} s"
link = {LINK}
"""
FEEDBACK = "controller.link.applied.power={table='input', address=2}"
_http = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Heater(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.url = f"modbus://127.0.0.1:{self.server_address[1]}"
        self.command = self.warmth = 40.0
        self.fan, self.written_last = 0.0, None
        self.stuck_at = None
        self.refuses = False
        self.writes, self.written_at = [], time.monotonic()
        self.before_reply = {}  # by function: called once, when the reply is ready to be sent
        self._stepped = time.monotonic()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)

    @property
    def power(self):
        return self.command if self.stuck_at is None else self.stuck_at

    def wait_unwritten(self, seconds):
        wait_for(lambda: time.monotonic() - self.written_at > seconds, "the silence")

    def next_writes(self, count=10, since=None):
        since = len(self.writes) if since is None else since
        wait_for(lambda: len(self.writes) >= since + count, "writes")
        return self.writes[since : since + count]

    def answer(self, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        now = time.monotonic()
        self.warmth += (self.power - self.warmth) * min((now - self._stepped) / 2, 1)
        self._stepped = now
        if function == WRITE and self.refuses:
            return bytes([function | 128, 4])
        if function == WRITE:
            self.written_last = "fan" if address else "power"
            if address:
                (self.fan,) = struct.unpack(">f", request[6:])
                return request[:5]
            (self.command,) = struct.unpack(">f", request[6:])
            self.writes.append(self.command)
            self.written_at = now
            return request[:5]
        values = [self.warmth, self.power] if function == READ else [self.command, 0, self.fan]
        data = struct.pack(f">{len(values)}f", *values)[2 * address : 2 * (address + count)]
        is_there = len(data) == 2 * count
        return bytes([function, len(data)]) + data if is_there else bytes([function | 128, 2])


class _Connection(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(OSError):
            while len(head := self.rfile.read(7)) == 7:
                request = self.rfile.read(int.from_bytes(head[4:6]) - 1)
                reply = self.server.answer(request)
                self.server.before_reply.pop(request[0], lambda: None)()
                self.wfile.write(head[:4] + struct.pack(">HB", len(reply) + 1, head[6]) + reply)


class Controller:
    """`cstr-hil controller` on a heater, with its tags through the JSON API."""

    def __init__(self, bench, heater, *overrides, flags=()):
        (bench.folder / "heater.toml").write_text(MODEL)
        (bench.folder / "scenario.toml").write_text(SCENARIO)
        arguments = ["scenario.toml", "--plant", heater.url, *sets(*overrides), *flags]
        self.process = bench.run("controller", *arguments)
        self._url = f"{bench.url('controller', 'http')}/api/v1/loops/1/values"
        self.wait_for("scan.running", True)

    @property
    def values(self):
        return json.loads(http_get(self._url)[1])["values"]

    def __getitem__(self, name):
        return self.values[name]

    def wait_for(self, name, *wanted):
        wait_for(lambda: self[name] in wanted, f"{name} to be one of {wanted}")

    def write(self, changes, patience=PATIENCE):
        body, headers = json.dumps(changes).encode(), {"Content-Type": "application/json"}
        request = urllib.request.Request(self._url, body, headers, method="PATCH")
        with _http.open(request, timeout=patience) as reply:
            assert reply.status == 200

    def by_hand(self, heater, power):
        self.write({"mode": "manual", "manual.power": power, "acknowledge_all": True})
        wait_for(lambda: heater.next_writes(3) == [power] * 3, "the operator's value")

    def freeze(self):
        os.killpg(self.process.pid, signal.SIGSTOP)

    def thaw(self):
        os.killpg(self.process.pid, signal.SIGCONT)

    def dropped(self):
        return [entry["item"] for entry in self.process.logged("dropped from the retained state")]
