"""A blocking Modbus TCP client connection that never outlasts a deadline."""

import select
import socket
import time
from collections.abc import Sequence

from cstr_core import sockets
from cstr_core.link import LinkError
from modbus_config.dialler import TIMER_STEP, Dialler
from modbus_config.framing import FramingError, take_tcp_frame, tcp_frame

BACK_OFF = 0.1
# One missed deadline may be a slow plant. After this many in a row the connection is suspect.
_MISSES_BEFORE_RECONNECT = 2
_CHUNK = 65536


class _Connection:
    """One socket, with its transaction ids."""

    def __init__(self, connected: socket.socket) -> None:
        self._socket = connected
        self._inbox = bytearray()
        self._transaction = 0
        self.misses = 0

    def is_open(self) -> bool:
        """False if the plant has hung up since the last exchange."""
        try:
            self._receive(0.0)
        except OSError:
            return False
        return True

    def ask(
        self, requests: Sequence[tuple[int, bytes]], replies: list[bytes | None], deadline: float
    ) -> bool:
        """Send `requests` together and append their replies. False if the deadline came first."""
        due, frames = {}, []
        for unit, pdu in requests:
            self._transaction = self._transaction % 0xFFFF + 1
            due[self._transaction] = len(replies)
            replies.append(None)
            frames.append(tcp_frame(pdu, unit, self._transaction))
        data = b"".join(frames)
        if time.monotonic() >= deadline:
            return False
        self._send(data, deadline)
        while due and (left := deadline - time.monotonic()) > 0:
            self._receive(left - TIMER_STEP if left > TIMER_STEP else 0.0)
            while self._inbox and (frame := take_tcp_frame(self._inbox)):
                # Any other transaction is a reply that missed its own deadline.
                if frame[0] in due:
                    replies[due.pop(frame[0])] = frame[2]
        return not due

    def close(self, *, reset: bool) -> None:
        if reset:
            sockets.abort(self._socket)
        else:
            self._socket.close()

    def _send(self, data: bytes, deadline: float) -> None:
        try:
            sent = self._socket.send(data)
        except BlockingIOError:
            sent = 0
        if sent < len(data):
            self._socket.settimeout(max(deadline - TIMER_STEP - time.monotonic(), 0))
            self._socket.sendall(data[sent:])
            self._socket.setblocking(False)

    def _receive(self, patience: float) -> None:
        if not select.select((self._socket,), (), (), patience)[0]:
            return
        try:
            data = self._socket.recv(_CHUNK)
        except BlockingIOError:
            return
        if not data:
            raise ConnectionError("it closed the connection")
        self._inbox += data


class TcpChannel:
    """If `pipelined`, requests do not wait for one another. Many devices cannot take that."""

    def __init__(self, host: str, port: int, *, pipelined: bool) -> None:
        self._name = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self._dialler = Dialler(host, port)
        self._pipelined = pipelined
        self._connection: _Connection | None = None
        self._next_attempt = 0.0
        self._failure = ""

    def exchange(
        self, requests: Sequence[tuple[int, bytes]], deadline: float, *, writing: bool
    ) -> list[bytes | None]:
        if time.monotonic() >= deadline:
            raise LinkError(f"no time was left to ask {self._name}")
        # A read finds out by failing, and is repeated. A write has one chance.
        if writing and self._connection is not None and not self._connection.is_open():
            self.close()
        may_repeat = self._connection is not None and not writing
        connection = self._connection or self._connect(deadline)
        replies: list[bytes | None] = []
        try:
            if self._pipelined:
                complete = connection.ask(requests, replies, deadline)
            else:
                complete = all(connection.ask([each], replies, deadline) for each in requests)
        except (OSError, FramingError) as error:
            self.close(reset=True)
            if may_repeat and time.monotonic() < deadline:
                return self.exchange(requests, deadline, writing=False)
            raise self._back_off(f"lost {self._name}", error) from None
        connection.misses = 0 if any(replies) else connection.misses + 1
        if not complete and (writing or connection.misses >= _MISSES_BEFORE_RECONNECT):
            self.close(reset=True)
        if not any(replies):
            raise LinkError(f"no reply from {self._name} in time")
        return replies + [None] * (len(requests) - len(replies))

    def ready_at(self, unit: int) -> float:
        return self._next_attempt

    def close(self, *, reset: bool = False) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close(reset=reset)

    def _connect(self, deadline: float) -> _Connection:
        if time.monotonic() < self._next_attempt:
            raise LinkError(self._failure)
        try:
            self._connection = _Connection(self._dialler.connect(deadline))
        except OSError as error:
            raise self._back_off(f"cannot connect to {self._name}", error) from None
        return self._connection

    def _back_off(self, what: str, error: Exception) -> LinkError:
        self._failure = f"{what}: {getattr(error, 'strerror', None) or error}"
        self._next_attempt = time.monotonic() + BACK_OFF
        return LinkError(self._failure)
