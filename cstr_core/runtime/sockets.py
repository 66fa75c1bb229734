"""What a scan's TCP connection needs on any protocol."""

import contextlib
import select
import socket
import struct
import sys

from cstr_core.runtime.clock import monotonic

_CHUNK = 65536
_LINGER_NO_TIME = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


def prepare(connected: socket.socket) -> None:
    """Have small requests sent at once. Raises OSError if there is nobody at the other end."""
    # With nothing listening, a local connect can be given the very port that it calls.
    if connected.getsockname() == connected.getpeername():
        raise ConnectionRefusedError("Connection refused")
    connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def send(connection: socket.socket, data: bytes, deadline: float) -> None:
    """On a socket that does not block, since a time-out costs two more system calls each time."""
    try:
        sent = connection.send(data)
    except BlockingIOError:
        sent = 0
    if sent < len(data):
        connection.settimeout(min(max(deadline - monotonic(), 1e-6), 86400))
        connection.sendall(data[sent:])
        connection.setblocking(False)


def receive(connection: socket.socket, patience: float) -> bytes | None:
    """None if nothing comes within `patience` seconds, and empty once the peer has closed."""
    try:
        return (
            connection.recv(_CHUNK) if select.select((connection,), (), (), patience)[0] else None
        )
    except BlockingIOError:
        return None


def abort(connection: socket.socket) -> None:
    """Close with a reset, so that the kernel does not deliver an overdue write later."""
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER_NO_TIME)
    connection.close()
