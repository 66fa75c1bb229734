"""The OPC UA server of a service's devices.

asyncua supplies the codec, the secure channel and the standard nodes. The services are ours:
they read straight from the devices, know the roles, and keep within `caps`.
"""

import asyncio
import errno
import os
from collections.abc import Callable, Sequence

from cstr_core.errors import listening_error
from cstr_core.runtime.clock import monotonic
from cstr_core.tags.device import Device, Listener
from opcua_config import caps, wire
from opcua_config.library import Ids, ua
from opcua_config.server.address_space import AddressSpace
from opcua_config.server.alarms import Alarms
from opcua_config.server.attributes import Attributes
from opcua_config.server.browsing import Browsing
from opcua_config.server.connection import Connection, Route
from opcua_config.server.history import History
from opcua_config.server.request import Service
from opcua_config.server.security import Security
from opcua_config.server.sessions import Sessions
from opcua_config.server.standard_nodes import standard_nodes
from opcua_config.server.subscriptions import Subscriptions
from opcua_config.settings import OpcUaSettings


class OpcUaServer:
    """A service's OPC UA server."""

    def __init__(
        self, devices: Sequence[Device], listener: Listener, settings: OpcUaSettings
    ) -> None:
        self._devices = devices
        self._listener = listener
        self._settings = settings
        self._server: asyncio.Server | None = None
        self._connections: set[Connection] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._watchers: list[tuple[Device, Callable[[Device], None]]] = []

    async def start(self) -> None:
        """Listen, or raise UserError with the cause."""
        listener, settings = self._listener, self._settings
        self._security = await asyncio.to_thread(Security, listener, settings)
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: Connection(self._security, self._routes, self._accept),
                listener.host,
                listener.port,
                backlog=caps.CONNECTIONS_BEFORE_LOGIN,
                start_serving=False,
            )
            await asyncio.to_thread(standard_nodes)
            self._build_services()
            await self._server.start_serving()
        except (OSError, OverflowError, UnicodeError) as error:
            await self.stop()
            raise listening_error(_cannot_listen(listener, error), error) from None

    async def stop(self) -> None:
        if self._server is not None:
            self._server.close()
            self._server = None
        for device, watcher in self._watchers:
            device.watchers.remove(watcher)
        self._watchers = []
        for connection in self._connections:
            connection.close()
        await asyncio.sleep(0)  # so that a request which has been taken is also awaited
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._tasks.clear()

    def _build_services(self) -> None:
        security, settings = self._security, self._settings
        space = AddressSpace(self._devices, self._listener.service, settings.max_sessions)
        attributes, browsing = Attributes(space), Browsing(space)
        subscriptions = Subscriptions(space)
        alarms = Alarms(space, subscriptions)
        history = History(space, settings.history_interval)
        sessions = self._sessions = Sessions(security, settings.max_sessions, subscriptions)
        before_login: dict[str, Service] = {
            "GetEndpoints": security.get_endpoints,
            "FindServers": security.find_servers,
            "CreateSession": sessions.create,
            "ActivateSession": sessions.activate,
            "CloseSession": sessions.close,
        }
        after_login: dict[str, Service] = {
            "Read": attributes.read,
            "Write": attributes.write,
            "HistoryRead": history.read,
            "Call": alarms.call,
            "Browse": browsing.browse,
            "BrowseNext": browsing.browse_next,
            "TranslateBrowsePathsToNodeIds": browsing.translate,
            "RegisterNodes": browsing.register,
            "UnregisterNodes": browsing.unregister,
            "CreateSubscription": subscriptions.create,
            "ModifySubscription": subscriptions.modify,
            "SetPublishingMode": subscriptions.set_publishing_mode,
            "DeleteSubscriptions": subscriptions.delete,
            "TransferSubscriptions": subscriptions.transfer,
            "Publish": subscriptions.publish,
            "Republish": subscriptions.republish,
            "CreateMonitoredItems": subscriptions.create_items,
            "ModifyMonitoredItems": subscriptions.modify_items,
            "SetMonitoringMode": subscriptions.set_monitoring_mode,
            "DeleteMonitoredItems": subscriptions.delete_items,
        }
        self._routes = {
            ua.NodeId(getattr(Ids, f"{name}Request_Encoding_DefaultBinary")): Route(
                service, wire.type_id(f"{name}Response"), name in after_login
            )
            for name, service in (before_login | after_login).items()
        }
        self._watchers = [*alarms.watchers.items(), *history.watchers.items()]
        for device, watcher in self._watchers:
            device.watchers.append(watcher)
        self._tasks |= {asyncio.create_task(job) for job in (subscriptions.run(), self._sweep())}

    def _accept(self, connection: Connection) -> None:
        if self._server is None:
            connection.close()
            return
        if len(self._connections) >= caps.CONNECTIONS_BEFORE_LOGIN:
            # The oldest makes way, so that parked sockets never shut a client out.
            strangers = [other for other in self._connections if not other.logged_in]
            if len(strangers) >= caps.CONNECTIONS_BEFORE_LOGIN:
                self._hang_up(min(strangers, key=lambda other: other.last_logged_in))
        self._connections.add(connection)
        task = asyncio.create_task(connection.serve())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: self._hang_up(connection))

    def _hang_up(self, connection: Connection) -> None:
        connection.close()
        self._connections.discard(connection)
        for session in list(connection.sessions.values()):
            self._sessions.detach(session)

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._sessions.drop_silent()
            now = monotonic()
            for connection in list(self._connections):
                if connection.logged_in:
                    connection.last_logged_in = now
                elif now - connection.last_logged_in > caps.TIME_TO_LOG_IN:
                    self._hang_up(connection)


def _cannot_listen(listener: Listener, error: Exception) -> str:
    where = f"the {listener.service}'s OPC UA server cannot listen on {listener.host}"
    number = getattr(error, "errno", None) or 0
    if number == errno.EADDRINUSE:
        return f"{where}: port {listener.port} is in use; free it, or give --port-offset"
    return f"{where}, port {listener.port}: {os.strerror(number) if number > 0 else error}"
