"""Opens a service's three doors: HTTP, Modbus and OPC UA."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Protocol

from prometheus_client.registry import Collector

from cstr_core.access import Users, is_loopback, load_users
from cstr_core.device import Device, Listener, Server, ServiceName
from cstr_core.errors import UserError, quoted
from cstr_hil.live.options import Door, LiveOptions
from cstr_hil.scenario import Scenario


class Service(Protocol):
    @property
    def devices(self) -> Sequence[Device]: ...

    @property
    def ready(self) -> bool: ...

    @property
    def healthy(self) -> bool: ...

    async def run(self) -> None: ...


def admitted_users(scenario: Scenario) -> Users | None:
    """The users who may log in. Refuses a wide listener that has neither users nor the opt-out."""
    access = scenario.file.access
    users = None if access.users_file is None else load_users(scenario.folder / access.users_file)
    if users is None and not (access.allow_insecure or is_loopback(access.host)):
        raise UserError(
            f"listening on {quoted(access.host)} lets other machines move the plant: give --users "
            "FILE (made by `cstr-hil user`), or accept that with --allow-insecure"
        )
    return users


@asynccontextmanager
async def open_doors(
    name: ServiceName,
    service: Service,
    scenario: Scenario,
    options: LiveOptions,
    collectors: Sequence[Collector] = (),
) -> AsyncIterator[None]:
    # Imported here, after the controller has forked its scan, which needs none of them.
    from opcua_config.server import OpcUaServer

    from cstr_hil.web.server import WebServer
    from modbus_config.server import ModbusServer

    users, file = admitted_users(scenario), scenario.file

    def listener(door: Door) -> Listener:
        port, insecure = options.port(name, door), file.access.allow_insecure
        return Listener(name, options.host, port, users, insecure, options.state_dir)

    # OPC UA is slow to load and would stall an open door. HTTP opens last, so that whoever waits
    # for /readyz finds the others open.
    servers: list[Server] = [
        OpcUaServer(service.devices, listener("opcua"), file.opcua),
        ModbusServer(service.devices, listener("modbus"), file.modbus),
        WebServer(service, listener("http"), scenario, options, collectors),
    ]
    async with AsyncExitStack() as opened:
        for server in servers:
            opened.push_async_callback(server.stop)
            await server.start()
        yield
