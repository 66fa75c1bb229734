"""Both services' HTTP servers in this process, over a real reactor and a real loop block."""

import asyncio
import socket
from contextlib import AsyncExitStack
from functools import cache
from typing import NamedTuple

import aiohttp

from controller_service.loop.sample import Sample
from controller_service.supervisor.alarms import ServiceAlarms
from controller_service.supervisor.health import Health
from controller_service.supervisor.tags import (
    HEALTH,
    LoopStatus,
    controller_sources,
    controller_tags,
)
from cstr_core.runtime.access import User, Users, hash_password
from cstr_core.tags.device import Device, Listener
from cstr_hil.scenario.scenario import open_scenario
from cstr_hil.web.logins import basic_header
from cstr_hil.web.server import WebServer

PASSWORDS = {"shift": "pässword: of shift", "guest": "password of guest"}
VALUES = "/api/v1/loops/1/values"
PLANT_VALUES = "/api/v1/plant/loops/1/values"
_USUAL = (
    "loops=2",
    'controller.alternatives=[{kind="pid"}]',
    "controller.alarms.cb={low=0.5, high=1.5}",
    'access.host_names=["Rig.example.org"]',
)


@cache
def scenario_of(name="vdv-seom", overrides=_USUAL):
    return open_scenario(name, overrides)


@cache
def users_with(**roles):
    return Users(
        users={
            name: User(role=role, password_hash=hash_password(PASSWORDS[name]))
            for name, role in (roles or {"shift": "operator", "guest": "viewer"}).items()
        }
    )


def login(user, password=None):
    return {"Authorization": basic_header(user, password or PASSWORDS[user])}


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.01)


class Loop:
    """A reactor and its controller, which move only when `run` says so."""

    def __init__(self, scenario, number):
        self.reactor, self.block = scenario.reactor(number), scenario.block()
        self.health, self.alarms = Health(0.02), ServiceAlarms()
        self.health.running = True
        self._sample_time = scenario.sample_time
        tags = controller_tags(scenario.loop_config)
        self.controller = Device(number, tags, [], self._write_to(self.block))
        self.plant = Device(number, self.reactor.tags, [], self._write_to(self.reactor))
        self._inputs = [f"mv.{name}" for name in scenario.model.input_index]
        self.run(2)

    def _write_to(self, target):
        async def write(changes, who):
            target.write(changes)
            self.show()

        return write

    def run(self, samples, **conditions):
        reactor = self.reactor
        for _ in range(samples):
            measured = list(reactor.measured), list(reactor.qualities)
            sample = Sample(
                reactor.time, self._sample_time, *measured, reactor.applied, **conditions
            )
            if outputs := self.block.step(sample):
                reactor.write(dict(zip(self._inputs, outputs, strict=True)))
            reactor.advance()
        self.show()

    def show(self):
        self.plant.update(self.reactor.values())
        status = LoopStatus(
            self.block.values(), HEALTH.values(self.health), 1.0, self.alarms.states
        )
        self.controller.update(controller_sources(self.block.config).read(status))


class Answer(NamedTuple):
    status: int
    body: object
    headers: object


class WebSite:
    """One service's HTTP server, and a client of it."""

    ready = healthy = True

    def __init__(self, name, devices, scenario, users, client, plant_http=None):
        self.devices = devices
        self._client = client
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        listener = Listener(name, "127.0.0.1", self.port, users)
        self._arguments = (listener, scenario, plant_http, [])
        self.server = None

    async def start(self):
        self.server = WebServer(self, *self._arguments)
        await self.server.start()

    async def stop(self):
        if self.server:
            await self.server.stop()
        self.server = None

    async def ask(self, method, path, headers=None, **body):
        async with self._client.request(method, self.url + path, headers=headers, **body) as reply:
            is_json = reply.content_type == "application/json"
            content = await (reply.json() if is_json else reply.read())
            return Answer(reply.status, content, reply.headers)

    async def get(self, path, headers=None):
        return await self.ask("GET", path, headers)

    async def write(self, changes, headers=None, path=VALUES):
        return await self.ask("PATCH", path, headers, json=changes)


class Rig(AsyncExitStack):
    async def start(self, scenario=None, users=None, plant_users=None, plant_http=None):
        """`plant_http` is by default our plant's address; "" leaves the instructor out."""
        scenario = scenario or scenario_of()
        self.loops = [Loop(scenario, n) for n in range(1, scenario.file.loops + 1)]
        self.loop = self.loops[0]
        client = await self.enter_async_context(aiohttp.ClientSession())
        devices = [loop.plant for loop in self.loops]
        self.plant = await self._open(WebSite("plant", devices, scenario, plant_users, client))
        address = self.plant.url if plant_http is None else plant_http
        devices = [loop.controller for loop in self.loops]
        site = WebSite("controller", devices, scenario, users, client, address)
        self.controller = await self._open(site)
        return self.controller

    async def _open(self, site):
        self.push_async_callback(site.stop)
        await site.start()
        return site
