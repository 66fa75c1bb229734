"""Devices and servers for the OPC UA tests."""

import asyncio
import contextlib
import functools
import threading

from asyncua import Client, ua

from cstr_core.runtime.access import User, Users, hash_password
from cstr_core.tags.device import Device, Listener
from cstr_core.tags.link import LinkPlan
from cstr_core.tags.table import (
    Alarm,
    AlarmState,
    Quality,
    Tag,
    TagTable,
    TagType,
    WriteRefusedError,
    choices_of,
)
from opcua_config.client.link import OpcUaLink
from opcua_config.node_ids import node_id
from opcua_config.server.server import OpcUaServer
from opcua_config.settings import OpcUaSettings
from tests.links import PATIENCE, free_port
from tests.live.harness import wait_for

TAGS = TagTable(
    [
        Tag("heartbeat", 0, "Counts up", TagType.COUNTER),
        Tag("time", 1, "Process time", unit="s"),
        Tag(
            "pv.cb",
            2,
            "Product <B> & its concentration",
            unit="mol/L",
            low=0,
            high=5,
            quality_tag="quality.cb",
            trended=True,
        ),
        Tag("quality.cb", 3, "Its quality", TagType.CHOICE, choices=choices_of(Quality)),
        Tag(
            "alarm.high",
            4,
            "cb is high",
            TagType.CHOICE,
            choices=choices_of(AlarmState),
            alarm=Alarm("ack.high", 700),
        ),
        Tag("mv.flow", 0, "Flow", unit="1/h", low=0, high=60.2, writable=True, cyclic=True),
        Tag("mv.heat", 1, "Jacket", unit="°C", low=-100, high=100, writable=True, cyclic=True),
        Tag("mode", 2, "Mode", TagType.CHOICE, choices=("manual", "auto"), writable=True),
        Tag("ack.high", 0, "Acknowledge", TagType.FLAG, writable=True),
    ]
)
START = {"pv.cb": 1.25, "mv.flow": 10.0}
PASSWORDS = {"shift": "pass-of-shift-é", "guest": "pass-of-guest"}


@functools.cache
def users():
    roles = {"shift": "operator", "guest": "viewer"}
    return Users(
        users={
            name: User(role=role, password_hash=hash_password(PASSWORDS[name]))
            for name, role in roles.items()
        }
    )


class Loop(Device):
    """A device that applies every write, and remembers it."""

    def __init__(self, number=1, tags=TAGS):
        super().__init__(number, tags, [START.get(tag.name, 0.0) for tag in tags], self._take)
        self.writes = []
        self.refusal = None

    def set(self, changes, stamp=None):
        pairs = zip(self.tags, self.values, strict=True)
        self.update([float(changes.get(tag.name, value)) for tag, value in pairs], stamp)

    async def _take(self, changes, who):
        if self.refusal:
            raise WriteRefusedError(self.refusal, "not now")
        self.writes.append((dict(changes), who))
        if changes.get("ack.high"):
            active = self.value("alarm.high") == AlarmState.UNACKNOWLEDGED
            changes = {"alarm.high": AlarmState.ACKNOWLEDGED if active else AlarmState.NORMAL}
        self.set(changes)


class Background:
    """An event loop in a thread, so that tests can make blocking calls to what runs on it."""

    def __init__(self):
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(PATIENCE)

    def call(self, function, *arguments):
        async def call():
            return function(*arguments)

        return self.run(call())

    def close(self):
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


class Served:
    def __init__(self, background, loops=1, settings=None, tags=TAGS, **listener):
        self.background = background
        self.loops = [Loop(number, tags) for number in range(1, loops + 1)]
        self.device = self.loops[0]
        listener = {"service": "controller", "host": "127.0.0.1", "port": free_port()} | listener
        self.port = listener["port"]
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.server = OpcUaServer(
            self.loops, Listener(**listener), OpcUaSettings(**(settings or {}))
        )

    def start(self):
        self.background.run(self.server.start())
        return self

    def stop(self):
        self.background.run(self.server.stop())

    def set(self, changes, stamp=None, loop=1):
        self.background.call(self.loops[loop - 1].set, changes, stamp)


def client_of(url, user=None, password=None):
    client = Client(url, timeout=PATIENCE, watchdog_intervall=PATIENCE)
    if user:
        client.set_user(user)
        client.set_password(password or PASSWORDS[user])
    return client


def node(name, loop=1):
    return ua.NodeId.from_string(node_id(name, loop))


async def write(client, *items):
    """The status names from one Write of (node, DataValue or Variant) pairs."""
    values = [
        ua.WriteValue(
            target,
            ua.AttributeIds.Value,
            Value=value if isinstance(value, ua.DataValue) else ua.DataValue(value),
        )
        for target, value in items
    ]
    return [status.name for status in await client.uaclient.write(ua.WriteParameters(values))]


def plan_for(url, loops=1, bindings=None, reads=("pv.cb", "time"), writes=("mv.flow", "mv.heat")):
    chosen = [tuple(TAGS[name] for name in names) for names in (reads, writes)]
    return LinkPlan(url, TAGS, *chosen, loops, bindings)


def link_to(plan, state_dir=None, **settings):
    return contextlib.closing(OpcUaLink(plan, OpcUaSettings(**settings), state_dir))


async def eventually(condition):
    return await asyncio.to_thread(wait_for, condition)


class Proxy:
    """A TCP relay whose present connections can be stalled, as by a cable that is pulled."""

    def __init__(self, background, target_port):
        self._background = background
        self.target_port = target_port
        self._gates = []
        self._writers = []
        self._tasks = []
        self.sent = bytearray()
        self._server = background.run(asyncio.start_server(self._accept, "127.0.0.1", 0))
        self.url = f"opc.tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    @property
    def connections(self):
        return len(self._gates)

    def _accept(self, reader, writer):
        self._writers.append(writer)
        self._tasks.append(asyncio.create_task(self._relay(reader, writer)))

    async def _relay(self, reader, writer):
        gate = asyncio.Event()
        gate.set()
        self._gates.append(gate)
        with contextlib.suppress(OSError), contextlib.closing(writer):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
            self._writers.append(far_writer)
            await asyncio.gather(
                self._pump(reader, far_writer, gate, self.sent),
                self._pump(far_reader, writer, gate, bytearray()),
            )

    async def _pump(self, reader, writer, gate, record):
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                record += data
                await gate.wait()
                writer.write(data)
        await gate.wait()
        writer.close()

    def stall(self):
        self._background.call(lambda: [gate.clear() for gate in self._gates])

    def cut(self):
        self._background.call(lambda: [writer.transport.abort() for writer in self._writers])

    def resume(self):
        self._background.call(lambda: [gate.set() for gate in self._gates])

    def close(self):
        async def close():
            self._server.close()
            for writer in self._writers:
                writer.transport.abort()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

        self._background.run(close())
