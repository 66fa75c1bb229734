"""Modbus TCP connections: requests in order, within fixed bounds of memory and time."""

import asyncio
import errno
import socket
from collections.abc import Awaitable
from typing import cast

import structlog

from cstr_core.errors import listening_error
from cstr_core.runtime.clock import monotonic
from cstr_core.tags.device import Listener
from modbus_config.framing import FramingError, take_tcp_frame, tcp_frame
from modbus_config.server.responder import Responder
from modbus_config.server.write_policy import Peer, WritePolicy
from modbus_config.settings import ModbusSettings

log = structlog.get_logger()

# Reading from a client stops while this much waits, in either direction.
BUFFER_BYTES = 64 * 1024
# After this many requests in a row, a connection gives way to the rest of the service.
_BURST = 32
_SECONDS_BETWEEN_WARNINGS = 10.0


class TcpServer:
    """The listening socket and its connections."""

    def __init__(
        self,
        responder: Responder,
        policy: WritePolicy,
        listener: Listener,
        settings: ModbusSettings,
    ) -> None:
        self.responder = responder
        self.policy = policy
        self.settings = settings
        self.connections: set[Connection] = set()
        self._listener = listener
        self._server: asyncio.Server | None = None
        self._next_warning = 0.0

    async def start(self) -> None:
        host, port = self._listener.host, self._listener.port
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: Connection(self), host, port, backlog=256
            )
        except (OSError, OverflowError, UnicodeError) as error:
            busy = getattr(error, "errno", None) == errno.EADDRINUSE
            cause = f"port {port} is in use; free it, or give --port-offset" if busy else error
            raise listening_error(
                f"the {self._listener.service} cannot serve Modbus on {host}:{port}: {cause}", error
            ) from None

    async def stop(self) -> None:
        server, self._server = self._server, None
        if server is not None:
            server.close()
        workers = [connection.worker for connection in self.connections if connection.worker]
        for connection in list(self.connections):
            connection.drop()
        await asyncio.gather(*workers, return_exceptions=True)
        # The loop closes aborted sockets on its next turn.
        await asyncio.sleep(0)

    def admit(self, newcomer: "Connection") -> None:
        """At the cap a newcomer replaces the quietest, so dead connections lock nobody out."""
        if self._server is None:
            newcomer.drop()
            return
        if len(self.connections) >= self.settings.max_connections:
            # Whoever wrote last is most likely the controller, however slow its scan.
            quietest = min(self.connections, key=lambda c: c.last_request)
            writer = max(self.connections, key=lambda c: c.peer.last_write)
            if quietest is writer and writer.peer.last_write:
                quietest = min(self.connections - {writer}, key=lambda c: c.last_request)
            reason = "modbus.max_connections is reached, and this client was silent the longest"
            self.warn(quietest.peer, reason)
            quietest.drop()
        self.connections.add(newcomer)

    def warn(self, peer: Peer, reason: str) -> None:
        if (now := monotonic()) >= self._next_warning:
            self._next_warning = now + _SECONDS_BETWEEN_WARNINGS
            log.warning("connection closed", who=peer.who, reason=reason)


class Connection(asyncio.Protocol):
    """One client's connection.

    Requests are answered as they arrive. Whatever has to wait goes on in `worker`.
    """

    peer: Peer
    _transport: asyncio.Transport

    def __init__(self, server: TcpServer) -> None:
        self.last_request = monotonic()
        self.worker: asyncio.Task[None] | None = None
        self._server = server
        self._loop = asyncio.get_running_loop()
        self._inbox = bytearray()
        self._outbox: list[bytes] = []
        self._may_send = asyncio.Event()
        self._may_send.set()
        self._idle_check: asyncio.TimerHandle | None = None
        self._reading = True
        self._input_ended = False
        self._lost = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        address = transport.get_extra_info("peername")
        if not address:  # it has gone already
            self.drop()
            return
        self.peer = self._server.policy.network_peer(*address[:2])
        self._transport.set_write_buffer_limits(BUFFER_BYTES)
        transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES
        )
        self._drop_if_idle()
        self._server.admit(self)

    def data_received(self, data: bytes) -> None:
        self._inbox += data
        if self.worker is None:
            wait = self._answer_some()
            self._flush()
            if wait is not None:
                self.worker = self._loop.create_task(self._work(wait))
        if self._reading and len(self._inbox) > BUFFER_BYTES:
            self._reading = False
            self._transport.pause_reading()

    def eof_received(self) -> bool:
        self._input_ended = True
        return self.worker is not None  # true keeps the socket open for the replies still due

    def pause_writing(self) -> None:
        self._may_send.clear()

    def resume_writing(self) -> None:
        self._may_send.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        self._inbox.clear()
        self._may_send.set()
        # A write under way is left to finish, and counts against the cap until it has.
        if self.worker is None:
            self._forget()

    def drop(self) -> None:
        """Close at once, with whatever is pending."""
        self._inbox.clear()
        self._transport.abort()
        if self.worker is not None:
            # A task cancelled before its first step would leave its write never awaited.
            self._loop.call_soon(self.worker.cancel)
        self._forget()

    def _forget(self) -> None:
        self._server.connections.discard(self)
        if self._idle_check is not None:
            self._idle_check.cancel()

    def _drop_if_idle(self) -> None:
        left = self.last_request + self._server.settings.idle_timeout - monotonic()
        if left > 0:
            self._idle_check = self._loop.call_later(left, self._drop_if_idle)
        else:
            self.drop()

    def _answer_some(self) -> Awaitable[object] | None:
        """Answer requests until none is left, or give what must be awaited first."""
        if not self._may_send.is_set():
            return self._may_send.wait()
        for _ in range(_BURST):
            if not self._inbox:
                return None
            try:
                frame = take_tcp_frame(self._inbox)
            except FramingError as error:
                self._server.warn(self.peer, str(error))
                self._inbox.clear()
                self._flush()
                self._transport.close()
                return None
            if frame is None:
                return None
            self.last_request = monotonic()
            transaction, unit, pdu = frame
            reply = self._server.responder.answer(unit, pdu, self.peer)
            if not isinstance(reply, bytes):
                return self._await_reply(reply, unit, transaction)
            self._outbox.append(tcp_frame(reply, unit, transaction))
        return asyncio.sleep(0)

    async def _await_reply(self, reply: Awaitable[bytes], unit: int, transaction: int) -> None:
        pdu = await reply
        self._outbox.append(tcp_frame(pdu, unit, transaction))

    async def _work(self, wait: Awaitable[object] | None) -> None:
        try:
            while wait is not None:
                await wait
                if len(self._outbox) >= _BURST:
                    self._flush()
                    await asyncio.sleep(0)
                wait = self._answer_some()
                if wait is not None and self._outbox:
                    # Replies go out together, but do not wait for a write that suspends.
                    self._loop.call_soon(self._flush)
            self._flush()
        finally:
            self.worker = None
        if self._lost:
            self._forget()
        elif self._input_ended:
            self._transport.close()
        elif not self._reading and not self._transport.is_closing():
            self._reading = True
            self._transport.resume_reading()

    def _flush(self) -> None:
        if self._outbox and not self._transport.is_closing():
            self._transport.write(b"".join(self._outbox))
        self._outbox.clear()
