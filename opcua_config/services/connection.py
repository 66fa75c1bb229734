"""One client's TCP connection and secure channel. Its requests are served one at a time."""

import asyncio
import itertools
import time
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import structlog
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.ua.ua_binary import header_from_binary, uatcp_to_binary

from opcua_config import caps, wire
from opcua_config.library import Status, policies, ua
from opcua_config.services.request import Request, Service, Session
from opcua_config.services.security import Security
from opcua_config.wire import StatusError

log = structlog.get_logger()

_SMALLEST_CHUNK = 8192
_CHANNEL_IDS = SimpleNamespace(get_new_channel_id=itertools.count(1).__next__)


class Route(NamedTuple):
    service: Service
    response_type: bytes
    needs_login: bool


def _address(socket_name: Any) -> str:
    host, port = (socket_name or ("unknown", 0))[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Connection:
    """It reads no more while its replies go unread, so it needs no queue in either direction."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        security: Security,
        routes: Mapping[ua.NodeId, Route],
    ) -> None:
        self.peer = _address(writer.get_extra_info("peername"))
        self.local_url = f"opc.tcp://{_address(writer.get_extra_info('sockname'))}"
        self.sessions: dict[ua.NodeId, Session] = {}
        self.last_logged_in = time.monotonic()
        self._reader = reader
        self._writer = writer
        self._security = security
        self._routes = routes
        self._limits = TransportLimits(caps.CHUNK_SIZE, caps.CHUNK_SIZE, 0, 0)
        self._secure: Any = SecureConnection(policies.SecurityPolicyNone(), self._limits)
        self._secure.set_policy_factories(security.policies)
        self._largest_response = caps.RESPONSE_SIZE
        self._received = 0  # of the message that is coming in

    @property
    def policy(self) -> Any:
        return self._secure.security_policy

    @property
    def logged_in(self) -> bool:
        return any(session.role for session in self.sessions.values())

    def send(self, request_id: int, message: bytes) -> None:
        if not self._writer.transport.is_closing():
            self._writer.write(self._secure.message_to_binary(message, request_id=request_id))

    def close(self) -> None:
        self._writer.transport.abort()

    async def serve(self) -> None:
        """Returns when the client leaves or breaks the protocol."""
        try:
            await self._greet()
            while await self._take_chunk():
                await self._writer.drain()
                await asyncio.sleep(0)  # a client that sends without pause still takes turns
        except (OSError, EOFError):
            pass
        except Exception as error:  # asyncua's channel raises whatever bad bytes lead it to
            status = (
                error.status if isinstance(error, StatusError) else Status.BadSecurityChecksFailed
            )
            log.debug("OPC UA connection closed", peer=self.peer, cause=type(error).__name__)
            if not self._writer.transport.is_closing():
                failure = ua.ErrorMessage(ua.StatusCode(status), wire.status_name(status))
                self._writer.write(uatcp_to_binary(ua.MessageType.Error, failure))

    async def _chunk(self, *expected: bytes) -> tuple[Any, wire.Incoming]:
        start = await self._reader.readexactly(8)
        if start[:3] not in expected:
            raise StatusError(Status.BadTcpMessageTypeInvalid)
        size = wire.UINT32.unpack_from(start, 4)[0]
        self._received += size
        too_much = self._received > caps.REQUEST_SIZE_BEFORE_LOGIN and (
            self._received > caps.REQUEST_SIZE or not self.logged_in
        )
        if too_much or not 12 <= size <= caps.CHUNK_SIZE:
            raise StatusError(Status.BadTcpMessageTooLarge)
        if start[3:4] == b"F":
            self._received = 0
        data = wire.Incoming(start + await self._reader.readexactly(size - 8))
        return header_from_binary(data), data

    async def _greet(self) -> None:
        hello = wire.decode(ua.Hello, (await self._chunk(b"HEL"))[1])
        if min(hello.ReceiveBufferSize, hello.SendBufferSize) < _SMALLEST_CHUNK:
            raise StatusError(Status.BadInvalidArgument)
        send_size = self._limits.max_send_buffer = min(hello.ReceiveBufferSize, caps.CHUNK_SIZE)
        self._largest_response = min(hello.MaxMessageSize or caps.RESPONSE_SIZE, caps.RESPONSE_SIZE)
        receive_size = min(hello.SendBufferSize, caps.CHUNK_SIZE)
        chunks = caps.REQUEST_SIZE // receive_size + 1
        answer = ua.Acknowledge(0, receive_size, send_size, caps.REQUEST_SIZE, chunks)
        self._writer.write(uatcp_to_binary(ua.MessageType.Acknowledge, answer))

    async def _take_chunk(self) -> bool:
        if self._secure.is_open():
            header, data = await self._chunk(b"MSG", b"OPN", b"CLO")
        else:
            header, data = await self._chunk(b"OPN")
            opening = wire.decode(ua.AsymmetricAlgorithmHeader, data.copy())
            await self._security.check_opening(opening, self.peer)
        if header.MessageType == b"CLO" or self._writer.transport.is_closing():
            return False
        if header.MessageType == b"OPN" and header.ChunkType != b"F":
            raise StatusError(Status.BadTcpMessageTypeInvalid)
        message = self._secure.receive_from_header_and_body(header, data)
        if message is not None:
            body = wire.Incoming(bytes(message.body()))
            if header.MessageType == b"OPN":
                self._open(message.request_id(), body)
            else:
                await self._answer(message.request_id(), body)
        return True

    def _open(self, request_id: int, body: wire.Incoming) -> None:
        """Open or renew the channel, under the policy that its first chunk chose."""
        request = wire.decode(ua.OpenSecureChannelRequest, body)
        if request.Parameters.SecurityMode != self.policy.Mode:
            reason = f"the mode {request.Parameters.SecurityMode.name} is not offered"
            raise self._security.refuse(self.peer, reason, Status.BadSecurityModeRejected)
        if len(request.Parameters.ClientNonce or b"") < self.policy.secure_channel_nonce_length:
            raise StatusError(Status.BadNonceInvalid)
        response = ua.OpenSecureChannelResponse()
        response.ResponseHeader.RequestHandle = request.RequestHeader.RequestHandle
        response.Parameters = self._secure.open(request.Parameters, _CHANNEL_IDS)
        self._writer.write(
            self._secure.message_to_binary(
                wire.encode(response), ua.MessageType.SecureOpen, request_id
            )
        )

    async def _answer(self, request_id: int, body: wire.Incoming) -> None:
        route = self._routes.get(wire.decode(ua.NodeId, body))
        header = wire.decode(ua.RequestHeader, body)
        request = Request(self, request_id, header, body, route.response_type if route else b"")
        try:
            if route is None:
                raise StatusError(Status.BadServiceUnsupported)
            if route.needs_login:
                session = request.session
                if session.role is None:
                    raise StatusError(Status.BadSessionNotActivated)
                session.heard = time.monotonic()
            response = await route.service(request)
            if response is not None and len(response) > self._largest_response:
                raise StatusError(Status.BadResponseTooLarge)
        except StatusError as error:
            request.refuse(error.status)
        except Exception:
            log.exception("OPC UA request failed", peer=self.peer)
            request.refuse(Status.BadInternalError)
        else:
            if response is not None:
                request.respond(response)
