"""A small plant of tags, a server for it in a thread, and a client on a bare socket."""

import asyncio
import socket
import struct
import threading

from cstr_core.formats.settings import validate
from cstr_core.model.variables import Variable
from cstr_core.tags.binding import Binding
from cstr_core.tags.device import Device, Listener
from cstr_core.tags.field import field_tags
from cstr_core.tags.link import LinkPlan
from cstr_core.tags.table import MAP_VERSION, TEST_FLOAT, Tag, TagTable, TagType
from modbus_config.server.server import ModbusServer
from modbus_config.settings import ModbusSettings
from tests.links import PATIENCE, free_port

try:
    from uvloop import new_event_loop
except ImportError:
    from asyncio import new_event_loop


TAGS = TagTable(
    [
        *field_tags(
            [
                Variable(name="cb", unit="mol/L", low=0.0, high=5.0),
                Variable(name="temperature", unit="K", low=250.0, high=500.0),
            ],
            [
                Variable(name="flow", unit="1/h", low=0.0, high=0.6),
                Variable(name="heat", unit="kW", low=-100.0, high=100.0),
            ],
        ),
        Tag("state.cb", 60, "The truth"),
        Tag("mode", 20, "Mode", TagType.CHOICE, writable=True, choices=("manual", "auto", "safe")),
        Tag("sp.cb", 21, "Setpoint", writable=True, low=0.0, high=2.0),
        Tag("pause", 0, "Pause", TagType.FLAG, writable=True),
        Tag("reset", 1, "Reset", TagType.FLAG, writable=True),
        Tag("hold", 9, "Hold", TagType.FLAG, writable=True),
        Tag("running", 2, "Running", TagType.FLAG),
    ]
)
START = {
    "map_version": MAP_VERSION,
    "test_float": TEST_FLOAT,
    "pv.cb": 1.25,
    "pv.temperature": 400.0,
    "running": 1.0,
}


def settings_of(**table):
    return validate(ModbusSettings, table, "modbus")


def plan_for(url, loops=1, bindings=None, reads=("pv.cb", "pv.temperature")):
    writes = (TAGS["mv.flow"], TAGS["mv.heat"])
    return LinkPlan(url, TAGS, tuple(TAGS[name] for name in reads), writes, loops, bindings)


def bindings(**changes):
    """Floats at input 100 and 102 and at holding 200 and 202, but for `changes`, by variable."""
    addresses = {"pv.cb": 100, "pv.temperature": 102, "mv.flow": 200, "mv.heat": 202}
    return {
        name: Binding(**{"address": address} | changes.get(name.split(".")[1], {}))
        for name, address in addresses.items()
    }


class Loop(Device):
    """A device that applies every write, after awaiting `before_write` if there is one."""

    def __init__(self, number):
        super().__init__(number, TAGS, [START.get(tag.name, 0.0) for tag in TAGS], self._take)
        self.writes = []
        self.before_write = None

    def set(self, changes):
        self.update([changes.get(t.name, old) for t, old in zip(TAGS, self.values, strict=True)])

    async def _take(self, changes, who):
        if self.before_write:
            await self.before_write()
        self.writes.append((dict(changes), who))
        self.set(changes)


class Rig:
    """A running server, on an event loop of its own."""

    def __init__(self, loops=1, service="plant", port=None, new_loop=new_event_loop, **table):
        self.loops = [Loop(number + 1) for number in range(loops)]
        self.device = self.loops[0]
        self.port = port or free_port()
        self.url = f"modbus://127.0.0.1:{self.port}"
        listener = Listener(service, "127.0.0.1", self.port)
        self.server = ModbusServer(self.loops, listener, settings_of(**table))
        self.event_loop = new_loop()
        self.crashes = []
        self.event_loop.set_exception_handler(lambda _, context: self.crashes.append(context))
        self._thread = threading.Thread(target=self.event_loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self.run(self.server.start())
        except BaseException:
            self.close()
            raise

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.event_loop).result(PATIENCE)

    def hold_writes(self, device=None):
        """Suspend writes. Gives an event that is set when one waits, and what releases them."""
        waiting, gate = threading.Event(), asyncio.Event()

        async def wait():
            waiting.set()
            await gate.wait()

        (device or self.device).before_write = wait
        return waiting, lambda: self.event_loop.call_soon_threadsafe(gate.set)

    def close(self):
        if self.event_loop.is_closed():
            return
        self.run(self.server.stop())
        self.event_loop.call_soon_threadsafe(self.event_loop.stop)
        self._thread.join()
        self.event_loop.close()
        assert not self.crashes


def frame(pdu, unit=1, transaction=1):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


def read_pdu(function, address, count):
    return struct.pack(">BHH", function, address, count)


def write_pdu(address, data):
    return struct.pack(">BHHB", 16, address, len(data) // 2, len(data)) + data


def floats(*values):
    return struct.pack(f">{len(values)}f", *values)


class Client:
    """Modbus TCP by hand."""

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._stream = self.socket.makefile("rb")

    def receive(self):
        """The next reply's transaction, unit and PDU."""
        transaction, protocol, length, unit = struct.unpack(">HHHB", self._stream.read(7))
        assert protocol == 0
        return transaction, unit, self._stream.read(length - 1)

    def ask(self, pdu, unit=1):
        self.socket.sendall(frame(pdu, unit, 0x1234))
        transaction, answered_unit, reply = self.receive()
        assert (transaction, answered_unit) == (0x1234, unit)
        return reply

    def registers(self, function, address, count, unit=1):
        reply = self.ask(read_pdu(function, address, count), unit)
        assert reply[:2] == bytes([function, 2 * count]), reply
        return reply[2:]

    def was_closed(self):
        try:
            return self._stream.read(1) == b""
        except ConnectionError:
            return True

    def close(self):
        self._stream.close()
        self.socket.close()
