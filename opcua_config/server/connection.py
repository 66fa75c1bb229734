"""One client's TCP connection and secure channel. Its requests are served one at a time."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import structlog
from asyncua.ua.ua_binary import uatcp_to_binary

from cstr_core.runtime.clock import monotonic
from opcua_config import caps, wire
from opcua_config.internals import Incoming, SecureChannel
from opcua_config.library import Status, policies, ua
from opcua_config.server.parsing import split_request
from opcua_config.server.request import Request, Service, Session
from opcua_config.server.security import Security
from opcua_config.status import StatusError, status_name

log = structlog.get_logger()

_SMALLEST_CHUNK = 8192
_TOKEN_LIFETIME = 3_600_000  # milliseconds
_CHANNEL_ID_END = 12  # in a chunk
_CHANNEL_IDS = SimpleNamespace(get_new_channel_id=itertools.count(1).__next__)


class Route(NamedTuple):
    """How one kind of request is served."""

    service: Service
    response_type: bytes
    needs_login: bool


def _address(socket_name: Any) -> str:
    host, port = (socket_name or ("unknown", 0))[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Connection(asyncio.Protocol):
    """One client's connection.

    A request that needs no wait, such as a scan's, is answered as it arrives. All else is left to
    `serve`. It takes no more requests while its replies go unread, so it needs no queue.
    """

    def __init__(
        self,
        security: Security,
        routes: Mapping[ua.NodeId, Route],
        accept: Callable[["Connection"], None],
    ) -> None:
        self.sessions: dict[bytes, Session] = {}
        self.last_logged_in = monotonic()
        self._accept = accept
        self._security = security
        self._routes = routes
        self._inbox = bytearray()
        self._secure = SecureChannel(policies.SecurityPolicyNone())
        self._secure.set_policy_factories(security.policies)
        self._largest_response = caps.RESPONSE_SIZE
        self._received = 0  # of the message that is coming in
        self._expected: tuple[bytes, ...] = (b"HEL",)  # the kinds of chunk that may come next
        self._has_ended = False  # the client sends no more
        self._may_send = asyncio.Event()
        self._may_send.set()
        # `serve` waits on this while it has nothing to do.
        self._idle: asyncio.Future[Awaitable[None] | None] | None = None

    @property
    def policy(self) -> Any:
        return self._secure.security_policy

    @property
    def logged_in(self) -> bool:
        return any(session.role for session in self.sessions.values())

    def send(self, request_id: int, message: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(self._secure.wrap(message, request_id))

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.peer = _address(transport.get_extra_info("peername"))
        self.local_url = f"opc.tcp://{_address(transport.get_extra_info('sockname'))}"
        self._accept(self)

    def data_received(self, data: bytes) -> None:
        self._inbox += data
        if self._idle is None or self._idle.done():
            if len(self._inbox) > caps.CHUNK_SIZE:
                self._transport.pause_reading()
        elif not self._may_send.is_set():
            self._idle.set_result(None)
        else:
            try:
                if (chunk := self._chunk()) and ((rest := self._take(chunk)) or self._inbox):
                    self._idle.set_result(rest)
            except Exception as error:
                self._idle.set_exception(error)

    def eof_received(self) -> bool:
        self._has_ended = True
        if self._idle and not self._idle.done():
            self._idle.set_result(None)
        return True  # which keeps the socket open for the replies that are still due

    def connection_lost(self, exc: Exception | None) -> None:
        self._may_send.set()
        self.eof_received()

    def pause_writing(self) -> None:
        self._may_send.clear()

    def resume_writing(self) -> None:
        self._may_send.set()

    async def serve(self) -> None:
        """Returns when the client leaves or breaks the protocol."""
        try:
            while await self._may_send.wait() and not self._transport.is_closing():
                if chunk := self._chunk():
                    rest = self._take(chunk)
                elif self._has_ended:
                    return
                else:
                    self._transport.resume_reading()
                    self._idle = asyncio.get_running_loop().create_future()
                    rest = await self._idle
                if rest:
                    await rest
                if self._inbox:
                    await asyncio.sleep(0)  # a client that sends without pause still takes turns
        except (OSError, EOFError):
            pass
        except Exception as error:  # asyncua's channel raises whatever bad bytes lead it to
            status = (
                error.status if isinstance(error, StatusError) else Status.BadSecurityChecksFailed
            )
            log.debug("OPC UA connection closed", peer=self.peer, cause=type(error).__name__)
            if not self._transport.is_closing():
                failure = ua.ErrorMessage(ua.StatusCode(status), status_name(status))
                self._transport.write(uatcp_to_binary(ua.MessageType.Error, failure))

    def _chunk(self) -> bytes | None:
        """Remove the next chunk from the inbox, if it is whole."""
        inbox = self._inbox
        if len(inbox) < wire.CHUNK_START.size:
            return None
        kind, finality, size = wire.CHUNK_START.unpack_from(inbox)
        if kind not in self._expected or (kind == b"OPN" and finality != b"F"):
            raise StatusError(Status.BadTcpMessageTypeInvalid)
        received = self._received + size
        too_much = received > caps.REQUEST_SIZE_BEFORE_LOGIN and (
            received > caps.REQUEST_SIZE or not self.logged_in
        )
        if too_much or not 12 <= size <= caps.CHUNK_SIZE:
            raise StatusError(Status.BadTcpMessageTooLarge)
        if len(inbox) < size:
            return None
        self._received = 0 if finality == b"F" else received
        chunk = bytes(inbox[:size])
        del inbox[:size]
        return chunk

    def _take(self, chunk: bytes) -> Awaitable[None] | None:
        """Serve one chunk. Gives the rest of that work, if it has to wait for something."""
        kind = chunk[:3]
        if kind == b"CLO":
            raise EOFError
        if kind == b"HEL":
            self._greet(chunk)
        elif b"MSG" not in self._expected:
            return self._admit(chunk)
        elif whole := self._secure.unwrap(chunk):
            if kind == b"MSG":
                return self._answer(*whole)
            self._open(whole[0], Incoming(whole[1]))
        return None

    def _greet(self, chunk: bytes) -> None:
        hello = wire.decode(ua.Hello, wire.after_start(chunk))
        if min(hello.ReceiveBufferSize, hello.SendBufferSize) < _SMALLEST_CHUNK:
            raise StatusError(Status.BadInvalidArgument)
        send_size = min(hello.ReceiveBufferSize, caps.CHUNK_SIZE)
        self._secure.limit_chunks_to(send_size)
        self._largest_response = min(hello.MaxMessageSize or caps.RESPONSE_SIZE, caps.RESPONSE_SIZE)
        receive_size = min(hello.SendBufferSize, caps.CHUNK_SIZE)
        chunks = caps.REQUEST_SIZE // receive_size + 1
        answer = ua.Acknowledge(0, receive_size, send_size, caps.REQUEST_SIZE, chunks)
        self._transport.write(uatcp_to_binary(ua.MessageType.Acknowledge, answer))
        self._expected = (b"OPN",)

    async def _admit(self, chunk: bytes) -> None:
        """Open the channel, if the sender of its first chunk is trusted."""
        opening = wire.decode(ua.AsymmetricAlgorithmHeader, Incoming(chunk, _CHANNEL_ID_END))
        await self._security.check_opening(opening, self.peer)
        if not self._transport.is_closing() and (whole := self._secure.unwrap(chunk)):
            self._open(whole[0], Incoming(whole[1]))
            self._expected = (b"MSG", b"OPN", b"CLO")

    def _open(self, request_id: int, body: Incoming) -> None:
        """Open or renew the channel, under the policy that its first chunk chose."""
        request = wire.decode(ua.OpenSecureChannelRequest, body)
        if request.Parameters.SecurityMode != self.policy.Mode:
            reason = f"the mode {request.Parameters.SecurityMode.name} is not offered"
            raise self._security.refuse(self.peer, reason, Status.BadSecurityModeRejected)
        if len(request.Parameters.ClientNonce or b"") < self.policy.secure_channel_nonce_length:
            raise StatusError(Status.BadNonceInvalid)
        # A lifetime of 0 would have a client renew its keys without a pause.
        request.Parameters.RequestedLifetime = (
            request.Parameters.RequestedLifetime or _TOKEN_LIFETIME
        )
        response = ua.OpenSecureChannelResponse()
        response.ResponseHeader.RequestHandle = request.RequestHeader.RequestHandle
        response.Parameters = self._secure.open(request.Parameters, _CHANNEL_IDS)
        self._transport.write(self._secure.wrap(wire.encode(response), request_id, b"OPN"))

    def _answer(self, request_id: int, message: bytes) -> Awaitable[None] | None:
        head, body = split_request(message)
        route = self._routes.get(head.kind)
        request = Request(self, request_id, head, body, route.response_type if route else b"")
        largest = self._largest_response
        try:
            if route is None:
                raise StatusError(Status.BadServiceUnsupported)
            if route.needs_login:
                session = request.session
                if session.role is None:
                    raise StatusError(Status.BadSessionNotActivated)
                session.heard, largest = monotonic(), min(largest, session.largest_response)
            response = route.service(request)
        except Exception as error:
            self._refuse(request, error)
            return None
        if not isinstance(response, bytes):
            return self._await_response(request, response, largest)
        request.respond(response, largest)
        return None

    async def _await_response(
        self, request: Request, pending: Awaitable[bytes | None], largest: int
    ) -> None:
        try:
            response = await pending
        except Exception as error:
            self._refuse(request, error)
        else:
            if response is not None:
                request.respond(response, largest)

    def _refuse(self, request: Request, error: Exception) -> None:
        if isinstance(error, StatusError):
            request.refuse(error.status)
        else:
            log.error("OPC UA request failed", peer=self.peer, exc_info=error)
            request.refuse(Status.BadInternalError)
