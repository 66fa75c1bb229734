"""What every service is handed: who asks, and what."""

import math
import secrets
import struct
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from cstr_core.runtime.access import Role
from cstr_core.runtime.clock import monotonic
from opcua_config import caps, wire
from opcua_config.internals import Incoming
from opcua_config.library import Status
from opcua_config.server.parsing import RequestHead
from opcua_config.status import StatusError

_FAULT = wire.type_id("ServiceFault")
_TOKEN_START = struct.pack("<BHi", 5, 1, 32)  # a NodeId of 32 bytes in namespace 1, encoded
_END_OF_HEADER = struct.Struct("<II8x")  # handle, status, no diagnostics, no extension


class Channel(Protocol):
    """The connection that a request came on."""

    peer: str
    local_url: str
    sessions: dict[bytes, "Session"]  # by token

    @property
    def policy(self) -> Any: ...

    def send(self, request_id: int, message: bytes) -> None: ...

    def close(self) -> None: ...


@dataclass(eq=False)
class Session:
    """One client's session."""

    channel: Channel | None  # None from the loss of its connection until it is activated again
    peer: str
    timeout: float
    is_controller: bool
    security: tuple[str, bytes | None]  # its channel's policy, and the client's certificate
    largest_response: int
    token: bytes = field(default_factory=lambda: _TOKEN_START + secrets.token_bytes(32))
    nonce: bytes = field(default_factory=lambda: secrets.token_bytes(32))
    heard: float = field(default_factory=monotonic)
    user: str = "anonymous"
    role: Role | None = None  # None until it has logged in
    last_read: tuple[bytes, Callable[[], bytes]] | None = None  # a Read, and what answers it

    @property
    def may_write(self) -> bool:
        return self.role == "operator"

    @property
    def who(self) -> str:
        return f"opcua {self.user}@{self.peer}"


@dataclass(slots=True)
class Request:
    """A service request, and who sent it."""

    channel: Channel
    request_id: int
    head: RequestHead
    body: Incoming
    response_type: bytes

    @property
    def session(self) -> Session:
        session = self.channel.sessions.get(self.head.token)
        if session is None:
            raise StatusError(Status.BadSessionIdInvalid)
        return session

    def parameters(self, kind: Any) -> Any:
        return wire.decode(kind, self.body)

    def respond(self, body: bytes, largest: float = math.inf) -> None:
        if len(body) > largest:
            self.refuse(Status.BadResponseTooLarge)
        else:
            self._send(self.response_type, wire.GOOD, body)

    def refuse(self, status: int) -> None:
        self._send(_FAULT, status, b"")

    def _send(self, kind: bytes, status: int, body: bytes) -> None:
        header = wire.now() + _END_OF_HEADER.pack(self.head.handle, status)
        self.channel.send(self.request_id, kind + header + body)


# Gives the response's body, or None if it will respond later. Raises StatusError to refuse.
# One that needs no wait may give the body at once, which saves a turn of the event loop.
Service = Callable[[Request], Awaitable[bytes | None] | bytes]


def operations(items: list[Any] | None, most: int = caps.NODES_PER_REQUEST) -> list[Any]:
    """A request's list of operations, if it is neither empty nor too long."""
    if not items:
        raise StatusError(Status.BadNothingToDo)
    if len(items) > most:
        raise StatusError(Status.BadTooManyOperations)
    return items


def timestamps_of(parameters: Any, allowed: range = range(4)) -> int:
    """A request's TimestampsToReturn: 0 source, 1 server, 2 both, 3 neither."""
    if parameters.TimestampsToReturn not in allowed:
        raise StatusError(Status.BadTimestampsToReturnInvalid)
    return int(parameters.TimestampsToReturn)


def results(structures: list[Any]) -> bytes:
    """The body of a response that holds a structure for each operation."""
    return wire.array([wire.encode(result) for result in structures]) + wire.NO_DIAGNOSTICS
