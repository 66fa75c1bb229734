"""Opens a service's three doors: HTTP, Modbus and OPC UA."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from prometheus_client.registry import Collector

from cstr_core.device import Listener, Server, Service, ServiceName
from cstr_core.lull import Lull
from cstr_hil.live.options import Door, LiveOptions, admitted_users
from cstr_hil.scenario import Scenario
from cstr_hil.web.server import WebServer
from modbus_config.server import ModbusServer
from opcua_config.server import OpcUaServer


@asynccontextmanager
async def open_doors(
    name: ServiceName,
    service: Service,
    scenario: Scenario,
    options: LiveOptions,
    collectors: Sequence[Collector] = (),
    lull: Lull | None = None,
) -> AsyncIterator[None]:
    users, file = admitted_users(scenario), scenario.file

    def listener(door: Door) -> Listener:
        port, insecure = options.port(name, door), file.access.allow_insecure
        return Listener(name, options.host, port, users, insecure, options.state_dir)

    # OPC UA is slow to load and would stall an open door. HTTP opens last, so that whoever waits
    # for /readyz finds the others open.
    servers: list[Server] = [
        OpcUaServer(service.devices, listener("opcua"), file.opcua),
        ModbusServer(service.devices, listener("modbus"), file.modbus),
        WebServer(service, listener("http"), scenario, options, collectors, lull),
    ]
    async with AsyncExitStack() as opened:
        for server in servers:
            opened.push_async_callback(server.stop)
            await server.start()
        yield
